"""What is computed from a solution: figures, errors, indicators, grids, and starts for the next solve."""
