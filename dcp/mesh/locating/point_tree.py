"""A k-d tree of points as plain arrays, so that many cells can go down it together. It needs only NumPy."""

from collections.abc import Callable

import numpy as np

from dcp.parallel import Array

_SIDES_EVERY = 3
"""A cell's sides are tested at every third level of the tree. At the others only its box is, which is much faster."""

type SideTest = Callable[[Array, Array], Array]
"""Takes cells' numbers, and a box for each as a row of its lower and then its upper corner. Tells which may meet."""


class PointTree:
    """A balanced k-d tree with one point in each leaf.

    Args:
        points: One point a row, and at least one. Some are repeated to fill the tree, but are found only once.
    """

    def __init__(self, points: Array) -> None:
        self._count = len(points)
        self._levels: list[Array] = []
        """A row for each box: its lower corner, then its upper one. The halves of box i are 2i and 2i + 1."""
        leaves = 1 << (len(points) - 1).bit_length()  # the next power of two
        order = np.arange(leaves)[None]  # a row of points for each box; the numbers of the repeated ones wrap around
        while True:
            members = points.T[:, order % len(points)]
            lower = members.min(axis=2).T
            upper = members.max(axis=2).T
            self._levels.append(np.hstack([lower, upper]))
            half = order.shape[1] // 2
            if half == 0:
                break
            widest_axis = (upper - lower).argmax(axis=1)
            along_widest = members[widest_axis, np.arange(len(order))]
            order = np.take_along_axis(order, np.argpartition(along_widest, half, axis=1), axis=1).reshape(-1, half)
        self._leaf_points = order[:, 0]

    def candidates(self, lower: Array, upper: Array, side_test: SideTest | None = None) -> tuple[Array, Array]:
        """Return the pairs of a cell and a point in its box, as an array of cells, ascending, and one of points.

        Args:
            lower: The lower corner of each cell's box.
            upper: The upper corner of each cell's box.
            side_test: Drops further pairs on the way down. A thin cell that lies askew fills little of its box.
        """
        count, dimension = lower.shape
        lower = np.ascontiguousarray(lower.T)
        upper = np.ascontiguousarray(upper.T)
        cells: Array = np.arange(count)
        boxes: Array = np.zeros(count, dtype=np.int64)
        for depth, level in enumerate(self._levels):
            if depth:
                cells = np.repeat(cells, 2)
                boxes = np.column_stack([2 * boxes, 2 * boxes + 1]).ravel()
            for axis in range(dimension):
                meet = level[boxes, axis] <= upper[axis][cells]
                meet &= level[boxes, dimension + axis] >= lower[axis][cells]
                cells = cells[meet]
                boxes = boxes[meet]
            levels_below = len(self._levels) - 1 - depth
            if side_test is not None and levels_below % _SIDES_EVERY == 0:
                meet = side_test(cells, level[boxes])
                cells = cells[meet]
                boxes = boxes[meet]
        numbers = self._leaf_points[boxes]
        original = numbers < self._count
        return cells[original], numbers[original]
