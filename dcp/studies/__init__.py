"""What a user asks for: a solve, or a series of them."""

from dcp.runtime import load_dolfinx

load_dolfinx()
