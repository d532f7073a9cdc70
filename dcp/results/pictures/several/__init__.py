"""Several results in one picture: their lines in common axes, and their fields side by side."""
