"""Optimal control of elliptic PDEs on FEniCSx."""

__version__ = "0.1.0"
