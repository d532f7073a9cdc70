"""From arrays to a distributed DOLFINx mesh with a layer of ghost cells, and back."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
import ufl
from basix.ufl import element
from dolfinx import cpp, graph  # type: ignore[attr-defined]
from dolfinx.common import IndexMap
from dolfinx.fem import coordinate_element
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_geometry, create_mesh, to_type
from mpi4py import MPI

from dcp.mesh.arrays import MeshArrays
from dcp.parallel import Array, Comm, fetch_rows, offsets, share
from dcp.shortcuts import Shortcut, ShortcutClosed

_GRAPH_PARTITION_FROM = 50
"""A graph partitioner is used only with at least this many cells for each rank. It fails on fewer."""


def distribute(comm: Comm, arrays: MeshArrays, *, repartition: bool) -> tuple[Mesh, Array | None]:
    """Return the mesh, and the labels of its owned and ghost cells.

    Each cell stays on the rank that holds it, unless `repartition` is set.
    """
    if comm.size == 1 and arrays.degree == 1 and not repartition and can_keep_numbering():
        used = np.zeros(len(arrays.points), dtype=bool)
        used[arrays.cells] = True
        vertices, cells = IndexMap(comm, int(used.sum())), IndexMap(comm, len(arrays.cells))
        local = (np.cumsum(used, dtype=np.int32) - 1)[arrays.cells]
        return from_local_cells(arrays.cell_type, arrays.points[used], local, vertices, cells), arrays.labels
    coordinates = element("Lagrange", arrays.cell_type, arrays.degree, shape=(arrays.points.shape[1],))
    partitioner = None
    if comm.size > 1:
        count = comm.allreduce(len(arrays.cells))
        if repartition:  # even shares in the same order, so `carried` still finds each cell's row
            arrays = replace(arrays, cells=fetch_rows(comm, arrays.cells, np.array(share(comm, count))))
        if repartition and count >= _GRAPH_PARTITION_FROM * comm.size:
            partitioner = _graph_partitioner()
        else:
            partitioner = create_cell_partitioner(_stay_in_place, GhostMode.shared_facet, 2)
    mesh = create_mesh(comm, arrays.cells, coordinates, arrays.points, partitioner)
    return mesh, None if arrays.labels is None else carried(mesh, arrays.labels)


def _graph_partitioner() -> Callable[..., Any]:
    """Return PT-Scotch's partitioner if DOLFINx has it. The default may be ParMETIS, whose licence is restrictive."""
    if dolfinx.has_ptscotch:
        return create_cell_partitioner(dolfinx.graph.partitioner_scotch(), GhostMode.shared_facet, 2)
    return create_cell_partitioner(GhostMode.shared_facet, 2)  # type: ignore[call-arg]


@functools.cache
def can_keep_numbering() -> bool:
    """Tell whether `from_local_cells` works with this DOLFINx, by trying it on one cell. It does not communicate."""
    with contextlib.suppress(ShortcutClosed), Shortcut("build a mesh with its own numbering").tried():
        vertices, cells = IndexMap(MPI.COMM_SELF, 2), IndexMap(MPI.COMM_SELF, 1)
        from_local_cells("interval", np.array([[0.0], [1.0]]), np.array([[0, 1]]), vertices, cells)
        return True
    return False


def from_local_cells(cell_type: str, points: Array, cells: Array, vertex_map: IndexMap, cell_map: IndexMap) -> Mesh:
    """Return the mesh of straight cells whose numbering and ghosts are already known.

    This spares `create_mesh`'s dual graph and renumbering, which take as long as a multigrid solve. It reaches below
    DOLFINx's public interface, so ask `can_keep_numbering` first.
    """
    coordinates = element("Lagrange", cell_type, 1, shape=(points.shape[1],))
    cells = np.ascontiguousarray(cells, dtype=np.int32)
    connectivity = graph.adjacencylist(cells)._cpp_object
    topology = cpp.mesh.Topology(to_type(cell_type), vertex_map, cell_map, connectivity, global_numbers(cell_map))
    shape = coordinate_element(coordinates.basix_element)  # type: ignore[call-arg]
    geometry = create_geometry(vertex_map, cells, shape, np.array(points), global_numbers(vertex_map))
    return Mesh(cpp.mesh.Mesh_float64(vertex_map.comm, topology, geometry._cpp_object), ufl.Mesh(coordinates))


def carried(mesh: Mesh, rows: Array) -> Array:
    """Return, for each owned and ghost cell of a new mesh, its row of a table.

    `rows` is this rank's share of the table, which has a row for each cell of the `MeshArrays` that made the mesh.
    """
    return fetch_rows(mesh.comm, rows, mesh.topology.original_cell_index)


def _stay_in_place(comm: Comm, parts: int, neighbours: Any, ghosting: bool) -> Any:
    """Return each cell's destinations: its own rank first, and then, as a ghost, the ranks of its neighbours.

    DOLFINx calls this in place of a graph partitioner. `neighbours` is the dual graph, and both it and the answer are
    its C++ adjacency lists.
    """
    count = neighbours.num_nodes
    starts = offsets(comm, count)
    foreign = np.flatnonzero((neighbours.array < starts[comm.rank]) | (neighbours.array >= starts[comm.rank + 1]))
    cells = np.searchsorted(neighbours.offsets, foreign, side="right") - 1
    ranks = np.searchsorted(starts, neighbours.array[foreign], side="right") - 1
    cells, ranks = np.divmod(np.unique(cells * comm.size + ranks), comm.size)
    destinations = np.insert(np.full(count, comm.rank, dtype=np.int32), cells + 1, ranks)
    firsts = np.concatenate([[0], np.cumsum(1 + np.bincount(cells, minlength=count))]).astype(np.int32)
    return graph.adjacencylist(destinations, firsts)._cpp_object


def global_numbers(index_map: IndexMap) -> Array:
    """Return the global numbers of an index map's owned and ghost entries."""
    return np.concatenate([np.arange(*index_map.local_range, dtype=np.int64), index_map.ghosts])
