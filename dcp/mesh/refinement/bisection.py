"""Bisecting marked simplices with DOLFINx, so that the children do not depend on how the ranks share the mesh."""

import basix
import numpy as np
from dolfinx.mesh import RefinementOption, refine

from dcp.mesh.arrays import MeshArrays
from dcp.mesh.distribute import can_keep_numbering, distribute, from_local_cells, global_numbers
from dcp.mesh.domain import Domain
from dcp.parallel import Array

_SKEW = 1e-7 * np.array([[0.0, 0.31, 0.17], [0.0, 0.73, 0.41], [0.0, 0.0, -0.59]])
"""A slight distortion of the coordinates, after which edges of equal length differ by their direction."""


def bisected(domain: Domain, marked: Array, halve: bool) -> tuple[Domain, Array, Array]:
    """Bisect the marked simplices, and as many more as keep the mesh conforming.

    The children stay on their parents' ranks, and have no ghosts. Only their topology is of use: their coordinates are
    straight and slightly skewed.

    Args:
        marked: A mask of the owned cells.
        halve: Split only the longest edge of each marked cell, and not all its edges.

    Returns:
        The mesh of the children, the local number of each child's parent, and each child's vertices in its parent's
        reference cell.
    """
    if not domain.affine:
        straight, curved_cells = _straightened(domain)
        fine, parents, reference = bisected(straight, marked[curved_cells], halve)
        return fine, curved_cells[parents], reference
    mesh = domain.mesh
    dimension = domain.dimension
    # DOLFINx splits a triangle's longest edge first, and breaks ties by vertex number, which depends on the
    # partition. A slight skew of the coordinates breaks them by direction instead.
    exact = mesh.geometry.x.copy()
    skew = np.eye(dimension) + _SKEW[:dimension, :dimension]
    mesh.geometry.x[:, :dimension] = (domain.points - domain.extent[0]) @ skew
    try:
        edges = _edges_of(domain, np.flatnonzero(marked), longest=halve)
        fine_mesh, parents, _ = refine(mesh, np.unique(edges).astype(np.int32), None, RefinementOption.parent_cell)
        fine = Domain(domain.comm, fine_mesh, None, domain.regions)
        order = fine_mesh.topology.original_cell_index[: fine.owned_cells]
        parents = parents[order - fine_mesh.topology.index_map(dimension).local_range[0]]
        parent_corners = domain.corners(parents)
        child_corners = fine.corners()
    finally:
        mesh.geometry.x[:] = exact
    origins = parent_corners[:, :1]
    spans = parent_corners[:, 1:] - origins
    # A child's vertex is a vertex of its parent or the middle of an edge, so its coordinates are multiples of 1/2.
    reference = np.round(2 * (child_corners - origins) @ np.linalg.inv(spans)) / 2
    return fine, parents, reference


def _straightened(domain: Domain) -> tuple[Domain, Array]:
    """Return the straight cells between a curved mesh's vertices, and for each owned one the curved cell's number."""
    vertex_map = domain.mesh.topology.index_map(0)
    cell_map = domain.mesh.topology.index_map(domain.dimension)
    cells = domain.cell_entities(0)
    points = np.empty((vertex_map.size_local + vertex_map.num_ghosts, domain.dimension))
    points[cells] = domain.corners()
    if can_keep_numbering():
        mesh = from_local_cells(domain.cell_type.name, points, cells, vertex_map, cell_map)
    else:
        owned_cells = global_numbers(vertex_map)[cells[: domain.owned_cells]]
        arrays = MeshArrays(domain.cell_type.name, 1, points[: vertex_map.size_local], owned_cells)
        mesh, _ = distribute(domain.comm, arrays, repartition=False)
    curved_cells = mesh.topology.original_cell_index[: domain.owned_cells] - cell_map.local_range[0]
    return Domain(domain.comm, mesh, None, domain.regions), curved_cells


def _edges_of(domain: Domain, cells: Array, longest: bool) -> Array:
    """Return all edges of these simplices, or each one's longest."""
    if domain.dimension == 1:
        return cells
    ends = np.array(basix.topology(domain.cell_type)[1])
    edges = domain.cell_entities(1)[cells]
    if not longest:
        return edges
    lengths = np.linalg.norm(np.diff(domain.corners(cells)[:, ends], axis=2), axis=(2, 3))
    return edges[np.arange(len(cells)), lengths.argmax(axis=1)]
