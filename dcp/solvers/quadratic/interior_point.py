"""Mehrotra's interior point method. It finds where the bounds are active, and Newton's method finishes.

It serves the state's bounds, and the controls' where Newton's method crawls: where α is small and the state hardly
sees some changes of the control. Each step is a problem without bounds, with diagonals added to the cost's Hessians.
It is solved twice: once to predict, and once to correct.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcp.interruption import poll
from dcp.linalg.arena import temporary_arena
from dcp.linalg.matrices import dot
from dcp.linalg.operators import Sparse
from dcp.linalg.rows import diagonal_rows, from_rows
from dcp.model.constraints import Projection
from dcp.model.iterate import Iterate
from dcp.model.state_bounds import StateBounds
from dcp.parallel import Array, anywhere, largest, smallest, total
from dcp.progress import phase
from dcp.solvers.optimum import IterationCounts
from dcp.solvers.quadratic.active_sets import ActiveSetIterate
from dcp.solvers.quadratic.barriers import Barrier, Box, Changes, Kinks
from dcp.solvers.quadratic.faces.face_solver import FaceSolver, FaceSolverFactory, explicit_state
from dcp.solvers.quadratic.problem import QuadraticProblem

_MAX_STEPS = 100
_FORCING = 1e-3
"""With bounds on the state, a step is solved to this share of its expected length."""
_ACCURACY_FOR_GUESSES = 1e-6
"""The accuracy of a step without bounds on the state, where only the active set is wanted."""
_CENTRING = (1e-3, 0.1)
"""The least and the greatest share of the gap that a step aims at."""
_TO_THE_BOUNDARY = 0.995
"""A step goes at most this share of the way to where a slack or a multiplier would become 0."""


class PathPoint(NamedTuple):
    """A point near the central path."""

    iterate: Iterate
    """It has the multipliers of all the state's bounds, active or not."""
    guess: Projection
    state_barrier: Box | None
    """The barrier of the state's bounds. The next step changes it in place."""
    gap: float
    """About the share of the cost that is left to gain."""
    length: float
    """The length of the last step, which is 1 for a full one."""


def interior_guesses(
    problem: QuadraticProblem, face_solver: FaceSolverFactory, counts: IterationCounts, u: Array
) -> Iterator[ActiveSetIterate]:
    """Follow the central path, and yield each active set that two steps in a row point to.

    Args:
        counts: Receives the steps that are taken.
        u: The controls to start near.
    """
    last = None
    tried = None
    for point in central_path(problem, face_solver, counts, u, near=None):
        held = point.guess.active + point.guess.signs
        repeated = last is not None and point.length > 0.5 and not anywhere(problem.comm, held != last)
        if repeated and anywhere(problem.comm, held != tried):
            tried = held
            yield ActiveSetIterate(point.iterate, point.guess)
        last = held


def central_path(
    problem: QuadraticProblem, face_solver: FaceSolverFactory, counts: IterationCounts, u: Array, near: Iterate | None
) -> Iterator[PathPoint]:
    """Yield the point after each step of the interior point method.

    Args:
        counts: Receives the steps that are taken.
        u: The controls to start near.
        near: A point with a state to start from. Without one, the state's bounds are ignored.
    """
    problem = replace(problem, physics=replace(problem.physics, smoothing=None))  # the diagonals spoil that model
    path = _Path(problem, face_solver, u, near)
    if not path.volume:
        return
    for step in range(_MAX_STEPS):
        poll()
        counts.newton += 1
        gap = path.gap if step else None
        with temporary_arena(), phase("interior point", step + 1, gap=gap):
            point = path.step()
        yield point


@dataclass
class _Trial:
    """A Newton step."""

    end: Iterate
    changes: list[Changes]
    """One for each barrier."""
    max_length: float
    """The length at which the first slack or multiplier would become 0."""


class _Path:
    """The method's unknowns: the controls, the state's nodal values, and a barrier for each kind of inequality.

    Args:
        u: The controls to start near. They are moved inside their bounds.
        near: A point with a state to start from. Without one, the state's bounds are ignored.
    """

    def __init__(
        self, problem: QuadraticProblem, face_solver: FaceSolverFactory, u: Array, near: Iterate | None
    ) -> None:
        self.problem = problem
        self.face_solver = face_solver
        self.at = near
        self.bounds = problem.state.bounds
        constraints = problem.constraints
        u = constraints.clip(u)
        size, weights = _sizes_and_shares(problem, u)
        margin = np.minimum(size, constraints.upper - constraints.lower) / 4
        self.u = np.clip(u, constraints.lower + margin, constraints.upper - margin)

        gap = (problem.alpha_factor + problem.physics.response_norm**2) * problem.norm(size) ** 2 / 10
        self.state_barrier: Box | None = None
        if self.bounds is not None and near is not None:
            slopes = np.abs(problem.gradient(near))
            if constraints.l1_weights is not None:
                slopes += constraints.l1_weights
            moved = dot(problem.comm, slopes, np.abs(self.u - u) + np.abs(u) * constraints.kinked)
            self.state_barrier, gap = _state_barrier(problem, self.bounds, near, moved)

        lower = np.where(constraints.pinned, np.nan, constraints.lower)
        upper = np.where(constraints.pinned, np.nan, constraints.upper)
        self.box = Box(self.u, lower, upper, weights, gap)
        self.kinks = Kinks(self.u, constraints, weights, gap, size)
        self.barriers: list[Barrier] = [self.box, self.kinks]
        if self.state_barrier is not None:
            self.barriers.append(self.state_barrier)
        self.volume = total(problem.comm, sum(barrier.weights.sum() for barrier in self.barriers))
        """The sum of all inequalities' weights."""
        self.held = np.zeros(len(constraints.integral_bounds))
        """The signs of the integrals' multipliers."""
        self.gap = 1.0
        self.infeasibility = float(self.state_barrier is not None)
        """The share of the start's violation of the state's bounds that is left."""

    def step(self) -> PathPoint:
        """Take one step: predict, correct, and go nearly as far as slacks and multipliers stay positive."""
        solver = self.face_solver(self._with_barrier_curvature())
        self.held = 0 * self.held
        predicted = self._trial(solver, [0 * barrier.slack for barrier in self.barriers], self.at)
        trial = self._trial(solver, self._corrected_goals(predicted), predicted.end)
        length = min(1.0, _TO_THE_BOUNDARY * trial.max_length)
        products = self._products(trial, length)
        for barrier, changes in zip(self.barriers, trial.changes, strict=True):
            barrier.advance(changes, length)
        self.u = self.u + length * (trial.end.u - self.u)
        if self.at is None:
            self.at = trial.end
        else:
            self.at = replace(self.at.towards(trial.end, length), u=self.u)
        self.infeasibility *= 1 - length
        self.gap = max(products / (self._cost_scale(self.at) or products), self.infeasibility)

        multipliers = None
        if self.state_barrier is not None:
            multipliers = self.state_barrier.signed_multipliers()
        active = np.where(self.problem.constraints.pinned, -1, self.box.sides()).astype(np.int8)
        guess = Projection(self.u, active, self.held, self.kinks.signs(active))
        return PathPoint(replace(self.at, multipliers=multipliers), guess, self.state_barrier, self.gap, length)

    def _with_barrier_curvature(self) -> QuadraticProblem:
        """Return the problem with the barriers' diagonals in its Hessians, which belong to the active arena."""
        problem = self.problem
        curvature = self.box.curvature() + self.kinks.curvature()
        diagonal = from_rows(problem.comm, diagonal_rows(problem.comm, curvature), len(self.u))
        problem = replace(problem, H=problem.H.plus_blocks(Sparse(diagonal)))
        if self.state_barrier is None or self.bounds is None:
            return problem
        state = explicit_state(problem)
        penalty = Sparse(self.bounds.nodes.matrix(self.state_barrier.curvature()))
        return replace(problem, state=replace(state, M=state.M.plus(penalty)))

    def _corrected_goals(self, predicted: _Trial) -> list[Array]:
        """Return the products of slacks and multipliers that the corrector aims at, for each barrier."""
        before = self._products(predicted, 0.0)
        after = self._products(predicted, min(predicted.max_length, 1))
        centring = np.clip((after / before) ** 3, *_CENTRING)
        return [
            centring * before / self.volume * barrier.weights - changes.slack * changes.multiplier
            for barrier, changes in zip(self.barriers, predicted.changes, strict=True)
        ]

    def _cost_scale(self, at: Iterate) -> float:
        """Return the size of the cost's terms that an offset of the state leaves alone."""
        problem = self.problem
        misfit = 0.0
        if self.state_barrier is not None:
            misfit = explicit_state(problem).plain_cost.value(at.y)
        return abs(misfit) + problem.alpha_factor * problem.norm(at.u) ** 2

    def _products(self, trial: _Trial, length: float) -> float:
        """Return the sum of slacks times multipliers after this share of a step."""
        products = 0.0
        for barrier, changes in zip(self.barriers, trial.changes, strict=True):
            slack = barrier.slack + length * changes.slack
            multiplier = barrier.multiplier + length * changes.multiplier
            products += float(slack @ multiplier)
        return total(self.problem.comm, products)

    def _trial(self, solver: FaceSolver, goals: list[Array], near: Iterate | None) -> _Trial:
        """Return the Newton step towards these products of slacks and multipliers, which are given by barrier.

        Args:
            solver: The face solver with the barriers' curvature. Its problem is replaced by one with this step's loads.
            near: A point from which the solver's iteration may start.
        """
        r = self.problem.r + self.box.load(goals[0]) + self.kinks.load(goals[1])
        loaded = replace(solver.problem, r=r)
        if self.state_barrier is not None and self.bounds is not None:
            d = explicit_state(self.problem).d + self.bounds.nodes.load(self.state_barrier.load(goals[2]))
            loaded = replace(loaded, state=replace(explicit_state(loaded), d=d))
        solver.problem = loaded
        end = self._minimizer(solver, near)

        changes = [self.box.changes(end.u, goals[0]), self.kinks.changes(end.u, goals[1])]
        if self.state_barrier is not None and self.bounds is not None:
            changes.append(self.state_barrier.changes(self.bounds.nodes.values(end.y), goals[2]))
        rates = []
        for barrier, change in zip(self.barriers, changes, strict=True):
            rates += [change.slack / barrier.slack, change.multiplier / barrier.multiplier]
        fastest_fall = -smallest(self.problem.comm, np.concatenate(rates))
        return _Trial(end, changes, 1 / max(1e-9, fastest_fall))

    def _minimizer(self, solver: FaceSolver, near: Iterate | None) -> Iterate:
        """Minimise under the integrals' bounds alone. One that is overstepped is held for the rest of this step."""
        constraints = self.problem.constraints.without_l1
        accuracy = _ACCURACY_FOR_GUESSES
        if self.state_barrier is not None:
            accuracy = max(_FORCING * min(self.gap, 1) ** 0.5, 1e-10)
        while True:
            guess = Projection(self.u, -constraints.pinned.astype(np.int8), self.held)
            found = solver.minimize(constraints.face(guess, solver.problem.H.diagonal()), accuracy, near, final=False)
            overstepped = constraints.overstepped(found.u) * (self.held == 0)
            if not overstepped.any():
                return found
            self.held = self.held + overstepped


def _sizes_and_shares(problem: QuadraticProblem, u: Array) -> tuple[Array, Array]:
    """Return for each unknown its control's size, and its share of that control. Each control has its own unit."""
    comm = problem.comm
    constraints = problem.constraints
    metric = problem.metric
    finite_bounds = np.nan_to_num(np.abs([constraints.lower, constraints.upper]), posinf=0).max(axis=0)
    norm = problem.norm(u) or 1.0
    starts = np.cumsum(metric.sizes)[:-1]
    sizes = []
    shares = []
    for values, bounds, weights in np.split(np.array([u, finite_bounds, metric.weights]), starts, axis=1):
        whole = total(comm, weights)
        size = largest(comm, np.abs(values))
        if not size:
            size = largest(comm, bounds)
        if not size:
            size = norm / whole**0.5
        sizes.append(size)
        shares.append(weights / whole)
    return np.repeat(sizes, metric.sizes), np.concatenate(shares) / len(shares)


def _state_barrier(problem: QuadraticProblem, bounds: StateBounds, near: Iterate, moved: float) -> tuple[Box, float]:
    """Return the barrier at a state that breaks its bounds, and the first gap: about what mending that will cost.

    The nodes beyond a bound weigh as much as all others, as the multipliers will gather there.

    Args:
        moved: What it has cost to move the controls from their bounds and kinks. The first gap includes it, as it must
            not be small beside the start's defects.
    """
    comm = problem.comm
    values = bounds.nodes.values(near.y)
    excess = np.abs(bounds.excess(values))
    spread = bounds.range_of(values)
    beyond = max(largest(comm, excess), spread / 10)
    total_mass = total(comm, explicit_state(problem).plain_cost.M.apply(np.ones(len(near.y))))
    curvature = total_mass * (1 + (problem.physics.response_norm or 1) ** -2) + (problem.norm(near.u) / spread) ** 2
    slope = 0.0
    if near.multipliers is not None:
        slope = total(comm, np.abs(near.multipliers))
    gap = (moved + slope * beyond + curvature * beyond**2) or 1.0

    def normalized(weights: Array) -> Array:
        return weights / (total(comm, weights) or 1)

    weights = normalized(bounds.weights) + normalized(bounds.weights * excess)
    return Box(values, bounds.lower, bounds.upper, weights, gap, least_slack=beyond), gap
