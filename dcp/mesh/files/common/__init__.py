"""Tools that the readers of several formats share."""
