"""Medit's .mesh and .meshb files."""
