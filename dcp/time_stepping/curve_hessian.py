"""The whole reduced Hessian of a few power curves, from a few sweeps.

Where no matrix changes with time, a pulse in a later step causes the trajectory of a pulse in the first, delayed. So
the products of all pulses' trajectories follow from those of the first step's. One control's are held at a time.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dcp.linalg.matrices import times
from dcp.parallel import Array, totals
from dcp.time_stepping.sweeps import Packed, Sweeps

_MOST_UNKNOWNS = 4_000
_STEPS_AT_ONCE = 8
"""So many steps' states are multiplied in one go."""


class CurveHessian:
    """`Sweeps.hessian` for so many controls that are constant in space.

    The matrix is made as soon as products have taken as many sweeps as that will, so it never costs more than double.
    """

    def __init__(self, sweeps: Sweeps, count: int) -> None:
        self.sweeps, self.count, grid = sweeps, count, sweeps.schedule.grid
        alike = all(one is other for stage in sweeps.stages for one, other in zip(stage, sweeps.stages[0], strict=True))
        possible = alike and count * grid.count <= _MOST_UNKNOWNS
        self._price = grid.per_step * count * (count + 1) / 2 if possible else np.inf
        self._spent = 0
        self._matrix: Array | None = None

    def expect(self, sweeps: int) -> None:
        """Count sweeps that products are going to take, so that the matrix is made at once if it will pay."""
        self._spent += sweeps * (sweeps >= self._price)

    def __call__(self, u: Array) -> Array:
        self._spent += 2
        if self._spent < self._price:
            return self.sweeps.hessian(u)
        if self._matrix is None:
            self._matrix = _in_unknowns(self.sweeps, _of_pulses(self.sweeps, self.count))
        return self._matrix @ u


def _pulse(sweeps: Sweeps, control: int, node: int) -> Iterator[Array]:
    """Yield the states for a control that is 1 at one node. Rank 0 has the controls' unknowns."""
    B = sweeps.stages[0].B
    load = times(B, 1.0 * (np.arange(B.getLocalSize()[1]) == control))
    loads = [Packed(0 * load)] * len(sweeps.stages)
    loads[node] = Packed(load)
    return sweeps.forward(np.zeros(sweeps.schedule.size), loads)


def _of_pulses(sweeps: Sweeps, count: int) -> Array:
    """Return the Hessian for pulses, with the indices (step, node in it, control) twice over."""
    grid, size = sweeps.schedule.grid, sum(sweeps.stages[0].A.sizes)
    result, held = np.empty((grid.steps, grid.per_step, count) * 2), np.empty((grid.per_step, grid.count, size))
    for control in range(count):
        for node in range(grid.per_step):
            for i, y in enumerate(_pulse(sweeps, control, node)):
                held[node, i] = y
        for other, node in itertools.product(range(control, count), range(grid.per_step)):
            block = _products(sweeps, held, iter(held[node]) if other == control else _pulse(sweeps, other, node))
            result[:, :, control, :, node, other] = block
            result[:, node, other, :, :, control] = block.transpose(2, 0, 1)
    return result


def _products(sweeps: Sweeps, held: Array, states: Iterator[Array]) -> Array:
    """Return the quadratic form between the held pulses and one more, each in any step: (step, held pulse, step)."""
    grid, M = sweeps.schedule.grid, sweeps.stages[0].M
    by_step = held.reshape(grid.count, grid.per_step * held.shape[2])
    running, final = np.empty((2, len(by_step), grid.steps))
    for start in range(0, grid.steps, _STEPS_AT_ONCE):
        some = slice(start, min(start + _STEPS_AT_ONCE, grid.steps))
        steps = [[next(states) for _ in range(grid.per_step)] for _ in range(some.start, some.stop)]
        running[:, some] = by_step @ np.array([np.concatenate([times(M, y) for y in step]) for step in steps]).T
        ends = (times(sweeps.final_M, grid.at_end @ step) for step in steps)
        final[:, some] = by_step @ np.array([np.kron(grid.at_end, end) for end in ends]).T
    next(states, None)
    running, final = (totals(sweeps.comm, each).reshape(grid.per_step, grid.steps, -1) for each in (running, final))
    for delay in range(1, grid.steps):  # the indices are the steps since each pulse: add up along the diagonals
        running[:, delay, 1:] += running[:, delay - 1, :-1]
    return (grid.weight * running + final)[:, ::-1, ::-1].swapaxes(0, 1)


def _in_unknowns(sweeps: Sweeps, pulses: Array) -> Array:
    """Return the Hessian for this rank's unknowns. A steady control is a pulse at every node."""
    schedule, nodes = sweeps.schedule, range(len(sweeps.stages))
    if not schedule.size:
        return np.empty((0, 0))
    places = np.concatenate([schedule.places(node) for node in nodes])
    strengths = np.concatenate([schedule.strengths(node) for node in nodes])
    spread = sparse.csr_array((strengths, (places, np.arange(len(places)))), shape=(schedule.size, len(places)))
    return spread @ (spread @ pulses.reshape(len(places), -1)).T
