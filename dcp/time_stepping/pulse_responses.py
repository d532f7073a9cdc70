"""The whole reduced Hessian of a few power curves, from a few sweeps.

Where no matrix changes with time, a pulse in a later step causes the trajectory of a pulse in the first, delayed. So
the products of all pulses' trajectories follow from those of the first step's. One control's are held at a time.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dcp.linalg.matrices import times
from dcp.parallel import Array, totals
from dcp.time_stepping.operators import TrajectoryOperator
from dcp.time_stepping.sweeps import Sweeps

MOST_UNKNOWNS = 4_000
"""The curves' values at all nodes, up to which their dense matrix is made."""
_STEPS_AT_ONCE = 8
"""So many steps' states are multiplied in one go."""


def sweeps_for_curves(sweeps: Sweeps, M: TrajectoryOperator, count: int) -> float:
    """Return how many sweeps `hessian_of_curves` takes for so many curves; inf if it cannot serve."""
    first = sweeps.stages[0]
    same_equation = all(own is other for stage in sweeps.stages for own, other in zip(stage, first, strict=True))
    same_cost = all(operator is M.at_nodes[0] for operator in M.at_nodes)
    if not (same_equation and same_cost) or count * sweeps.grid.count > MOST_UNKNOWNS:
        return math.inf
    return sweeps.grid.per_step * count * (count + 1) / 2


def hessian_of_curves(sweeps: Sweeps, M: TrajectoryOperator, count: int) -> Array:
    """Return the dense reduced Hessian for this rank's unknowns of so many curves. Rank 0 has them all."""
    pulses = _hessian_of_pulses(sweeps, M, count)
    schedule = sweeps.schedule
    if not schedule.size:
        return np.empty((0, 0))
    nodes = range(sweeps.grid.count)
    unknowns = np.arange(schedule.size)
    places = np.concatenate([unknowns[schedule.places(node)] for node in nodes])
    strengths = np.concatenate([np.broadcast_to(schedule.strengths(node), count) for node in nodes])
    # A steady control is a pulse at every node.
    to_pulses = sparse.csr_array((strengths, (places, np.arange(len(places)))), shape=(schedule.size, len(places)))
    return to_pulses @ (to_pulses @ pulses.reshape(len(places), -1)).T


def _pulse_response(sweeps: Sweeps, control: int, node: int) -> Iterator[Array]:
    """Yield the states for a control that is 1 at one node, and 0 at the others."""
    B = sweeps.stages[0].B
    unit = (np.arange(B.getLocalSize()[1]) == control).astype(float)
    pulse = times(B, unit)
    nothing = np.zeros(len(pulse))
    return sweeps.forward(lambda at: pulse if at == node else nothing)


def _hessian_of_pulses(sweeps: Sweeps, M: TrajectoryOperator, count: int) -> Array:
    """Return the Hessian for pulses, with the indices (step, node in it, control) twice over."""
    grid = sweeps.grid
    hessian = np.empty((grid.steps, grid.per_step, count) * 2)
    held = np.empty((grid.per_step, grid.count, sweeps.size))
    for control in range(count):
        for node in range(grid.per_step):
            for i, y in enumerate(_pulse_response(sweeps, control, node)):
                held[node, i] = y
        for other, node in itertools.product(range(control, count), range(grid.per_step)):
            states = iter(held[node]) if other == control else _pulse_response(sweeps, other, node)
            block = _products(M, held, states)
            hessian[:, :, control, :, node, other] = block
            hessian[:, node, other, :, :, control] = block.transpose(2, 0, 1)
    return hessian


def _products(M: TrajectoryOperator, held: Array, states: Iterator[Array]) -> Array:
    """Return M's bilinear form between the held pulses and one more, each in any step.

    Args:
        held: The trajectories of one control's pulses at each node of the first step.
        states: The trajectory of the further pulse.

    Returns:
        An array with the indices (the held pulse's step, its node in that step, the further pulse's step).
    """
    grid = M.grid
    by_step = held.reshape(grid.count, grid.per_step * held.shape[2])
    running: Array = np.empty((len(by_step), grid.steps))
    final: Array = np.zeros((len(by_step), grid.steps))
    for start in range(0, grid.steps, _STEPS_AT_ONCE):
        stop = min(start + _STEPS_AT_ONCE, grid.steps)
        steps = [[next(states) for _ in range(grid.per_step)] for _ in range(start, stop)]
        observed = [np.concatenate([M.at_nodes[0].apply(y) for y in step]) for step in steps]
        running[:, start:stop] = by_step @ np.array(observed).T
        if M.final is not None:
            ends = [np.kron(grid.at_end, M.final.apply(grid.at_end @ step)) for step in steps]
            final[:, start:stop] = by_step @ np.array(ends).T
    next(states, None)  # lets the sweep report its end
    running = totals(M.comm, running).reshape(grid.per_step, grid.steps, -1)
    final = totals(M.comm, final).reshape(grid.per_step, grid.steps, -1)
    for delay in range(1, grid.steps):  # the indices are the steps since each pulse: add up along the diagonals
        running[:, delay, 1:] += running[:, delay - 1, :-1]
    return (grid.weight * running + final)[:, ::-1, ::-1].swapaxes(0, 1)
