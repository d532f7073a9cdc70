"""I-DEAS universal files."""
