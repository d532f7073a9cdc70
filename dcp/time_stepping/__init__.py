"""A state equation that is stepped in time: its scheme, its sweeps, and its reduced Hessian."""
