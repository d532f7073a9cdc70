"""The built-in shapes. Each rank makes its own slab of cells, so none ever holds the whole mesh.

A shape is a regular grid of "boxes" (intervals, rectangles or bricks), each cut into simplices by the same pattern.
"""

import math
from collections.abc import Callable

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dcp.mesh.arrays import MeshArrays
from dcp.mesh.distribute import can_keep_numbering, distribute, from_local_cells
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
_SLABS_UP_TO = 8
"""The most ranks for which a shape is cut into slabs. With more, they have too much surface, and a partitioner pays."""
_LEAST_LAYERS = 4
"""The fewest layers of cells for each rank. With fewer, whole layers would leave the ranks too uneven."""


def cell_type(table: MeshTable) -> str:
    return ("interval", "triangle", "tetrahedron")[table.dimension - 1]


def cell_count(table: MeshTable) -> int:
    """Return the number of cells, before any refinement."""
    boxes = math.prod(_grid(table))
    return (boxes * 3 // 4 if table.shape == "lshape" else boxes) * len(_pattern(table))


def is_layered(comm: Comm, table: MeshTable) -> bool:
    """Tell whether each rank gets whole layers of the grid. Then cells are numbered box by box on any ranks."""
    regular = table.shape in ("rectangle", "parallelogram", "box") and table.diagonal != "crossed"
    regular = regular and can_keep_numbering()
    return regular and comm.size <= _SLABS_UP_TO and _grid(table)[-1] >= _LEAST_LAYERS * comm.size


def nearby_cells(fine: MeshTable, coarse: MeshTable, cells: Array) -> Array:
    """Return for each of a layered shape's cells one of the coarser grid, in the box that holds it.

    Both are global numbers. The coarse cell has the same place in its box's pattern, so it need not hold the fine one.
    """
    boxes, simplices = np.divmod(cells, len(_pattern(fine)))
    steps = zip(np.unravel_index(boxes, _grid(fine), order="F"), _grid(fine), _grid(coarse), strict=True)
    boxes = np.ravel_multi_index([step * few // many for step, many, few in steps], _grid(coarse), order="F")
    return boxes * len(_pattern(fine)) + simplices


def boxes_at(table: MeshTable, points: Array) -> Array:
    """Return the number of the grid's box that holds each point. They must not lie on its lines."""
    lower, upper = map(np.array, table.corners)
    steps = (points @ np.linalg.inv(_shear(table)).T - lower) / (upper - lower) * _grid(table)
    return np.ravel_multi_index(tuple(steps.astype(np.int64).T), _grid(table), order="F")


def shape_mesh(comm: Comm, table: MeshTable) -> Mesh:
    """Return the distributed mesh of a built-in shape, before any refinement."""
    if is_layered(comm, table):
        return _layered_mesh(comm, table)
    boxes = share(comm, cell_count(table) // len(_pattern(table)))
    corners = math.prod(n + 1 for n in _grid(table))
    centres = math.prod(_grid(table)) if table.diagonal == "crossed" else 0
    points = _points(table, share(comm, corners + centres))
    arrays = MeshArrays(cell_type(table), 1, points, _cells(table, boxes))
    return distribute(comm, arrays, repartition=comm.size > _SLABS_UP_TO)[0]


def _layered_mesh(comm: Comm, table: MeshTable) -> Mesh:
    """Return the mesh in which each rank owns whole layers of the grid, along its last axis.

    The owner of every vertex and cell then follows from its number, so no partitioner is needed.
    """
    *across, layers = _grid(table)
    boxes, nodes = math.prod(across), math.prod(n + 1 for n in across)
    cells_per_layer, mine = boxes * len(_pattern(table)), share(comm, layers)
    # A rank owns the vertices at the bottom of its layers, and the last rank also those at the top.
    first, last = mine.start * nodes, (mine.stop + (mine.stop == layers)) * nodes
    cells, ghost_numbers = [_cells(table, range(mine.start * boxes, mine.stop * boxes))], [np.empty(0, dtype=np.int64)]
    # The ghost cells are those of the layers below and above that have a facet on the interface.
    for layer, interface in ((mine.start - 1, mine.start), (mine.stop, mine.stop)):
        if 0 <= layer < layers:
            beside = _cells(table, range(layer * boxes, (layer + 1) * boxes))
            touching = np.flatnonzero(np.sum(beside // nodes == interface, axis=1) == table.dimension)
            cells.append(beside[touching])
            ghost_numbers.append(layer * cells_per_layer + touching)
    vertices = np.concatenate(cells)  # these global numbers become local ones, with the ghosts last
    foreign = (vertices < first) | (vertices >= last)
    ghosts, places = np.unique(vertices[foreign], return_inverse=True)
    vertices -= first
    vertices[foreign] = last - first + places

    def index_map(owned: int, numbers: Array, per_layer: int) -> IndexMap:
        starts = [layers * rank // comm.size for rank in range(comm.size)]
        owners = np.searchsorted(starts, numbers // per_layer, side="right") - 1
        return IndexMap(comm, owned, numbers, owners.astype(np.int32), 1)

    points = np.vstack([_points(table, range(first, last)), _points(table, ghosts)])
    cell_map = index_map(len(cells[0]), np.concatenate(ghost_numbers), cells_per_layer)
    return from_local_cells(cell_type(table), points, vertices, index_map(last - first, ghosts, nodes), cell_map)


def _cells(table: MeshTable, numbers: range) -> Array:
    """Return the simplices of these boxes of the grid."""
    grid, boxes = _grid(table), np.arange(numbers.start, numbers.stop)
    nodes = tuple(n + 1 for n in grid)
    if table.shape == "lshape":  # the rows below y = 0 are half as long
        half, short = grid[0] // 2, grid[0] * grid[1] // 4
        boxes = np.where(boxes < short, boxes // half * grid[0] + boxes % half, boxes + short)
    origins = np.ravel_multi_index(np.unravel_index(boxes, grid, order="F"), nodes, order="F")
    unit = np.unravel_index(np.arange(2**table.dimension), (2,) * table.dimension, order="F")
    corners = origins[:, None] + np.ravel_multi_index(unit, nodes, order="F")
    if table.diagonal == "crossed":
        corners = np.column_stack([corners, math.prod(nodes) + boxes])
    return np.take(corners, _pattern(table), axis=1).reshape(-1, table.dimension + 1)


def _points(table: MeshTable, numbers: range | Array) -> Array:
    """Return the coordinates of these nodes, whose numbers must ascend. Centres of boxes are numbered last."""
    grid = _grid(table)
    nodes = tuple(n + 1 for n in grid)
    wanted = np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers
    vertices, centres = np.split(wanted, [np.searchsorted(wanted, math.prod(nodes))])
    steps = np.vstack(
        [
            np.column_stack(np.unravel_index(vertices, nodes, order="F")),
            np.column_stack(np.unravel_index(centres - math.prod(nodes), grid, order="F")) + 0.5,
        ]
    )
    lower, upper = map(np.array, table.corners)
    return (lower + (upper - lower) * (steps / grid)) @ _shear(table).T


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
        found["notch"] = lambda points: (side(0, 0)(points) & ~side(1, 1)(points)) | side(1, 0)(points)
    return found


def _grid(table: MeshTable) -> tuple[int, ...]:
    """Return the number of boxes along each axis. An L-shape's grid includes the quarter that is left out."""
    counts = table.n * (table.dimension // len(table.n))
    return tuple(2 * n for n in counts) if table.shape == "lshape" else counts


def _pattern(table: MeshTable) -> list[list[int]]:
    """Return the simplices of one box, as lists of its corners."""
    return _SIMPLICES[table.diagonal if table.dimension == 2 else str(table.shape)]


def _shear(table: MeshTable) -> Array:
    """Return the matrix that maps the unit square onto a parallelogram, and the identity for other shapes."""
    if table.angle is None:
        return np.eye(table.dimension)
    return np.array([[1, math.cos(table.angle)], [0, math.sin(table.angle)]])
