"""Refusing a mesh or a control that cannot fit into the memory or into PETSc's indices, before it is made.

The estimates are low, so that nothing is refused that could run. Counts are `Decimal`s, since `refine = 1000` is beyond
any float.
"""

import math
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import basix
import ufl
from mpi4py import MPI

from dcp.errors import InputError
from dcp.memory import Limit, memory_limits
from dcp.mesh.domain import Domain
from dcp.parallel import Array, Comm, total
from dcp.problem.model import Problem, spec_of
from dcp.problem.specification import ControlSpec
from dcp.runtime import WIDER_INDICES, largest_index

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
_LOCAL_INDICES = 2**31 - 1
"""DOLFINx numbers a rank's own cells and unknowns with 32 bits, whatever PETSc does."""
_FEWER_STEPS = "Use fewer time steps or a coarser mesh"
_MOST_REFINEMENTS = 100_000
"""More would overflow even a `Decimal`, and change no verdict."""


class Need(NamedTuple):
    """What the state or one control takes, on all ranks together."""

    what: str
    cure: str
    memory: Decimal
    unknowns: Decimal
    entries: Decimal
    """Of its largest matrix."""


def state_need(problem: Problem, cell_type: str, cells: Decimal) -> Need:
    """Return what the problem's method needs on this many cells: the mesh and the matrices, but no factors."""
    cell, method, degree = ufl.Cell(cell_type), spec_of(problem).method, spec_of(problem).settings.method.degree
    blocks = method.blocks(cell, degree)
    local = sum(block.element.dim * (cell.num_facets if block.on_facets else 1) for block in blocks)
    discontinuous = _MIXED_ENTRIES if method.local_blocks else 1 + cell.num_facets
    neighbours = _SHARED_ENTRIES if method.continuous else discontinuous
    nodes = _nodes_per_cell(basix.CellType[cell_type], degree, method.continuous)
    return Need(
        f"{_count(cells)} cells with this method",
        "Use a coarser mesh or a lower degree",
        cells * Decimal(_MESH_BYTES + _ENTRY_BYTES * neighbours * local**2),
        cells * Decimal(nodes),
        cells * Decimal(nodes * _nodes_per_cell(basix.CellType[cell_type], degree)),
    )


def trajectory_needs(problem: Problem, cell_type: str, cells: Decimal) -> list[Need]:
    """Return what the state and the adjoint need at all nodes in time; nothing for a steady problem."""
    spec = spec_of(problem)
    if spec.settings.time is None:
        return []
    cell, degree = ufl.Cell(cell_type), spec.settings.method.degree
    unknowns = sum(
        block.element.dim * (cell.num_facets / 2 if block.on_facets else 1)
        for block in spec.method.blocks(cell, degree)
    )
    unknowns = _nodes_per_cell(basix.CellType[cell_type], degree, True) if spec.method.continuous else unknowns
    memory = _time_nodes(problem) * (_NODE_BYTES + _TRAJECTORY_BYTES * cells * Decimal(unknowns))
    what = f"{_count(Decimal(spec.settings.time.steps))} time steps on {_count(cells)} cells"
    return [Need(what, _FEWER_STEPS, memory, Decimal(), Decimal())]


def _time_nodes(problem: Problem) -> int:
    time = spec_of(problem).settings.time
    return 1 if time is None else time.steps * (time.degree + 1)


def check_step_matrices(comm: Comm, count: int, entries: int) -> None:
    """Refuse coefficients that change so often that their matrices cannot fit. Each of those has so many entries."""
    what = f"coefficients that change with time make {count:,} matrices, which with their solvers"
    cure = "Use fewer time steps, a coarser mesh, or coefficients that change at only a few times"
    _check(comm, [Need(what, cure, Decimal(count * entries * _ENTRY_BYTES), Decimal(), Decimal())])


def control_need(problem: Problem, control: ControlSpec, cell_type: str, cells: Decimal, region: Decimal) -> Need:
    """Return what one control needs on a mesh of `cells` cells, if its region has `region` of those cells or facets."""
    cell, k, table = basix.CellType[cell_type], spec_of(problem).settings.method.degree, control.table
    state_nodes, dimension = _nodes_per_cell(cell, k), ufl.Cell(cell_type).topological_dimension
    children = _children(dimension, table.refine)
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
        f"the control's {_count(unknowns)} unknowns" if region else "the control's degree and refine",
        _FEWER_STEPS if control.varies else "Lower the control's degree or refine, use a coarser mesh",
        memory + _ENTRY_BYTES * fine * Decimal(entries),
        unknowns,
        fine * Decimal(entries) if table.in_cells else unknowns,
    )


def check_memory(comm: Comm, problem: Problem, cell_type: str, cells: int, refinements: int = 0) -> None:
    """Refuse to solve on `cells` cells, each regularly refined `refinements` times, if that cannot fit.

    A named region's size is not known here, so a control on one counts only with what does not depend on it.
    """
    dimension = ufl.Cell(cell_type).topological_dimension
    count = int(cells) * _children(dimension, refinements)
    needs = [state_need(problem, cell_type, count), *trajectory_needs(problem, cell_type, count)]
    for control in spec_of(problem).controls:
        table = control.table
        whole = count if table.in_cells else count ** (Decimal(dimension - 1) / dimension)
        needs.append(control_need(problem, control, cell_type, count, Decimal() if table.region else whole))
    _check(comm, needs)


def check_controls(problem: Problem, domain: Domain, masks: Sequence[Array]) -> None:
    """Refuse controls that cannot fit, now that their regions are known: for each, a mask of cells or of facets."""
    cell_type, cells = domain.cell_type.name, Decimal(domain.global_cells)
    needs = [state_need(problem, cell_type, cells), *trajectory_needs(problem, cell_type, cells)]
    for control, mask in zip(spec_of(problem).controls, masks, strict=True):
        owned = mask[: domain.owned_cells] if control.table.in_cells else mask
        needs.append(control_need(problem, control, cell_type, cells, Decimal(total(domain.comm, owned))))
    _check(domain.comm, needs)


def _check(comm: Comm, needs: list[Need]) -> None:
    """Refuse what is too large, and name the need that takes most."""
    available, limit = _available(comm)
    if (memory := sum((need.memory for need in needs), Decimal())) > available:
        most = max(needs, key=lambda need: need.memory)
        raise InputError(
            f"{most.what} need at least {_gigabytes(memory)} GB of memory, and {limit.name} allows "
            f"{_gigabytes(Decimal(available))} GB{f' for the {comm.size} ranks' * (comm.size > 1)}. "
            f"{most.cure}, or {limit.cure}."
        )
    for need in needs:
        if need.unknowns > largest_index():
            raise InputError(
                f"{need.what} need indices up to {_count(need.unknowns)}, and this PETSc's end at "
                f"{largest_index():,}. {need.cure}, or {WIDER_INDICES}."
            )
        if need.entries > comm.size * largest_index() or need.unknowns > comm.size * _LOCAL_INDICES:
            raise InputError(
                f"{need.what} need a matrix of {_count(need.entries)} entries, which is too many for the indices of "
                f"{comm.size} rank{'s' * (comm.size > 1)}. {need.cure}, or start more ranks."
            )


def _available(comm: Comm) -> tuple[int, Limit]:
    """Return the bytes that all ranks have together, and the tightest limit. Ranks share a limit evenly."""
    ranks = comm.allgather((MPI.Get_processor_name(), memory_limits()))
    users = Counter((host, limit.pool) for host, limits in ranks for limit in set(limits))
    shares = [min((limit.size // users[host, limit.pool], limit) for limit in limits) for host, limits in ranks]
    return sum(share for share, _ in shares), min(shares)[1]


def _nodes_per_cell(cell: basix.CellType, degree: int, continuous: bool = False) -> float:
    """Return a Lagrange space's unknowns for each cell of a large mesh."""
    d = len(basix.topology(cell)) - 1
    if cell in (basix.CellType.quadrilateral, basix.CellType.hexahedron):
        return (degree + (not continuous)) ** d
    return degree**d / math.factorial(d) if continuous else math.comb(degree + d, d)


def _children(dimension: int, refinements: int) -> Decimal:
    return Decimal(2) ** (dimension * min(refinements, _MOST_REFINEMENTS))


def _count(number: Decimal) -> str:
    return f"{number:,.0f}" if number < 10**12 else f"about 1e{number.log10():.0f}"


def _gigabytes(size: Decimal) -> str:
    return f"{float(size) / 1e9:.3g}" if size < 10**11 else _count(size / 10**9)
