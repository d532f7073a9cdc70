"""Marking and refining cells, and finding each cell's parent."""
