"""Where the controls' values at each time are in the vector of all their unknowns."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dcp.parallel import Array
from dcp.time_stepping.time_grid import Nodes


class Schedule:
    """The layout of the controls' vector u in time.

    The controls follow one another. One that varies has a copy of its unknowns for each node, and any other a single
    copy.

    Args:
        sizes: Each control's unknowns on this rank, at one time.
        varies: Whether each changes with time.
        initial: Whether each is an initial value.
    """

    def __init__(self, grid: Nodes, sizes: Sequence[int], varies: Sequence[bool], initial: Sequence[bool]) -> None:
        self.grid = grid
        self.varies = list(varies)
        self.copies = [grid.count if each else 1 for each in varies]
        self.has_copies = max(self.copies) > 1
        at_once = np.full(grid.count, 1 / grid.count)  # an initial value is not integrated over time
        self.shares = np.array([at_once if each else grid.weights for each in initial]).reshape(-1, grid.count)
        """The weights in an integral over time, with a row for each control and a column for each node."""
        spans = [np.array([1.0 if each else grid.end]) for each in initial]
        self.durations = [grid.weights if copies > 1 else span for span, copies in zip(spans, self.copies, strict=True)]
        """For each control, the weight of each of its copies in an integral over time."""
        self.sizes = [size * copies for size, copies in zip(sizes, self.copies, strict=True)]
        """Each control's unknowns on this rank, with all its copies."""
        self.size = sum(self.sizes)
        self._sizes_of_one_copy = list(sizes)
        self._initial = list(initial)

    @cached_property
    def _first_places(self) -> Array:
        starts = np.cumsum(self.sizes) - self.sizes
        pairs = zip(starts, self._sizes_of_one_copy, strict=True)
        return np.concatenate([start + np.arange(size) for start, size in pairs])

    @cached_property
    def _strides(self) -> Array:
        return np.repeat(np.multiply(self._sizes_of_one_copy, self.varies), self._sizes_of_one_copy)

    @cached_property
    def strengths_by_control(self) -> list[Array]:
        """For each control, the factor with which it acts at each node. It is 1, but for an initial value."""
        impulses = np.array([self.grid.impulse(node) for node in range(self.grid.count)])
        return [impulses if is_initial else np.ones(self.grid.count) for is_initial in self._initial]

    def places(self, node: int) -> Array | slice:
        """Return the places of all controls' unknowns at one node, in the order of a steady problem."""
        if not self.has_copies:
            return slice(None)
        return self._first_places + node * self._strides

    def strengths(self, node: int) -> Array | float:
        """Return the factors with which the unknowns at a node act. They are 1, but for an initial value."""
        if not any(self._initial):
            return 1.0
        by_control = [self.grid.impulse(node) if each else 1.0 for each in self._initial]
        return np.repeat(by_control, self._sizes_of_one_copy)

    def controls_at(self, u: Array, node: int) -> Array:
        """Return the controls as they act at one node, in the order of a steady problem."""
        return self.strengths(node) * u[self.places(node)]

    def split(self, u: Array) -> list[Array]:
        """Return a view of each control's unknowns, with a row for each copy."""
        shares = np.split(u, np.cumsum(self.sizes)[:-1])
        return [share.reshape(n, len(share) // n) for share, n in zip(shares, self.copies, strict=True)]

    def spread(self, values: Array) -> Array:
        """Return the vector that has the same values at every node. It may be a view of them, or of one number.

        Args:
            values: One for each of the controls' unknowns at one node, in the order of a steady problem.
        """
        if not self.has_copies:
            return values
        if len(values) and (values == values[0]).all():
            return np.broadcast_to(values[0], self.size)
        result = np.empty(self.size, dtype=values.dtype)
        for node in range(self.grid.count):
            result[self.places(node)] = values
        return result

    def integrated(self, values: Array) -> Array:
        """Return a vector with each entry multiplied by the duration that it stands for."""
        result = np.array(values, dtype=float)
        for copies, durations in zip(self.split(result), self.durations, strict=True):
            copies *= durations[:, None]
        return result
