"""Estimates of the memory and the indices that a problem needs, which `limits.py` compares with what there is.

The estimates are low, so that nothing is refused that could run. Counts are `Decimal`s, since `refine = 1000` is beyond
any float.
"""

import math
from decimal import Decimal
from typing import NamedTuple

import basix
import ufl

from dcp.problem.model import Problem, spec_of
from dcp.problem.specification import ControlSpec

_MESH_BYTES = 300
"""For each cell: its topology, and a few vectors."""
_ENTRY_BYTES = 24
"""For each matrix entry, which exists twice while it is assembled."""
_CONTROL_BYTES = 100
"""For each of a control's unknowns: the optimiser's vectors."""
_HISTORY_BYTES, _BOUNDED_HISTORY_BYTES = 84, 184
"""The same at each node for a field that varies in time, without constraints and with them."""
_TRAJECTORY_BYTES = 16
"""For each of the state's unknowns at each node in time: its value and the adjoint's."""
_NODE_BYTES = 2_000
"""For each node in time: its loads and figures, however small the mesh is."""
_TABLE_BYTES = 32
"""For each pair of a cell's quadrature points: the form compiler tabulates a control on them as an identity matrix."""
_SHARED_ENTRIES = 0.4
"""The part of the cells' entries that remains when a continuous space has added them up."""
_MIXED_ENTRIES = 0.5
"""The part of them that a mixed method keeps: the flux's column is not assembled, and its row exists only once."""
_FEWER_STEPS = "Use fewer time steps or a coarser mesh"
_MOST_REFINEMENTS = 100_000
"""More would overflow even a `Decimal`, and change no verdict."""


class Need(NamedTuple):
    """The size of one part of a problem, such as the state or a control, on all ranks together."""

    what: str
    """What a refusal calls this part."""
    cure: str
    memory: Decimal
    """In bytes."""
    unknowns: Decimal
    entries: Decimal
    """Of its largest matrix."""


def state_need(problem: Problem, cell_type: str, cells: Decimal) -> Need:
    """Return what the problem's method needs on this many cells: the mesh and the matrices, but no factors."""
    cell, method, degree = ufl.Cell(cell_type), spec_of(problem).method, spec_of(problem).settings.method.degree
    blocks = method.blocks(cell, degree)
    cell_unknowns = sum(block.element.dim * (cell.num_facets if block.on_facets else 1) for block in blocks)
    if method.continuous:
        blocks_per_cell = _SHARED_ENTRIES
    else:  # an interior penalty couples each cell with itself and with its neighbours
        blocks_per_cell = _MIXED_ENTRIES if method.local_blocks else 1 + cell.num_facets
    nodes = _nodes_per_cell(basix.CellType[cell_type], degree, method.continuous)
    return Need(
        f"{readable_count(cells)} cells with this method",
        "Use a coarser mesh or a lower degree",
        cells * Decimal(_MESH_BYTES + _ENTRY_BYTES * blocks_per_cell * cell_unknowns**2),
        cells * Decimal(nodes),
        cells * Decimal(nodes * _nodes_per_cell(basix.CellType[cell_type], degree)),
    )


def trajectory_needs(problem: Problem, cell_type: str, cells: Decimal) -> list[Need]:
    """Return what the state and the adjoint need at all nodes in time; nothing for a steady problem."""
    spec = spec_of(problem)
    if spec.settings.time is None:
        return []
    cell, degree = ufl.Cell(cell_type), spec.settings.method.degree
    if spec.method.continuous:
        unknowns = _nodes_per_cell(basix.CellType[cell_type], degree, continuous=True)
    else:  # two cells share each facet
        blocks = spec.method.blocks(cell, degree)
        unknowns = sum(block.element.dim * (cell.num_facets / 2 if block.on_facets else 1) for block in blocks)
    memory = _time_nodes(problem) * (_NODE_BYTES + _TRAJECTORY_BYTES * cells * Decimal(unknowns))
    what = f"{readable_count(Decimal(spec.settings.time.steps))} time steps on {readable_count(cells)} cells"
    return [Need(what, _FEWER_STEPS, memory, Decimal(), Decimal())]


def step_matrices_need(count: int, entries: int) -> Need:
    """Return what `count` matrices of so many entries need, where coefficients change with time."""
    what = f"coefficients that change with time make {count:,} matrices, which with their solvers"
    cure = "Use fewer time steps, a coarser mesh, or coefficients that change at only a few times"
    return Need(what, cure, Decimal(count * entries * _ENTRY_BYTES), Decimal(), Decimal())


def control_need(problem: Problem, control: ControlSpec, cell_type: str, cells: Decimal, region: Decimal) -> Need:
    """Return what one control needs on a mesh of `cells` cells, if its region has `region` of those cells or facets."""
    cell, k, table = basix.CellType[cell_type], spec_of(problem).settings.method.degree, control.table
    state_nodes, dimension = _nodes_per_cell(cell, k), ufl.Cell(cell_type).topological_dimension
    children = child_count(dimension, table.refine)
    if control.norm != "l2":  # it lives on the whole domain
        region = cells
    elif not table.in_cells:
        cell = basix.cell.subentity_types(cell)[dimension - 1][0]
    family, degree = control.element(spec_of(problem).method.continuous, k)
    memory = cells * children * Decimal(_MESH_BYTES + _ENTRY_BYTES * state_nodes**2) if table.refine else Decimal()
    if cell == basix.CellType.point:
        nodes = entries = 1.0
    elif family == "quadrature":
        nodes = len(basix.make_quadrature(cell, max(degree, 1))[1])
        entries = nodes * state_nodes
        memory += Decimal(_TABLE_BYTES * nodes**2)
    else:
        nodes = _nodes_per_cell(cell, degree, family == "continuous")
        entries = nodes * max(_nodes_per_cell(cell, degree), state_nodes)
    fine = region * children
    unknowns = fine * Decimal(nodes)
    memory += _CONTROL_BYTES * unknowns
    if control.varies and not control.constant:
        unknowns *= _time_nodes(problem)
        bounds = (table.lower, table.upper, table.min_integral, table.max_integral)
        bounded = control.sparsity or any(bound is not None for bound in bounds)
        memory += (_BOUNDED_HISTORY_BYTES if bounded else _HISTORY_BYTES) * unknowns
    return Need(
        f"the control's {readable_count(unknowns)} unknowns" if region else "the control's degree and refine",
        _FEWER_STEPS if control.varies else "Lower the control's degree or refine, use a coarser mesh",
        memory + _ENTRY_BYTES * fine * Decimal(entries),
        unknowns,
        fine * Decimal(entries) if table.in_cells else unknowns,
    )


def _time_nodes(problem: Problem) -> int:
    time = spec_of(problem).settings.time
    return 1 if time is None else time.steps * (time.degree + 1)


def _nodes_per_cell(cell: basix.CellType, degree: int, continuous: bool = False) -> float:
    """Return a Lagrange space's unknowns for each cell of a large mesh."""
    d = len(basix.topology(cell)) - 1
    if cell in (basix.CellType.quadrilateral, basix.CellType.hexahedron):
        return (degree + (not continuous)) ** d
    return degree**d / math.factorial(d) if continuous else math.comb(degree + d, d)


def child_count(dimension: int, refinements: int) -> Decimal:
    """Return how many cells so many regular refinements make of one."""
    return Decimal(2) ** (dimension * min(refinements, _MOST_REFINEMENTS))


def readable_count(number: Decimal) -> str:
    """Return a count as a message shows it."""
    return f"{number:,.0f}" if number < 10**12 else f"about 1e{number.log10():.0f}"
