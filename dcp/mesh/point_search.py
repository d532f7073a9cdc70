"""Finding all the cells that hold each of many points, on one rank.

Cells go down a tree of the points, and are tested by their own sides. A search by boxes or by distances, as in
DOLFINx and SciPy, takes quadratic time where long thin cells lie askew, because each box then covers many cells.
"""

import numpy as np

from dcp.mesh.cell_maps import CellMaps, inverted, reference_facets
from dcp.mesh.point_tree import point_tree
from dcp.parallel import Array

_BATCH = 4096
"""Cells that go down the tree together. This bounds the memory."""
_SIDES_EVERY = 3
"""A cell's sides are tested at every third level of the tree. At the others only its box is, which is much faster."""


def cells_holding(maps: CellMaps, points: Array, skipped: Array) -> tuple[Array, Array]:
    """Return all pairs of a cell and a point inside it, as an array of cells and an array of points' rows.

    `skipped` names for each point one cell that does not count, or is -1.
    """
    pairs = [np.empty((2, 0), dtype=np.int64)]
    if len(points):
        near, (boxes, order) = _near(maps, points), point_tree(points)
        for start in range(0, len(near), _BATCH):
            batch = near[start : start + _BATCH]
            cells, leaves = _descend(maps[batch], boxes)
            found = np.array([batch[cells], order[leaves]])
            found = found[:, found[0] != skipped[found[1]]]
            pairs.append(found[:, maps[found[0]].hold(points[found[1]])])
    cells, held = np.hstack(pairs)
    return cells, held


def _near(maps: CellMaps, points: Array) -> Array:
    """Return the cells whose boxes share a bin of a grid with some point. Most other cells need no further test.

    The grid has about as many bins as there are cells. Running sums over it count the points in any block of bins.
    """
    (lower, upper), dimension = maps.boxes, points.shape[1]
    size = 1 + int(len(lower) ** (1 / dimension))
    lines = [np.sort(axis)[:: 1 + len(lower) // size] for axis in ((lower + upper) / 2).T]
    bins, first, last = (
        [np.searchsorted(line, axis) for line, axis in zip(lines, x.T, strict=True)] for x in (points, lower, upper)
    )
    sums = np.zeros([len(line) + 2 for line in lines], dtype=np.int64)
    sums[tuple(np.add(bins, 1))] = 1
    for axis in range(dimension):
        sums = sums.cumsum(axis=axis)
    counts = np.zeros(len(lower), dtype=np.int64)
    for corner in np.ndindex((2,) * dimension):  # inclusion and exclusion, over the corners of each cell's block
        counts += (-1) ** sum(corner) * sums[tuple(first[i] if low else last[i] + 1 for i, low in enumerate(corner))]
    return np.flatnonzero(counts)


def _descend(maps: CellMaps, levels: list[Array]) -> tuple[Array, Array]:
    """Return the pairs of a cell and a leaf of the tree whose point may lie in that cell.

    On the way down, a pair of a cell and a box is dropped once an axis, or the normal of one of the cell's sides,
    separates the two.
    """
    count, dimension = maps.origins.shape
    normals = reference_facets(maps.element.cell_type)[0] @ inverted(maps.at(maps.centre)[1])
    least, most = maps.spans(normals)
    # Along a direction, a box starts at the corner that is lower where the direction is positive, and upper elsewhere.
    both_ways = np.concatenate([normals, -normals], axis=1)
    starts = np.concatenate([both_ways.clip(min=0), both_ways.clip(max=0)], axis=2).swapaxes(1, 2).copy()
    ends, origins = np.hstack([most, -least]), np.tile(maps.origins, 2)
    cells, boxes = np.arange(count), np.zeros(count, dtype=np.int64)
    lower, upper = (np.ascontiguousarray(each.T) for each in maps.boxes)
    for levels_below, level in zip(range(len(levels) - 2, -1, -1), levels[1:], strict=True):
        cells, boxes = np.repeat(cells, 2), np.column_stack([2 * boxes, 2 * boxes + 1]).ravel()
        for axis in range(dimension):
            meet = (level[boxes, axis] <= upper[axis][cells]) & (level[boxes, dimension + axis] >= lower[axis][cells])
            cells, boxes = cells[meet], boxes[meet]
        if levels_below % _SIDES_EVERY == 0:
            meet = np.all(((level[boxes] - origins[cells])[:, None] @ starts[cells])[:, 0] <= ends[cells], axis=1)
            cells, boxes = cells[meet], boxes[meet]
    return cells, boxes
