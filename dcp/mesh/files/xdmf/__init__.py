"""XDMF files, read whole by one rank or in shares by all."""
