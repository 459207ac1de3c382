"""One network for any glacier: its world of simulated glaciers, its inputs, its training and its shipped weights."""
