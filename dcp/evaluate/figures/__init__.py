"""The figures of a solution: its cost, misfits, flows and ranges."""
