"""The paper's synthetic experiment: its problem, its comparison of methods, and their tallies."""
