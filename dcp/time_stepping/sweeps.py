"""The state solver of a problem in time: a sweep forward through the steps, and its exact transpose backward.

At each node the state solves a steady equation, whose further source is what the earlier states leave:

    (A + shift E) Y = B u + f + E past.

A trajectory is an array with a row for each node. The adjoint's rows are values, and carry no weight in time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcp.interruption import poll
from dcp.linalg.matrices import Mat, times
from dcp.linalg.state_matrix import StateMatrix
from dcp.parallel import Array, Comm, anywhere, total
from dcp.progress import announce
from dcp.time_stepping.schedule import Schedule
from dcp.time_stepping.step_solvers import StepSolvers

type Check = Callable[[StateMatrix, Array, Array, bool], None]
"""Gets each solve's matrix, load and solution, and whether it was transposed."""


class Stage(NamedTuple):
    """The matrices at one node. Nodes share those that do not change."""

    A: StateMatrix
    """With the shift."""
    E: Mat
    B: Mat
    M: Mat


class Packed:
    """A vector that is kept for every node. Boundary values and sensors load few unknowns, so it drops its zeros."""

    def __init__(self, vector: Array) -> None:
        places = np.flatnonzero(vector)
        self.size, self.places = len(vector), places if len(places) < len(vector) / 3 else slice(None)
        self.values = vector[self.places]

    def unpacked(self) -> Array:
        vector = np.zeros(self.size)
        vector[self.places] = self.values
        return vector


@dataclass
class Tally:
    """Counts the sweeps, also those of copies with other matrices."""

    sweeps: int = 0


@dataclass(frozen=True)
class Sweeps:
    """The map from the controls to the trajectory, and the quadratic form that the cost has in that."""

    comm: Comm
    schedule: Schedule
    stages: Sequence[Stage]
    final_M: Mat
    """Of the final target."""
    solvers: StepSolvers
    tally: Tally

    def forward(self, u: Array, f: Sequence[Packed] | None = None, check: Check | None = None) -> Iterator[Array]:
        """Yield the state at each node. Without `f` it is that of the controls alone."""
        grid, schedule, before = self.schedule.grid, self.schedule, np.zeros(sum(self.stages[0].A.sizes))
        for nodes in self._steps(backward=False):
            states = list[Array]()
            for node in nodes:
                A, E, B, _ = self.stages[node]
                load = times(B, schedule.strengths(node) * u[schedule.places(node)])
                load += times(E, grid.past(before, states))
                if f is not None:
                    load[f[node].places] += f[node].values
                states.append(self._solve(A, load, False, check))
                yield states[-1]
            before = grid.at_end @ states

    def backward(
        self, load_at: Callable[[int], Array], at_end: Array, check: Check | None = None
    ) -> Iterator[tuple[int, Array]]:
        """Yield each node with the adjoint there, for a cost with these derivatives by the state and by its end."""
        grid, after = self.schedule.grid, at_end
        for nodes in self._steps(backward=True):
            pulls = list[Array]()
            for node in nodes:
                A, E, _, _ = self.stages[node]
                z = self._solve(A, load_at(node) + grid.future(after, pulls), True, check)
                pulls.append(times(E, z, transpose=True))
                yield node, z
            after = grid.at_start @ pulls[::-1]

    def _steps(self, backward: bool) -> Iterator[range]:
        """Yield each step's nodes in the order of a sweep, and report the progress."""
        self.tally.sweeps += 1
        grid, task = self.schedule.grid, f"Sweep {self.tally.sweeps}, {'backward' if backward else 'forward'}"
        nodes = range(grid.count)[:: -1 if backward else 1]
        for step in range(grid.steps):
            poll()
            yield nodes[step * grid.per_step : (step + 1) * grid.per_step]
            announce(task, step + 1, grid.steps)

    def _solve(self, A: StateMatrix, load: Array, transpose: bool, check: Check | None) -> Array:
        x = self.solvers.solve(A, load, transpose)
        if check is not None:
            check(A, load, x, transpose)
        return x

    def states(self, u: Array, f: Sequence[Packed] | None = None, check: Check | None = None) -> Array:
        """Return the trajectory."""
        trajectory = np.empty((len(self.stages), sum(self.stages[0].A.sizes)))
        for node, y in enumerate(self.forward(u, f, check)):
            trajectory[node] = y
        return trajectory

    def gradient(self, load_at: Callable[[int], Array], at_end: Array) -> Array:
        """Return the derivative by the controls of a cost, whose derivatives are given as for `backward`."""
        return self.pull_of(self.backward(load_at, at_end))

    def pull_of(self, adjoints: Iterator[tuple[int, Array]]) -> Array:
        """Return the same from a sweep backward."""
        schedule, result = self.schedule, np.zeros(self.schedule.size)
        for node, z in adjoints:
            result[schedule.places(node)] += schedule.strengths(node) * times(self.stages[node].B, z, transpose=True)
        result *= schedule.grid.weight
        return result

    def observed(self, trajectory: Array, node: int) -> Array:
        return times(self.stages[node].M, trajectory[node])

    def observed_end(self, trajectory: Array) -> Array:
        return times(self.final_M, self.schedule.grid.final(trajectory))

    def squares(self, trajectory: Array) -> float:
        """Return the quadratic form."""
        grid = self.schedule.grid
        over_time = sum(y @ self.observed(trajectory, node) for node, y in enumerate(trajectory))
        return total(self.comm, grid.weight * over_time + grid.final(trajectory) @ self.observed_end(trajectory))

    def hessian(self, u: Array) -> Array:
        """Return the gradient of half the quadratic form, at the trajectory of these controls alone."""
        trajectory = self.states(u)
        return self.gradient(lambda node: self.observed(trajectory, node), self.observed_end(trajectory))


@dataclass(frozen=True)
class Evolution:
    """The state equation with its loads f, and the misfit ½ squares(Y) − ∫ dᵀY dt − final_dᵀy(end) + constant."""

    sweeps: Sweeps
    f: Sequence[Packed]
    d: Sequence[Packed]
    final_d: Array
    constant: float

    def drives(self, u: Array) -> bool:
        """Tell whether anything loads the state, with these controls. If not, it is 0 and needs no sweep."""
        return anywhere(self.sweeps.comm, [u.any(), *(f.values.any() for f in self.f)])

    def misfit(self, trajectory: Array) -> float:
        grid = self.sweeps.schedule.grid
        over_time = sum(d.values @ y[d.places] for d, y in zip(self.d, trajectory, strict=True))
        linear = total(self.sweeps.comm, grid.weight * over_time + self.final_d @ grid.final(trajectory))
        return self.sweeps.squares(trajectory) / 2 - linear + self.constant

    def derivatives(self, trajectory: Array) -> tuple[Callable[[int], Array], Array]:
        """Return the misfit's, as a sweep backward takes them."""
        sweeps = self.sweeps
        at_end = sweeps.observed_end(trajectory) - self.final_d
        return lambda node: sweeps.observed(trajectory, node) - self.d[node].unpacked(), at_end
