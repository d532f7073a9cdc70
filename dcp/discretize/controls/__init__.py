"""The controls' spaces, bounds and inner products."""
