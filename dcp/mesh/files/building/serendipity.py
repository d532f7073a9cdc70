"""Turning 8-node quadrilaterals and 20-node hexahedra into the 9-node and 27-node cells of the same shape.

A serendipity cell's map is a polynomial of degree 2 in each direction, so a Lagrange cell of degree 2 has that very map
if its further nodes lie where the serendipity map puts them. On a face, the map depends on that face's nodes alone.
Neighbours therefore agree on the centre of their common face.
"""

import numpy as np

from dcp.mesh.files.common.rows import vertex_set_keys
from dcp.mesh.files.contents import Integers, Reals
from dcp.mesh.files.kinds import Kind

_VERTEX_WEIGHT = -1 / 4
"""The value of a vertex's shape function at the centre, in a quadrilateral and in a hexahedron alike."""
_EDGE_WEIGHTS = {8: 1 / 2, 20: 1 / 4}
"""The value of an edge node's shape function at the centre, by the cell's count of nodes."""


def with_centre_nodes(kind: Kind, points: Reals, cells: Integers) -> tuple[Reals, Integers]:
    """Return the points and the cells of a serendipity mesh, with a node added in each face and in each cell.

    Args:
        points: They keep their rows, and the added nodes follow them.
        cells: One row of nodes for each cell, in Basix's order.
    """
    columns = [cells]
    if kind.dimension == 3:
        faces = cells[:, kind.facet_nodes].reshape(-1, 8)
        keys = vertex_set_keys(faces[:, 4:])
        _, first, face_numbers = np.unique(keys, return_index=True, return_inverse=True)
        columns.append(len(points) + face_numbers.reshape(len(cells), -1))
        points = np.concatenate([points, _centres(points, faces[first], vertex_count=4)])
    columns.append(len(points) + np.arange(len(cells))[:, None])
    points = np.concatenate([points, _centres(points, cells, kind.vertex_count)])
    return points, np.hstack(columns)


def _centres(points: Reals, cells: Integers, vertex_count: int) -> Reals:
    """Return the image of the reference cell's centre in each of some serendipity cells or faces.

    Args:
        cells: The rows of `points` that are each one's nodes: its vertices first, and then the nodes on its edges.
        vertex_count: How many of those nodes are vertices.
    """
    edge_weight = _EDGE_WEIGHTS[cells.shape[1]]
    origin = points[cells[:, 0]]  # differences keep their digits in a mesh that is far from 0
    offset = np.zeros_like(origin)
    for column, nodes in enumerate(cells.T):
        weight = _VERTEX_WEIGHT if column < vertex_count else edge_weight
        offset += weight * (points[nodes] - origin)
    return origin + offset
