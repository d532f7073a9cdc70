"""Mehrotra's interior point method. It finds where the bounds are active, and Newton's method finishes.

It serves the state's bounds, and the controls' where Newton's method crawls: where α is small and the state hardly
sees some changes of the control. Each step is a problem without bounds, with diagonals added to the cost's Hessians.
It is solved twice: once to predict, and once to correct.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcp.interruption import poll
from dcp.linalg.arena import scratch
from dcp.linalg.matrices import add, diagonal, dot, times
from dcp.linalg.rows import diagonal_rows, from_rows
from dcp.model.constraints import Projection
from dcp.model.state_bounds import StateBounds
from dcp.parallel import Array, anywhere, largest, smallest, total
from dcp.progress import phase
from dcp.solvers.quadratic.active_sets import FaceSolver, Progress
from dcp.solvers.quadratic.barriers import Barrier, Box, Kinks
from dcp.solvers.system import Iterate, IterationCounts, Quadratic, System

type FaceSolvers = Callable[[System, Quadratic], FaceSolver]

_MAX_STEPS = 100
_FORCING = 1e-3
"""A step is solved to this share of its expected length."""
_CENTRING = (1e-3, 0.1)
"""The least and the greatest share of the gap that a step aims at."""
_TO_THE_BOUNDARY = 0.995


class PathPoint(NamedTuple):
    """A point near the central path."""

    iterate: Iterate
    """It has the multipliers of all the state's bounds, active or not."""
    guess: Projection
    state: Box | None
    """The state's bounds. The next step changes them."""
    gap: float
    """About the share of the cost that is left to gain."""
    length: float
    """Of the last step."""


def interior_guesses(
    system: System, cost: Quadratic, face_solver: FaceSolvers, effort: IterationCounts, u: Array
) -> Iterator[Progress]:
    """Follow the central path from near `u`, and yield each active set that two steps in a row point to."""
    last, tried = None, None
    for point in central_path(replace(system, state_bounds=None), cost, face_solver, effort, u, None):
        held = point.guess.active + point.guess.signs
        repeated = last is not None and point.length > 0.5 and not anywhere(system.comm, held != last)
        if repeated and anywhere(system.comm, held != tried):
            tried = held
            yield Progress(point.iterate, point.guess)
        last = held


def central_path(
    system: System, cost: Quadratic, face_solver: FaceSolvers, effort: IterationCounts, u: Array, near: Iterate | None
) -> Iterator[PathPoint]:
    """Yield the point after each step, from near `u`. State bounds need a state to start from, in `near`."""
    system = replace(system, physics=replace(system.physics, smoothing=None))  # the diagonals spoil that model
    path = _Path(system, cost, face_solver, u, near)
    for step in range(_MAX_STEPS if path.volume else 0):
        poll()
        effort.newton += 1
        with scratch(), phase("interior point", step + 1, gap=path.gap if step else None):
            point = path.step()
        yield point


@dataclass
class _Trial:
    """A Newton step."""

    end: Iterate
    changes: list[tuple[Array, Array]]
    """Those of each barrier's slacks and multipliers."""
    reach: float
    """The length at which the first of them would become 0."""


class _Path:
    """The method's unknowns: the controls, the state's nodal values, and a barrier for each kind of inequality."""

    def __init__(
        self, system: System, cost: Quadratic, face_solver: FaceSolvers, u: Array, near: Iterate | None
    ) -> None:
        self.system, self.cost, self.face_solver, self.at = system, cost, face_solver, near
        comm, constraints, bounds = system.comm, system.constraints, system.state_bounds
        lower, upper = (np.where(constraints.pinned, np.nan, end) for end in (constraints.lower, constraints.upper))
        size, weights = _scales(system, u := constraints.clip(u))
        margin = np.minimum(size, constraints.upper - constraints.lower) / 4
        self.u = np.clip(u, constraints.lower + margin, constraints.upper - margin)
        gap = (system.alpha_factor + system.physics.response**2) * system.norm(size) ** 2 / 10
        self.state: Box | None = None
        if bounds is not None and near is not None:
            forces = np.abs(cost.gradient(system, near)) + (
                0 if constraints.l1_weights is None else constraints.l1_weights
            )
            moved = dot(comm, forces, np.abs(self.u - u) + np.abs(u) * constraints.kinked)
            self.state, gap = _state_barrier(system, bounds, near, moved)
        self.box = Box(self.u, lower, upper, weights, gap)
        self.kinks = Kinks(self.u, constraints, weights, gap, size)
        self.barriers: list[Barrier] = [self.box, self.kinks, *([self.state] if self.state else [])]
        self.volume = total(comm, sum(each.weights.sum() for each in self.barriers))
        self.held = np.zeros(len(constraints.integral_bounds))
        """The signs of the integrals' multipliers."""
        self.gap, self.infeasible = 1.0, float(self.state is not None)
        """The second is the share of the start's defects that is left."""

    def step(self) -> PathPoint:
        """Take one step: predict, correct, and go nearly as far as slacks and multipliers stay positive."""
        system, cost, comm = self.system, self.cost, self.system.comm
        stiffness = self.box.stiffness() + self.kinks.stiffness()
        model = replace(cost, H=add(cost.H, from_rows(comm, diagonal_rows(comm, stiffness), len(self.u))))
        if self.state and system.state_bounds:
            model = replace(model, M=add(cost.M, system.state_bounds.nodes.matrix(self.state.stiffness())))
        solver, self.held = self.face_solver(system, model), 0 * self.held
        predicted = self._trial(solver, [0 * each.slack for each in self.barriers], self.at)
        before = self._products(predicted, 0.0)
        share = np.clip((self._products(predicted, min(predicted.reach, 1)) / before) ** 3, *_CENTRING)
        goals = [
            share * before / self.volume * each.weights - slack * multiplier
            for each, (slack, multiplier) in zip(self.barriers, predicted.changes, strict=True)
        ]
        trial = self._trial(solver, goals, predicted.end)
        length = min(1.0, _TO_THE_BOUNDARY * trial.reach)
        products = self._products(trial, length)
        for each, changes in zip(self.barriers, trial.changes, strict=True):
            each.advance(*changes, length)
        self.u = self.u + length * (trial.end.u - self.u)
        self.at = trial.end if self.at is None else replace(self.at.towards(trial.end, length), u=self.u)
        multipliers = self.state.force() if self.state else None
        self.infeasible *= 1 - length
        self.gap = max(products / (self._scale(self.at) or products), self.infeasible)
        active = np.where(system.constraints.pinned, -1, self.box.sides()).astype(np.int8)
        guess = Projection(self.u, active, self.held, self.kinks.signs(active))
        return PathPoint(replace(self.at, multipliers=multipliers), guess, self.state, self.gap, length)

    def _scale(self, at: Iterate) -> float:
        """Return the size of the cost's terms that an offset of the state leaves alone."""
        system = self.system
        misfit = system.constant + dot(system.comm, at.y, times(system.M, at.y) / 2 - system.d) if self.state else 0.0
        return abs(misfit) + system.alpha_factor * system.norm(at.u) ** 2

    def _products(self, trial: _Trial, t: float) -> float:
        """Return the sum of slacks times multipliers after a part of a step."""
        pairs = zip(self.barriers, trial.changes, strict=True)
        return total(self.system.comm, sum((each.slack + t * s) @ (each.multiplier + t * m) for each, (s, m) in pairs))

    def _trial(self, solver: FaceSolver, goals: list[Array], near: Iterate | None) -> _Trial:
        """Return the Newton step towards these products of slacks and multipliers."""
        bounds, cost = self.system.state_bounds, self.cost
        r, d = cost.r + self.box.pull(goals[0]) + self.kinks.pull(goals[1]), cost.d
        if self.state and bounds:
            d = d + bounds.nodes.load(self.state.pull(goals[2]))
        solver.cost = replace(solver.cost, r=r, d=d)
        end = self._minimizer(solver, near)
        ends = [end.u, end.u, *([bounds.nodes.values(end.y)] if self.state and bounds else [])]
        changes = [each.changes(x, goal) for each, x, goal in zip(self.barriers, ends, goals, strict=True)]
        rates = [(s / each.slack, m / each.multiplier) for each, (s, m) in zip(self.barriers, changes, strict=True)]
        return _Trial(end, changes, 1 / max(1e-9, -smallest(self.system.comm, np.concatenate(sum(rates, ())))))

    def _minimizer(self, solver: FaceSolver, near: Iterate | None) -> Iterate:
        """Minimise under the integrals' bounds alone. One that is overstepped is held for the rest of this step."""
        constraints = self.system.constraints.without_l1
        accuracy = max(_FORCING * min(self.gap, 1) ** 0.5, 1e-10) if self.state else 1e-6
        while True:
            guess = Projection(self.u, -constraints.pinned.astype(np.int8), self.held)
            found = solver.minimize(constraints.face(guess, diagonal(solver.cost.H)), accuracy, near, False)
            if not (further := constraints.overstepped(found.u) * (self.held == 0)).any():
                return found
            self.held = self.held + further


def _scales(system: System, u: Array) -> tuple[Array, Array]:
    """Return for each unknown its control's size, and its share of that control. Each control has its own unit."""
    comm, constraints, sizes, shares = system.comm, system.constraints, [], []
    ends = np.nan_to_num(np.abs([constraints.lower, constraints.upper]), posinf=0).max(axis=0)
    norm, starts = system.norm(u) or 1.0, np.cumsum(system.metric.sizes)[:-1]
    for own, bound, weights in np.split(np.array([u, ends, system.metric.weights]), starts, axis=1):
        whole = total(comm, weights)
        sizes.append(largest(comm, np.abs(own)) or largest(comm, bound) or norm / whole**0.5)
        shares.append(weights / whole)
    return np.repeat(sizes, system.metric.sizes), np.concatenate(shares) / len(shares)


def _state_barrier(system: System, bounds: StateBounds, near: Iterate, moved: float) -> tuple[Box, float]:
    """Return the barrier at a state that breaks its bounds, and about what mending that will cost.

    The nodes beyond a bound weigh as much as all others, as the multipliers will gather there. The first gap must not
    be small beside the start's defects, so it includes the cost that the controls have `moved` from bounds and kinks.
    """
    comm, values = system.comm, bounds.nodes.values(near.y)
    excess, spread = np.abs(bounds.excess(values)), bounds.range_of(values)
    beyond, observed = max(largest(comm, excess), spread / 10), total(comm, times(system.M, np.ones(len(near.y))))
    curvature = observed * (1 + (system.physics.response or 1) ** -2) + (system.norm(near.u) / spread) ** 2
    slope = 0 if near.multipliers is None else total(comm, np.abs(near.multipliers))
    gap = (moved + slope * beyond + curvature * beyond**2) or 1.0
    weights = sum(each / (total(comm, each) or 1) for each in (bounds.weights, bounds.weights * excess))
    return Box(values, bounds.lower, bounds.upper, np.asarray(weights), gap, least_slack=beyond), gap
