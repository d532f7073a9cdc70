"""A nonlinear equation's derivatives along a trajectory, in as much memory as is worth taking."""
