"""Several models that share controls, joined into one: load cases, and a slack for each observed maximum or minimum."""
