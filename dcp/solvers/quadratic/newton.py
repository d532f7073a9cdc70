"""Globalised semismooth Newton.

For a small α, the active set is found along a path of falling α that starts where the problem is mild, or failing that
by an interior point method.
"""

from dataclasses import dataclass

import numpy as np

from dcp.errors import SolverError
from dcp.linalg.arena import temporary_arena
from dcp.model.constraints import Projection
from dcp.model.iterate import Iterate, Start
from dcp.solvers.optimum import IterationCounts
from dcp.solvers.quadratic.active_sets import ActiveSetIterate, ActiveSets, first_guess
from dcp.solvers.quadratic.faces.face_solver import FaceSolverFactory
from dcp.solvers.quadratic.interior_point import interior_guesses
from dcp.solvers.quadratic.problem import QuadraticProblem

PATIENCE = 15
"""Newton steps at one α, after which the interior point method takes over."""
LAST_STEPS = 200
"""Newton steps that are left if none of the interior point method's guesses settles."""
_TRIAL_STEPS = 4
"""Newton steps from each of the interior point method's guesses."""
_WARM_STEPS = 10
"""A start whose active set has not settled after so many steps is given up for the path."""
_MILD = 30.0
"""The reduced Hessian's condition number at which the path starts."""
_PATH_RATIO = 5.0
"""The most by which α falls from one problem on the path to the next."""


def semismooth_newton(
    problem: QuadraticProblem,
    face_solver: FaceSolverFactory,
    tolerance: float,
    start: Start | None,
    counts: IterationCounts,
) -> tuple[Iterate, Projection]:
    """Return the optimum of a problem whose state has no bounds, and the constraints that are active there.

    It tries the `start` first, then the path of falling α, and then the guesses of the interior point method.

    Args:
        tolerance: The relative accuracy of the controls.
        start: A guess at the controls and their active set. One with a `near` point is trusted to be nearly right.
        counts: Receives the steps that are taken.
    """
    search = _Search(problem, face_solver, tolerance, counts)
    near = None if start is None else start.near
    current = ActiveSetIterate(near, first_guess(problem, start))
    if start is not None:
        current = search.steps(current, _WARM_STEPS, trusted=near is not None)
    if not current.settled:
        steps = PATIENCE
        for i, factor in enumerate(_alpha_factors(problem)):
            if i == 0:
                current = ActiveSetIterate(None, first_guess(problem, None))
            current = search.steps_at_larger_alpha(current, factor)
            if not current.settled:
                steps = 1
                break
        current = search.settle(current, steps)
    if not current.settled or current.iterate is None:
        raise SolverError(f"the active set did not settle in {counts.newton} Newton steps. Try a larger alpha.")
    return current.iterate, current.guess


@dataclass(frozen=True)
class _Search:
    """The stages of the search for one problem's active set. Each has a face solver of its own."""

    problem: QuadraticProblem
    face_solver: FaceSolverFactory
    tolerance: float
    counts: IterationCounts

    @temporary_arena()
    def steps(self, start: ActiveSetIterate, max_steps: int, trusted: bool = False) -> ActiveSetIterate:
        """Take Newton steps for the problem itself, until the active set settles or the steps run out.

        Args:
            trusted: Whether the start's active set is likely to be right, so that the first step is solved accurately.
        """
        newton = ActiveSets(self.face_solver(self.problem), self.counts)
        return newton.minimize(start, self.tolerance, max_steps, trusted)

    @temporary_arena()
    def steps_at_larger_alpha(self, start: ActiveSetIterate, factor: float) -> ActiveSetIterate:
        """Take Newton steps with α multiplied by a factor, until the active set has nearly settled."""
        newton = ActiveSets(self.face_solver(self.problem.with_larger_alpha(factor)), self.counts)
        return newton.minimize(start, tolerance=None, max_steps=PATIENCE)

    def settle(self, current: ActiveSetIterate, max_steps: int) -> ActiveSetIterate:
        """Take so many Newton steps, and if the active set has not settled by then, ask the interior point method."""
        current = self.steps(current, max_steps)
        if current.settled:
            return current
        with temporary_arena():
            for guess in interior_guesses(self.problem, self.face_solver, self.counts, current.guess.u):
                current = self.steps(guess, _TRIAL_STEPS)
                if current.settled:
                    return current
        return self.steps(current, LAST_STEPS)


def _alpha_factors(problem: QuadraticProblem) -> list[float]:
    """Return the factors on α of the problems that come before this one on the path, falling."""
    if not problem.constraints.any_inequality:
        return []
    first = problem.physics.response_norm**2 / _MILD / problem.alpha_factor
    if first < _MILD:
        return []
    count = int(np.ceil(np.log(first) / np.log(_PATH_RATIO)))
    return np.geomspace(first, 1.0, count + 1)[:-1].tolist()
