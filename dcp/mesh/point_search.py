"""Finding all the cells that hold each of many points, on one rank.

Cells go down a tree of the points, and are tested by their own sides. A tree of the cells' bounding boxes, such as
DOLFINx's, takes quadratic time where long thin cells lie askew, because each box then covers many cells.
"""

import numpy as np
from scipy.spatial import KDTree

from dcp.mesh.cell_maps import CellMaps, inverted, reference_facets
from dcp.parallel import Array

_BATCH = 4096
"""Cells that go down the tree together. This bounds the memory."""


def bounding_boxes(maps: CellMaps) -> tuple[Array, Array]:
    """Return the lower and the upper corners of boxes that contain the cells."""
    lower, upper = maps.spans(np.eye(maps.origins.shape[1]))
    return maps.origins + lower, maps.origins + upper


def cells_holding(maps: CellMaps, points: Array, skipped: Array) -> tuple[Array, Array]:
    """Return the pairs of a cell and a point inside it, as two arrays. `skipped` is a cell for each point, or -1."""
    pairs = [np.empty((2, 0), dtype=np.int64)]
    if len(points):
        near, (boxes, order) = _near(maps, points), _tree(points)
        for start in range(0, len(near), _BATCH):
            batch = near[start : start + _BATCH]
            cells, leaves = _descend(maps[batch], boxes)
            found = np.array([batch[cells], order[leaves]])
            found = found[:, found[0] != skipped[found[1]]]
            pairs.append(found[:, maps[found[0]].hold(points[found[1]])])
    cells, held = np.hstack(pairs)
    return cells, held


def _near(maps: CellMaps, points: Array) -> Array:
    """Return the cells whose boxes may contain a point. A query has one reach, so cells are grouped by their size."""
    lower, upper = bounding_boxes(maps)
    centres, radii = (lower + upper) / 2, (upper - lower).max(axis=1) / 2
    tree, octaves, near = KDTree(points), np.frexp(radii)[1], np.zeros(len(radii), dtype=bool)
    for octave in np.unique(octaves):
        group = np.flatnonzero(octaves == octave)
        distances = tree.query(centres[group], p=np.inf, distance_upper_bound=radii[group].max())[0]
        near[group] = distances <= radii[group]
    return np.flatnonzero(near)


def _tree(points: Array) -> tuple[list[Array], Array]:
    """Return the levels of a k-d tree, and the point in each leaf. Some points are in two leaves, to fill the tree.

    A level has a row for each box: its lower corner, then its upper one. The halves of box i are 2i and 2i + 1.
    """
    levels, order = [], (np.arange(1 << (len(points) - 1).bit_length()) % len(points))[None]
    while True:
        members = points.T[:, order]
        lower, upper = members.min(axis=2).T, members.max(axis=2).T
        levels.append(np.hstack([lower, upper]))
        if (half := order.shape[1] // 2) == 0:
            return levels, order[:, 0]
        along_widest = members[(upper - lower).argmax(axis=1), np.arange(len(order))]
        order = np.take_along_axis(order, np.argpartition(along_widest, half, axis=1), axis=1).reshape(-1, half)


def _descend(maps: CellMaps, levels: list[Array]) -> tuple[Array, Array]:
    """Return the pairs of a cell and a leaf that neither an axis nor the normal of one of the cell's sides separates."""
    count, dimension = maps.origins.shape
    normals = reference_facets(maps.element.cell_type)[0] @ inverted(maps.at(maps.centre)[1])
    directions = np.concatenate([np.tile(np.eye(dimension), (count, 1, 1)), normals], axis=1)
    least, most = maps.spans(directions)
    # Along a direction, a box starts at the corner that is lower where the direction is positive, and upper elsewhere.
    both_ways = np.concatenate([directions, -directions], axis=1)
    starts = np.concatenate([both_ways.clip(min=0), both_ways.clip(max=0)], axis=2).swapaxes(1, 2).copy()
    ends, origins = np.hstack([most, -least]), np.tile(maps.origins, 2)
    cells, boxes = np.arange(count), np.zeros(count, dtype=np.int64)
    for level in levels[1:]:
        halves = level.reshape(-1, 2, 2 * dimension)[boxes] - origins[cells, None]
        pair, half = np.nonzero(np.all(halves @ starts[cells] <= ends[cells, None], axis=2))
        cells, boxes = cells[pair], 2 * boxes[pair] + half
    return cells, boxes
