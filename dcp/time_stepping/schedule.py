"""Where the controls' values at each time are in the vector of all their unknowns."""

from collections.abc import Sequence

import numpy as np

from dcp.parallel import Array
from dcp.time_stepping.time_grid import TimeGrid


class Schedule:
    """The controls follow one another. One that varies has its unknowns node by node, and any other has them once.

    Args:
        sizes: Each control's unknowns on this rank, at one time.
        varies: Whether each changes with time.
        initial: Whether each is an initial value.
    """

    def __init__(self, grid: TimeGrid, sizes: Sequence[int], varies: Sequence[bool], initial: Sequence[bool]) -> None:
        self.grid = grid
        self.copies = [grid.count if each else 1 for each in varies]
        self.durations = [1.0 if once else grid.end / n for n, once in zip(self.copies, initial, strict=True)]
        """The weight of each copy in an integral over time. An initial value is not integrated."""
        self.shares = [(1.0 if once else grid.end) / grid.count for once in initial]
        """The same weight for each node, where a copy's share is added up over its nodes."""
        self.sizes = [size * copies for size, copies in zip(sizes, self.copies, strict=True)]
        self.size = sum(self.sizes)
        starts = np.cumsum(self.sizes) - self.sizes
        self._first = np.concatenate([start + np.arange(size) for start, size in zip(starts, sizes, strict=True)])
        self._stride = np.repeat(np.multiply(sizes, varies), sizes)
        self._initial = np.repeat(initial, sizes)

    def places(self, node: int) -> Array:
        """Return the places of all controls' unknowns at one node, in the order of a steady problem."""
        return self._first + node * self._stride

    def strengths(self, node: int) -> Array:
        """Return the factors with which those act at the node."""
        return np.where(self._initial, self.grid.impulse(node), 1.0)

    def split(self, u: Array) -> list[Array]:
        """Return a view of each control's share, with a row for each copy."""
        shares = np.split(u, np.cumsum(self.sizes)[:-1])
        return [share.reshape(n, len(share) // n) for share, n in zip(shares, self.copies, strict=True)]

    def spread(self, values: Array) -> Array:
        """Return the vector that has these values at every node. If all are equal, it is a view of one number."""
        if len(values) and (values == values[0]).all():
            return np.broadcast_to(values[0], self.size)
        result = np.empty(self.size, dtype=values.dtype)
        for node in range(self.grid.count if max(self.copies) > 1 else 1):
            result[self.places(node)] = values
        return result

    def integrated(self, values: Array) -> Array:
        """Return a vector with each entry multiplied by the duration that it stands for."""
        return values * np.repeat(self.durations, self.sizes)
