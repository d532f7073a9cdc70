"""Fits: problems with unknown coefficients, or with controls that cost nothing. Start with `loop`."""
