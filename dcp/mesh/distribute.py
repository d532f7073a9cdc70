"""From arrays to a distributed DOLFINx mesh with a layer of ghost cells, and back."""

from dataclasses import replace
from typing import Any

import numpy as np
from basix.ufl import element
from dolfinx import graph
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh

from dcp.mesh.arrays import MeshArrays
from dcp.parallel import Array, Comm, fetch_rows, offsets, share

_GRAPH_PARTITION_FROM = 50
"""Cells a rank. Graph partitioners fail on fewer."""


def distribute(comm: Comm, arrays: MeshArrays, *, repartition: bool) -> tuple[Mesh, Array | None]:
    """Return the mesh, and the labels of its owned and ghost cells.

    Each cell stays on the rank that holds it, unless `repartition` is set.
    """
    coordinates = element("Lagrange", arrays.cell_type, arrays.degree, shape=(arrays.points.shape[1],))
    partitioner = None
    if comm.size > 1:
        count = comm.allreduce(len(arrays.cells))
        if repartition:  # even shares in the same order, so `carried` still finds each cell's row
            arrays = replace(arrays, cells=fetch_rows(comm, arrays.cells, np.array(share(comm, count))))
        if repartition and count >= _GRAPH_PARTITION_FROM * comm.size:
            partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)
        else:
            partitioner = create_cell_partitioner(_stay_in_place, GhostMode.shared_facet, 2)
    mesh = create_mesh(comm, arrays.cells, coordinates, arrays.points, partitioner)
    return mesh, None if arrays.labels is None else carried(mesh, arrays.labels)


def carried(mesh: Mesh, rows: Array) -> Array:
    """Return, for each owned and ghost cell, the row that stood beside it in the arrays that made the mesh."""
    return fetch_rows(mesh.comm, rows, mesh.topology.original_cell_index)


def _stay_in_place(comm: Comm, parts: int, neighbours: Any, ghosting: bool) -> Any:
    """Send each cell to its own rank first, then as a ghost to the ranks of its neighbours."""
    count = neighbours.num_nodes
    starts = offsets(comm, count)
    foreign = np.flatnonzero((neighbours.array < starts[comm.rank]) | (neighbours.array >= starts[comm.rank + 1]))
    cells = np.searchsorted(neighbours.offsets, foreign, side="right") - 1
    ranks = np.searchsorted(starts, neighbours.array[foreign], side="right") - 1
    cells, ranks = np.divmod(np.unique(cells * comm.size + ranks), comm.size)
    destinations = np.insert(np.full(count, comm.rank, dtype=np.int32), cells + 1, ranks)
    firsts = np.concatenate([[0], np.cumsum(1 + np.bincount(cells, minlength=count))]).astype(np.int32)
    return graph.adjacencylist(destinations, firsts)._cpp_object


def global_numbers(index_map: Any) -> Array:
    """Return the global numbers of an index map's owned and ghost entries."""
    return np.concatenate([np.arange(*index_map.local_range, dtype=np.int64), index_map.ghosts])
