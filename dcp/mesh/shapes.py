"""The built-in shapes. Each rank makes its own slab of cells, so none ever holds the whole mesh."""

import math
from collections.abc import Callable

import numpy as np

from dcp.mesh.arrays import MeshArrays
from dcp.parallel import Array, Comm, share
from dcp.problem.schema import MeshTable

type Predicate = Callable[[Array], Array]  # from points, one a row, to flags

# A grid cell's corners are numbered with x running fastest; corner 4 of a crossed square is its centre.
_SIMPLICES = {
    "interval": [[0, 1]],
    "right": [[0, 1, 3], [0, 2, 3]],
    "left": [[0, 1, 2], [1, 2, 3]],
    "crossed": [[0, 1, 4], [0, 2, 4], [1, 3, 4], [2, 3, 4]],
    "box": [[0, 1, 3, 7], [0, 1, 5, 7], [0, 2, 3, 7], [0, 2, 6, 7], [0, 4, 5, 7], [0, 4, 6, 7]],
}
_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def cell_type(table: MeshTable) -> str:
    return ("interval", "triangle", "tetrahedron")[table.dimension - 1]


def cell_count(table: MeshTable) -> int:
    """Return the number of cells, before any refinement."""
    boxes = math.prod(_grid(table))
    return (boxes * 3 // 4 if table.shape == "lshape" else boxes) * len(_pattern(table))


def shape_arrays(comm: Comm, table: MeshTable) -> MeshArrays:
    """Return this rank's share of the shape."""
    grid = _grid(table)
    nodes = tuple(n + 1 for n in grid)
    crossed = table.diagonal == "crossed"
    mine = share(comm, cell_count(table) // len(_pattern(table)))
    boxes = np.arange(mine.start, mine.stop)
    if table.shape == "lshape":  # the rows below y = 0 are half as long
        half, short = grid[0] // 2, grid[0] * grid[1] // 4
        boxes = np.where(boxes < short, boxes // half * grid[0] + boxes % half, boxes + short)
    origins = np.ravel_multi_index(np.unravel_index(boxes, grid, order="F"), nodes, order="F")
    unit = np.unravel_index(np.arange(2**table.dimension), (2,) * table.dimension, order="F")
    corners = origins[:, None] + np.ravel_multi_index(unit, nodes, order="F")
    if crossed:
        corners = np.column_stack([corners, math.prod(nodes) + boxes])
    cells = corners[:, _pattern(table)].reshape(-1, table.dimension + 1)

    mine = share(comm, math.prod(nodes) + crossed * math.prod(grid))
    numbers = np.arange(mine.start, mine.stop)
    vertices, centres = numbers[numbers < math.prod(nodes)], numbers[numbers >= math.prod(nodes)] - math.prod(nodes)
    steps = np.vstack(
        [
            np.column_stack(np.unravel_index(vertices, nodes, order="F")),
            np.column_stack(np.unravel_index(centres, grid, order="F")) + 0.5,
        ]
    )
    lower, upper = map(np.array, table.corners)
    points = lower + (upper - lower) * (steps / grid)
    return MeshArrays(cell_type(table), 1, points @ _shear(table).T, cells)


def sides(table: MeshTable) -> dict[str, Predicate]:
    """Return the named sides, as tests of a boundary facet's midpoint."""
    lower, upper = map(np.array, table.corners)
    unshear = np.linalg.inv(_shear(table))

    def side(axis: int, position: float) -> Predicate:
        tolerance = 1e-13 * np.abs(unshear[axis]).sum() * max(abs(lower[axis]), abs(upper[axis]))
        return lambda points: np.abs(points @ unshear[axis] - position) <= tolerance

    found = {
        name: side(axis, end[axis])
        for axis in range(table.dimension)
        for name, end in zip(_SIDES[axis], (lower, upper), strict=True)
    }
    if table.shape == "lshape":
        found["notch"] = lambda points: side(0, 0)(points) & ~side(1, 1)(points) | side(1, 0)(points)
    return found


def _grid(table: MeshTable) -> tuple[int, ...]:
    counts = table.n * (table.dimension // len(table.n))
    return tuple(2 * n for n in counts) if table.shape == "lshape" else counts


def _pattern(table: MeshTable) -> list[list[int]]:
    return _SIMPLICES[table.diagonal if table.dimension == 2 else str(table.shape)]


def _shear(table: MeshTable) -> Array:
    if table.angle is None:
        return np.eye(table.dimension)
    return np.array([[1, math.cos(table.angle)], [0, math.sin(table.angle)]])
