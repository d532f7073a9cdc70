"""The problem: its model, its expressions, and reading it from a file."""
