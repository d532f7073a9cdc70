"""The dcp command."""
