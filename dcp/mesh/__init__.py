"""Meshes: shapes, files, regions and refinement."""
