"""Refusing a mesh or a control that cannot fit into the memory or into PETSc's indices, before it is made."""

from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import ufl
from mpi4py import MPI

from dcp.errors import InputError
from dcp.memory import Limit, memory_limits, resident_bytes
from dcp.mesh.checks.needs import (
    Need,
    child_count,
    control_need,
    readable_count,
    state_need,
    step_lengths_need,
    step_matrices_need,
    trajectory_needs,
)
from dcp.mesh.domain import Domain
from dcp.parallel import Array, Comm, total, totals
from dcp.problem.model import Problem, spec_of
from dcp.runtime import WIDER_INDICES, largest_index

_LOCAL_INDICES = 2**31 - 1
"""DOLFINx numbers a rank's own cells and unknowns with 32 bits, whatever PETSc does."""


def check_step_matrices(comm: Comm, count: int, entries: int) -> None:
    """Refuse coefficients that change with time so often that their matrices cannot fit into memory.

    Args:
        count: The number of matrices: one for each node in time.
        entries: The nonzero entries of one.
    """
    _check(comm, [step_matrices_need(count, entries)])


def check_step_lengths(comm: Comm, count: int, entries: int) -> None:
    """Refuse time steps of so many different lengths that their matrices cannot fit into memory.

    Args:
        count: The number of lengths.
        entries: The nonzero entries of one matrix.
    """
    _check(comm, [step_lengths_need(count, entries)])


def check_memory(comm: Comm, problem: Problem, cell_type: str, cells: int, refinements: int = 0) -> None:
    """Refuse to solve on a mesh whose problem cannot fit into memory or be numbered by PETSc's indices.

    A named region's size is not known here, so a control on one counts only with what does not depend on it.

    Args:
        cell_type: Its name in Basix, such as "triangle".
        cells: On all ranks together, before the refinements.
        refinements: How often each cell will be refined regularly.
    """
    dimension = ufl.Cell(cell_type).topological_dimension
    count = int(cells) * child_count(dimension, refinements)
    needs = [state_need(problem, cell_type, count), *trajectory_needs(problem, cell_type, count)]
    for control in spec_of(problem).controls:
        if control.table.region or control.table.kind == "parameter":
            region_size = Decimal()
        elif not control.table.on_boundary:
            region_size = count
        else:  # a mesh of n cells has about n^((d-1)/d) boundary facets
            region_size = count ** (Decimal(dimension - 1) / dimension)
        needs.append(control_need(problem, control, cell_type, count, region_size))
    _check(comm, needs)


def check_controls(problem: Problem, domain: Domain, regions: Sequence[tuple[Array, bool]]) -> None:
    """Refuse controls that cannot fit, given their regions. This is collective.

    Args:
        regions: For each control, the mask of its cells or of its boundary facets, and whether it is of facets.
    """
    cell_type = domain.cell_type.name
    cells = Decimal(domain.global_cells)
    needs = [state_need(problem, cell_type, cells), *trajectory_needs(problem, cell_type, cells)]
    for control, (mask, on_boundary) in zip(spec_of(problem).controls, regions, strict=True):
        owned = mask if on_boundary else mask[: domain.owned_cells]
        region_size = Decimal(total(domain.comm, owned))
        needs.append(control_need(problem, control, cell_type, cells, region_size, on_boundary))
    _check(domain.comm, needs)


def _check(comm: Comm, needs: list[Need]) -> None:
    """Refuse needs that exceed the memory together, naming the largest, or of which one exceeds the indices."""
    available, limit = available_memory(comm)
    memory = sum((need.memory for need in needs), Decimal())
    if memory > available:
        most = max(needs, key=lambda need: need.memory)
        for_ranks = f" for the {comm.size} ranks" if comm.size > 1 else ""
        raise InputError(
            f"{most.what} need at least {_gigabytes(memory)} GB of memory, and {limit.name} allows "
            f"{_gigabytes(Decimal(available))} GB{for_ranks}. {most.cure}, or {limit.cure}."
        )
    for need in needs:
        _check_indices(comm, need)


def _check_indices(comm: Comm, need: Need) -> None:
    """Refuse more unknowns or matrix entries than PETSc and DOLFINx can number on these ranks."""
    if need.unknowns > largest_index():
        raise InputError(
            f"{need.what} need indices up to {readable_count(need.unknowns)}, and this PETSc's end at "
            f"{largest_index():,}. {need.cure}, or {WIDER_INDICES}."
        )
    if need.entries > comm.size * largest_index() or need.unknowns > comm.size * _LOCAL_INDICES:
        ranks = "ranks" if comm.size > 1 else "rank"
        raise InputError(
            f"{need.what} need a matrix of {readable_count(need.entries)} entries, which is too many for the "
            f"indices of {comm.size} {ranks}. {need.cure}, or start more ranks."
        )


def available_memory(comm: Comm) -> tuple[int, Limit]:
    """Return the bytes that all ranks have together, and the tightest limit."""
    ranks = comm.gather((MPI.Get_processor_name(), memory_limits()))
    available = None if ranks is None else pooled_memory(ranks)
    return comm.bcast(available)


def pooled_memory(ranks: Sequence[tuple[str, list[Limit]]]) -> tuple[int, Limit]:
    """Return the bytes that some ranks have together, and the tightest limit.

    Ranks that are under the same limit on one machine each count an even share of it.

    Args:
        ranks: For each rank, the name of its machine and the limits that it is under.
    """
    users = Counter((host, limit.pool) for host, limits in ranks for limit in set(limits))
    shares = []
    for host, limits in ranks:
        shares.append(min((limit.size // users[host, limit.pool], limit) for limit in limits))
    _, tightest = min(shares)
    return sum(size for size, _ in shares), tightest


def left_for_root(comm: Comm) -> tuple[int, Limit]:
    """Return the bytes that rank 0 can still fill while the others wait, and the limit that decides it.

    What the ranks under the same limit on its machine fill already is taken off.
    """
    own_host = MPI.Get_processor_name()
    own_limits = memory_limits()
    host, limits = comm.bcast((own_host, own_limits))
    pools = {limit.pool for limit in own_limits if own_host == host}
    filled_here = [resident_bytes() if limit.pool in pools else 0 for limit in limits]
    filled = totals(comm, np.array(filled_here))
    return min((max(limit.size - int(used), 0), limit) for limit, used in zip(limits, filled, strict=True))


def _gigabytes(size: Decimal) -> str:
    """Return a count of bytes in GB, as a message shows it."""
    if size < 100 * 10**9:
        return f"{float(size) / 1e9:.3g}"
    return readable_count(size / 10**9)
