"""Making a mesh of what a reader found in a file, whatever its format."""
