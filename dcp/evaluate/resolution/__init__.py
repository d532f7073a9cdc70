"""Warnings of what the mesh and the time steps do not resolve."""
