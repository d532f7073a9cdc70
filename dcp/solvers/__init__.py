"""Solvers of the discrete problem. They see matrices only, and know no method."""
