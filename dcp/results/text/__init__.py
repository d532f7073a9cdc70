"""A result in words and tables: for the terminal, LaTeX and the report."""
