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
    """Refuse coefficients that change so often that their `count` matrices, of so many entries each, cannot fit."""
    _check(comm, [step_matrices_need(count, entries)])


def check_memory(comm: Comm, problem: Problem, cell_type: str, cells: int, refinements: int = 0) -> None:
    """Refuse to solve on `cells` cells, each regularly refined `refinements` times, if that cannot fit.

    A named region's size is not known here, so a control on one counts only with what does not depend on it.
    """
    dimension = ufl.Cell(cell_type).topological_dimension
    count = int(cells) * child_count(dimension, refinements)
    needs = [state_need(problem, cell_type, count), *trajectory_needs(problem, cell_type, count)]
    for control in spec_of(problem).controls:
        table = control.table
        # A mesh of n cells has about n^((d-1)/d) boundary facets.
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
    available, limit = available_memory(comm)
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
                f"{need.what} need indices up to {readable_count(need.unknowns)}, and this PETSc's end at "
                f"{largest_index():,}. {need.cure}, or {WIDER_INDICES}."
            )
        if need.entries > comm.size * largest_index() or need.unknowns > comm.size * _LOCAL_INDICES:
            raise InputError(
                f"{need.what} need a matrix of {readable_count(need.entries)} entries, which is too many for the "
                f"indices of {comm.size} rank{'s' * (comm.size > 1)}. {need.cure}, or start more ranks."
            )


def available_memory(comm: Comm) -> tuple[int, Limit]:
    """Return the bytes that all ranks have together, and the tightest limit."""
    ranks = comm.gather((MPI.Get_processor_name(), memory_limits()))
    return comm.bcast(None if ranks is None else _together(ranks))


def _together(ranks: Sequence[tuple[str, list[Limit]]]) -> tuple[int, Limit]:
    """Return the same from each rank's machine and limits.

    Ranks that are under the same limit on one machine each count an even share of it.
    """
    users = Counter((host, limit.pool) for host, limits in ranks for limit in set(limits))
    shares = [min((limit.size // users[host, limit.pool], limit) for limit in limits) for host, limits in ranks]
    return sum(share for share, _ in shares), min(shares)[1]


def left_for_root(comm: Comm) -> tuple[int, Limit]:
    """Return the bytes that rank 0 can still fill while the others wait, and the limit that decides it.

    What the ranks under the same limit on its machine fill already is taken off.
    """
    own_host = MPI.Get_processor_name()
    own_limits = memory_limits()
    host, limits = comm.bcast((own_host, own_limits))
    pools = {limit.pool for limit in own_limits} if own_host == host else set()
    filled = totals(comm, np.array([resident_bytes() if limit.pool in pools else 0 for limit in limits]))
    return min((max(limit.size - int(used), 0), limit) for limit, used in zip(limits, filled, strict=True))


def _gigabytes(size: Decimal) -> str:
    return f"{float(size) / 1e9:.3g}" if size < 10**11 else readable_count(size / 10**9)
