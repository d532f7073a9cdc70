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
_CELLS_PER_FACET = 2
"""The most cells that share a facet, which DOLFINx's partitioners must be told."""


def distribute(comm: Comm, arrays: MeshArrays, *, repartition: bool) -> tuple[Mesh, Array | None]:
    """Return the mesh that all ranks' arrays make up, and the labels of its owned and ghost cells.

    Args:
        arrays: This rank's share of the mesh.
        repartition: Balance the cells among the ranks. Otherwise each cell stays on the rank that holds it.
    """
    if comm.size == 1 and arrays.degree == 1 and not repartition and can_keep_numbering():
        return _serial_mesh(comm, arrays), arrays.labels
    coordinates = element("Lagrange", arrays.cell_type, arrays.degree, shape=(arrays.points.shape[1],))
    partitioner = None
    if comm.size > 1:
        count = comm.allreduce(len(arrays.cells))
        if repartition:  # even shares in the same order, so `rows_of_cells` still finds each cell's row
            even_share = share(comm, count)
            arrays = replace(arrays, cells=fetch_rows(comm, arrays.cells, np.array(even_share)))
        if repartition and count >= _GRAPH_PARTITION_FROM * comm.size:
            partitioner = _graph_partitioner()
        else:
            partitioner = create_cell_partitioner(_stay_in_place, GhostMode.shared_facet, _CELLS_PER_FACET)
    mesh = create_mesh(comm, arrays.cells, coordinates, arrays.points, partitioner)
    if arrays.labels is None:
        return mesh, None
    return mesh, rows_of_cells(mesh, arrays.labels)


def _serial_mesh(comm: Comm, arrays: MeshArrays) -> Mesh:
    """Return a mesh of straight cells on one rank, in the order of `arrays` and without its unused points."""
    used = np.zeros(len(arrays.points), dtype=bool)
    used[arrays.cells] = True
    vertex_map = IndexMap(comm, int(used.sum()))
    cell_map = IndexMap(comm, len(arrays.cells))
    cells = (np.cumsum(used, dtype=np.int32) - 1)[arrays.cells]
    return from_local_cells(arrays.cell_type, arrays.points[used], cells, vertex_map, cell_map)


def _graph_partitioner() -> Callable[..., Any]:
    """Return PT-Scotch's partitioner if DOLFINx has it. The default may be ParMETIS, whose licence is restrictive."""
    if dolfinx.has_ptscotch:
        return create_cell_partitioner(dolfinx.graph.partitioner_scotch(), GhostMode.shared_facet, _CELLS_PER_FACET)
    return create_cell_partitioner(GhostMode.shared_facet, _CELLS_PER_FACET)  # type: ignore[call-arg]


@functools.cache
def can_keep_numbering() -> bool:
    """Tell whether `from_local_cells` works with this DOLFINx, by trying it on one cell. It does not communicate."""
    with contextlib.suppress(ShortcutClosed), Shortcut("build a mesh with its own numbering").tried():
        vertices = IndexMap(MPI.COMM_SELF, 2)
        cells = IndexMap(MPI.COMM_SELF, 1)
        from_local_cells("interval", np.array([[0.0], [1.0]]), np.array([[0, 1]]), vertices, cells)
        return True
    return False


def from_local_cells(cell_type: str, points: Array, cells: Array, vertex_map: IndexMap, cell_map: IndexMap) -> Mesh:
    """Return the mesh of straight cells whose numbering and ghosts are already known.

    This spares `create_mesh`'s dual graph and renumbering, which take as long as a multigrid solve. It reaches below
    DOLFINx's public interface, so ask `can_keep_numbering` first.

    Args:
        points: The coordinates of the owned vertices, and then of the ghosts.
        cells: The owned cells and then the ghosts, each as a row of local numbers of vertices.
    """
    coordinates = element("Lagrange", cell_type, 1, shape=(points.shape[1],))
    cells = np.ascontiguousarray(cells, dtype=np.int32)
    connectivity = graph.adjacencylist(cells)._cpp_object
    topology = cpp.mesh.Topology(to_type(cell_type), vertex_map, cell_map, connectivity, global_numbers(cell_map))
    shape = coordinate_element(coordinates.basix_element)  # type: ignore[call-arg]
    geometry = create_geometry(vertex_map, cells, shape, np.array(points), global_numbers(vertex_map))
    return Mesh(cpp.mesh.Mesh_float64(vertex_map.comm, topology, geometry._cpp_object), ufl.Mesh(coordinates))


def rows_of_cells(mesh: Mesh, rows: Array) -> Array:
    """Return, for each owned and ghost cell of a mesh from `distribute`, its row of a table. This is collective.

    Args:
        rows: This rank's share of the table, which has a row for each cell of the `MeshArrays` that made the mesh.
    """
    return fetch_rows(mesh.comm, rows, mesh.topology.original_cell_index)


def _stay_in_place(
    comm: Comm, parts: int, neighbours: "cpp.graph.AdjacencyList_int64", ghosting: bool
) -> "cpp.graph.AdjacencyList_int32":
    """Return each cell's destinations: its own rank first, and then, as a ghost, the ranks of its neighbours.

    DOLFINx calls this in place of a graph partitioner.

    Args:
        parts: Not used.
        neighbours: The dual graph: for each of this rank's cells, the global numbers of those beside it.
        ghosting: Not used, as there are always ghosts.
    """
    count = neighbours.num_nodes
    starts = offsets(comm, count)
    foreign = np.flatnonzero((neighbours.array < starts[comm.rank]) | (neighbours.array >= starts[comm.rank + 1]))
    cells = np.searchsorted(neighbours.offsets, foreign, side="right") - 1
    ranks = np.searchsorted(starts, neighbours.array[foreign], side="right") - 1
    distinct_pairs = np.unique(cells * comm.size + ranks)
    cells, ranks = np.divmod(distinct_pairs, comm.size)
    destinations = np.insert(np.full(count, comm.rank, dtype=np.int32), cells + 1, ranks)
    destination_counts = 1 + np.bincount(cells, minlength=count)
    firsts = np.concatenate([[0], np.cumsum(destination_counts)]).astype(np.int32)
    return graph.adjacencylist(destinations, firsts)._cpp_object


def global_numbers(index_map: IndexMap) -> Array:
    """Return the global numbers of an index map's owned and ghost entries."""
    return np.concatenate([np.arange(*index_map.local_range, dtype=np.int64), index_map.ghosts])
