"""Error estimators, and the indicators by which cells are marked."""
