"""The paper's synthetic experiment: its problem, the methods that it compares, and their tallies."""
