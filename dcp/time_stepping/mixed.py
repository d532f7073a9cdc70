"""A term of the cost in both the state and the controls, over all nodes in time."""

from collections.abc import Sequence

import numpy as np

from dcp.model.curvature import MixedTerm
from dcp.parallel import Array
from dcp.time_stepping.schedule import Schedule


class MixedOverTime(MixedTerm):
    """The integral over time of each node's mixed term.

    Args:
        at_nodes: The term at each node, in its state and the controls as they act there. None stands for 0.
        size: How many unknowns the state has on this rank, at one node.
    """

    def __init__(self, schedule: Schedule, at_nodes: Sequence[MixedTerm | None], size: int) -> None:
        self._schedule = schedule
        self._grid = schedule.grid
        self._at_nodes = at_nodes
        self._size = size

    def by_state(self, u: Array) -> Array:
        loads = np.zeros((self._grid.count, self._size))
        for node, term in enumerate(self._at_nodes):
            if term is not None:
                loads[node] = term.by_state(self._schedule.controls_at(u, node))
        return self._grid.weigh(loads)

    def by_controls(self, y: Array, u: Array) -> Array:
        gradient = np.zeros(len(u))
        for node, (term, state) in enumerate(zip(self._at_nodes, self._grid.rows(y), strict=True)):
            if term is not None:
                by_controls = term.by_controls(state, self._schedule.controls_at(u, node))
                self._schedule.add_gradient(gradient, node, self._grid.weights[node] * by_controls)
        return gradient


class MixedAtTheEnd(MixedTerm):
    """A mixed term in the state at the end, and in the controls at the last node."""

    def __init__(self, schedule: Schedule, term: MixedTerm) -> None:
        self._schedule = schedule
        self._grid = schedule.grid
        self._term = term
        self._last = self._grid.count - 1

    def by_state(self, u: Array) -> Array:
        shares = [self._grid.final_share(node) for node in range(self._grid.count)]
        return np.outer(shares, self._term.by_state(self._schedule.controls_at(u, self._last))).ravel()

    def by_controls(self, y: Array, u: Array) -> Array:
        gradient = np.zeros(len(u))
        end = self._grid.final(self._grid.rows(y))
        by_controls = self._term.by_controls(end, self._schedule.controls_at(u, self._last))
        self._schedule.add_gradient(gradient, self._last, by_controls)
        return gradient
