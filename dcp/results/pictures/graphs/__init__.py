"""Graphs, which Matplotlib draws from the figures of one result or of several."""
