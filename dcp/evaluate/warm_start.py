"""Carrying a control and its active set to another mesh, as the start of the next solve."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dcp.discretize.discretization import Solution
from dcp.discretize.formulation import Scheme
from dcp.parallel import Array, fetch_rows, offsets
from dcp.solvers.system import Start


class Samples(NamedTuple):
    """The control at its nodes, sorted by the owned cell of the state's mesh that they belong to."""

    counts: Array
    """For each owned cell."""
    rows: Array
    """Coordinates, value and activity."""


def _nodes(scheme: Scheme) -> tuple[Array, Array, Array]:
    """Return the control's nodes: their coordinates, and for each owned cell of its mesh their numbers and its host."""
    control = scheme.control
    owned = control.mesh.topology.index_map(control.mesh.topology.dim).size_local
    hosts = control.cells[:owned] if scheme.finer is None else scheme.finer.parents[control.cells[:owned]]
    return control.coordinates, control.space.dofmap.list[:owned], hosts


def samples_of(solution: Solution) -> Samples:
    points, dofs, hosts = _nodes(solution.scheme)
    table = np.column_stack([points, solution.control.x.array, solution.active.x.array])
    counts = np.bincount(hosts, minlength=solution.scheme.domain.owned_cells) * dofs.shape[1]
    return Samples(counts, table[dofs[np.argsort(hosts, kind="stable")].ravel()])


def start_from(samples: Samples, parents: Array, scheme: Scheme) -> Start:
    """Give each node the nearest sample. `parents` are the old global numbers of the owned and ghost cells."""
    comm, size = scheme.domain.comm, scheme.control.size
    points, _, hosts = _nodes(scheme)
    firsts = offsets(comm, int(samples.counts.sum()))[comm.rank] + np.cumsum(samples.counts) - samples.counts
    first, count = fetch_rows(comm, np.column_stack([firsts, samples.counts]), np.unique(parents[hosts])).T
    rows = fetch_rows(comm, samples.rows, np.repeat(first - np.cumsum(count) + count, count) + np.arange(count.sum()))
    if not len(rows):
        return Start(np.zeros(size), np.zeros(size, dtype=np.int8))
    nearest = KDTree(rows[:, :-2], balanced_tree=False, compact_nodes=False).query(points[:size])[1]
    return Start(rows[nearest, -2], rows[nearest, -1].astype(np.int8))
