"""Errors against an exact solution, or against a study's finest level."""
