"""The solvers of a linear-quadratic problem."""
