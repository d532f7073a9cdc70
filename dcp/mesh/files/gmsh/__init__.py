"""Gmsh's .msh files and .geo scripts."""
