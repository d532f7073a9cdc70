"""A sweep forward through the time steps, and its exact transpose backward.

At each node the state solves a steady equation, whose further source is what the earlier states leave:

    (A + shift C) Y = load + C past.

A is the steady equation's matrix, and C the mass matrix weighted by the capacity. `TimeGrid` gives shift and past.
Here a trajectory is an array with a row for each node, and loads carry no weight in time.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcp.interruption import poll
from dcp.linalg.matrices import Mat, times
from dcp.linalg.state_matrix import StateMatrix
from dcp.parallel import Array
from dcp.progress import report_pass
from dcp.time_stepping.schedule import Schedule
from dcp.time_stepping.step_solvers import StepSolvers
from dcp.time_stepping.time_grid import TimeGrid

type LoadAt = Callable[[int], Array]  # gives the load at the node of this number


class Stage(NamedTuple):
    """The matrices at one node. Nodes share those that do not change."""

    A: StateMatrix
    """The matrix that is solved with: the steady equation's, plus shift C."""
    capacity: Mat
    """C, the mass matrix weighted by the capacity."""
    B: Mat
    """Takes the controls at this node to their load."""


@dataclass
class SweepCounter:
    """Counts the sweeps of one problem, also those with other matrices."""

    count: int = 0


@dataclass(frozen=True)
class Sweeps:
    """The linear equations of all nodes, and the passes through them."""

    grid: TimeGrid
    schedule: Schedule
    stages: Sequence[Stage]
    solvers: StepSolvers
    counter: SweepCounter

    @property
    def size(self) -> int:
        """How many unknowns this rank has at one node."""
        return sum(self.stages[0].A.sizes)

    def control_load(self, u: Array, node: int) -> Array:
        """Return B u at one node.

        Args:
            u: The controls at all nodes.
        """
        return times(self.stages[node].B, self.schedule.controls_at(u, node))

    def control_gradient(self, adjoints: Iterable[tuple[int, Array]]) -> Array:
        """Return the integral over time of Bᵀz.

        Args:
            adjoints: Each node's number with its adjoint, in any order, as `backward` yields them.
        """
        schedule = self.schedule
        gradient = np.zeros(schedule.size)
        for node, z in adjoints:
            gradient[schedule.places(node)] += schedule.strengths(node) * times(self.stages[node].B, z, transpose=True)
        gradient *= self.grid.weight
        return gradient

    def march(self, solve_node: Callable[[int, Array], Array]) -> Iterator[Array]:
        """Sweep forward, and yield the state at each node.

        Args:
            solve_node: Returns the state at a node, given its number and the source that the earlier states leave.
        """
        before = np.zeros(self.size)
        for nodes in self._steps(backward=False):
            states: list[Array] = []
            for node in nodes:
                left = times(self.stages[node].capacity, self.grid.past(before, states))
                states.append(solve_node(node, left))
                yield states[-1]
            before = self.grid.at_end @ states

    def forward(self, load_at: LoadAt) -> Iterator[Array]:
        """Solve (A + shift C) Y = load + C past at each node in turn, from the state 0, and yield Y.

        Args:
            load_at: Gives the load at the node of this number, without its weight in time.
        """

        def solve_node(node: int, left: Array) -> Array:
            return self.solvers.solve(self.stages[node].A, load_at(node) + left, transpose=False)

        return self.march(solve_node)

    def backward(self, load_at: LoadAt) -> Iterator[tuple[int, Array]]:
        """Solve the transpose of `forward` from the last node to the first, and yield each node with its adjoint.

        Args:
            load_at: Gives the adjoint's load at the node of this number, without its weight in time.
        """
        after = np.zeros(self.size)
        for nodes in self._steps(backward=True):
            later: list[Array] = []
            for node in nodes:
                stage = self.stages[node]
                z = self.solvers.solve(stage.A, load_at(node) + self.grid.future(after, later), transpose=True)
                later.append(times(stage.capacity, z, transpose=True))
                yield node, z
            after = self.grid.at_start @ later[::-1]

    def collected(self, states: Iterable[Array]) -> Array:
        """Return the trajectory of what a sweep forward yields."""
        trajectory = np.empty((self.grid.count, self.size))
        for node, y in enumerate(states):
            trajectory[node] = y
        return trajectory

    def response(self, u: Array) -> Array:
        """Return the trajectory that these controls cause by themselves."""
        return self.collected(self.forward(lambda node: self.control_load(u, node)))

    def loads_of_the_past(self, trajectory: Array) -> Iterator[Array]:
        """Yield for each node the source C past that a trajectory's earlier states leave. Nothing is solved."""
        for stage, past in zip(self.stages, self.grid.pasts(trajectory), strict=True):
            yield times(stage.capacity, past)

    def loads_of_the_future(self, adjoints: Array) -> Iterator[Array]:
        """Yield for each node, from the first, the load that the later adjoints put on it. Nothing is solved.

        Args:
            adjoints: The adjoint's trajectory, with a row for each node.
        """
        grid = self.grid

        def stored(step: int) -> list[Array]:
            if step == grid.steps:
                return [np.zeros(self.size)] * grid.per_step
            return [times(self.stages[node].capacity, adjoints[node], transpose=True) for node in grid.nodes_of(step)]

        following = stored(0)
        for step in range(grid.steps):
            present = following
            following = stored(step + 1)
            after = grid.at_start @ following
            for i in range(grid.per_step):
                yield grid.future(after, present[:i:-1])

    def _steps(self, backward: bool) -> Iterator[Sequence[int]]:
        """Yield each step's nodes in the order of a sweep. Count the sweep, and report its progress."""
        self.counter.count += 1
        order = -1 if backward else 1
        task = f"Sweep {self.counter.count}, {'backward' if backward else 'forward'}"
        for done, step in enumerate(range(self.grid.steps)[::order], 1):
            poll()
            yield self.grid.nodes_of(step)[::order]
            report_pass(task, done, self.grid.steps)
