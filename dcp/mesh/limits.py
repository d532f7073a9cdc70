"""Refusing a mesh that cannot fit into memory, before it is made."""

import math

import ufl
from mpi4py import MPI

from dcp.errors import InputError
from dcp.parallel import Comm
from dcp.problem.model import Problem
from dcp.runtime import memory_bytes

_MESH_BYTES = 300
"""For each cell: its topology, and a few vectors."""
_ENTRY_BYTES = 24
"""For each matrix entry, which exists twice while it is assembled."""


def bytes_per_cell(problem: Problem, cell_type: str) -> float:
    """Return a low estimate of what the problem's method needs: the mesh and the matrices, but no factors."""
    cell, method = ufl.Cell(cell_type), problem._method
    blocks = method.blocks(cell, problem._settings.method.degree)
    unknowns = sum(block.element.dim * (cell.num_facets if block.on_facets else 1) for block in blocks)
    neighbours = 0.4 if method.continuous else 1 if method.local_blocks else 1 + cell.num_facets
    return _MESH_BYTES + _ENTRY_BYTES * neighbours * unknowns**2


def check_memory(comm: Comm, problem: Problem, cell_type: str, cells: int, refinements: int = 0) -> None:
    """Refuse to solve on `cells` cells, each regularly refined `refinements` times, if the memory is too small."""
    halving = ufl.Cell(cell_type).topological_dimension * math.log10(2)
    log_cells = math.log10(cells) + halving * refinements
    log_bytes = log_cells + max(
        math.log10(bytes_per_cell(problem, cell_type)),
        math.log10(_MESH_BYTES) + halving * problem._settings.control.refine,
    )
    available = sum(dict(comm.allgather((MPI.Get_processor_name(), memory_bytes()))).values())
    if log_bytes > math.log10(available):
        raise InputError(
            f"{_power(log_cells)} cells need at least {_power(log_bytes - 9)} GB of memory with this method and "
            f"control, and there are {available / 1e9:.3g} GB. Use a coarser mesh, a lower degree, or more machines."
        )


def _power(logarithm: float) -> str:
    return f"{10**logarithm:,.0f}" if logarithm < 12 else f"about 1e{logarithm:.0f}"
