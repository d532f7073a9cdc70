"""Finding all the cells that hold each of many points, on one rank.

Cells go down a tree of the points, and are tested by their own sides. A search by boxes or by distances, as in
DOLFINx and SciPy, takes quadratic time where long thin cells lie askew, because each box then covers many cells.
"""

import numpy as np

from dcp.mesh.cell_maps import CellMaps, invert_jacobians, reference_facets
from dcp.mesh.locating.inverse_maps import strictly_inside
from dcp.mesh.locating.point_tree import PointTree, SideTest
from dcp.parallel import Array

_BATCH = 4096
"""Cells that go down the tree together. This bounds the memory."""


def cells_holding(maps: CellMaps, points: Array, skipped: Array) -> tuple[Array, Array]:
    """Return all pairs of a cell and a point inside it, as an array of cells and an array of rows of `points`.

    Args:
        maps: The cells to search.
        skipped: For each point, one cell that does not count, or -1.
    """
    pairs = [np.empty((2, 0), dtype=np.int64)]
    if len(points):
        near = _cells_near(maps, points)
        tree = PointTree(points)
        for start in range(0, len(near), _BATCH):
            batch = near[start : start + _BATCH]
            batch_maps = maps[batch]
            batch_cells, rows = tree.candidates(*batch_maps.boxes, _side_test(batch_maps))
            cells = batch[batch_cells]
            candidates = np.array([cells, rows])[:, cells != skipped[rows]]
            cells, rows = candidates
            pairs.append(candidates[:, strictly_inside(maps[cells], points[rows])])
    cells, rows = np.hstack(pairs)
    return cells, rows


def _cells_near(maps: CellMaps, points: Array) -> Array:
    """Return the cells whose boxes share a bin of a grid with some point. Most other cells need no further test.

    The grid has about as many bins as there are cells. Running sums over it count the points in any block of bins.
    """
    lower, upper = maps.boxes
    cell_count = len(lower)
    dimension = points.shape[1]
    bins_per_axis = 1 + int(cell_count ** (1 / dimension))
    stride = 1 + cell_count // bins_per_axis
    grid_lines = [np.sort(centres)[::stride] for centres in ((lower + upper) / 2).T]

    def bins_of(positions: Array) -> list[Array]:
        return [np.searchsorted(lines, x) for lines, x in zip(grid_lines, positions.T, strict=True)]

    sums = np.zeros([len(lines) + 2 for lines in grid_lines], dtype=np.int64)
    sums[tuple(np.add(bins_of(points), 1))] = 1
    for axis in range(dimension):
        sums = sums.cumsum(axis=axis)

    first = bins_of(lower)
    last = bins_of(upper)
    counts = np.zeros(cell_count, dtype=np.int64)
    for corner in np.ndindex((2,) * dimension):  # inclusion and exclusion, over the corners of each cell's block
        index = tuple(first[axis] if is_low else last[axis] + 1 for axis, is_low in enumerate(corner))
        counts += (-1) ** sum(corner) * sums[index]
    return np.flatnonzero(counts)


def _side_test(maps: CellMaps) -> SideTest:
    """Return the test that drops a pair of a cell and a box if the normal of one of the cell's sides separates them."""
    reference_normals, _ = reference_facets(maps.element.cell_type)
    _, jacobians = maps.at(maps.centre)
    normals = reference_normals @ invert_jacobians(jacobians)
    least, most = maps.spans(normals)
    directions = np.concatenate([normals, -normals], axis=1)
    cell_ends = np.hstack([most, -least])
    # Along a direction, a box starts at the corner that is lower where the direction is positive, and upper elsewhere.
    to_box_starts = np.concatenate([directions.clip(min=0), directions.clip(max=0)], axis=2).swapaxes(1, 2).copy()
    origins = np.tile(maps.origins, 2)

    def may_meet(cells: Array, boxes: Array) -> Array:
        box_starts = ((boxes - origins[cells])[:, None] @ to_box_starts[cells])[:, 0]
        return np.all(box_starts <= cell_ends[cells], axis=1)

    return may_meet
