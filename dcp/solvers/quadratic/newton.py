"""Globalised semismooth Newton.

For a small α, the active set is found along a path of falling α that starts where the problem is mild, or failing that
by an interior point method. Further terms of the cost are met by an outer Newton method, each step of which is a
quadratic problem.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from dcp.errors import SolverError
from dcp.linalg.arena import scratch
from dcp.linalg.matrices import add, dot, scaled, times
from dcp.model.constraints import Projection
from dcp.progress import phase
from dcp.solvers.quadratic.active_sets import ActiveSets, FaceSolver, Progress
from dcp.solvers.quadratic.interior_point import interior_guesses
from dcp.solvers.system import Iterate, IterationCounts, Quadratic, Start, System

_MAX_STEPS = 300
"""Of the outer Newton method."""
_MILD = 30.0
"""The reduced Hessian's condition number at which the path starts."""
_PATH_RATIO = 5.0
_WARM_STEPS = 10
"""A start whose active set has not settled after so many steps is given up for the path."""
_PATIENCE = 15
"""Steps at one α, after which the interior point method takes over."""
_TRIAL_STEPS = 4
"""Newton steps from each of its guesses."""
_LAST_STEPS = 200
"""Newton steps if none of them settles."""


def semismooth_newton(
    system: System,
    face_solver: Callable[[System, Quadratic], FaceSolver],
    tolerance: float,
    start: Start | None,
    effort: IterationCounts,
) -> tuple[Iterate, Projection]:
    """Return the optimum, and the constraints that are active there.

    It tries the `start` first, then the path of falling α, and then the guesses of the interior point method.
    """

    def quadratic(
        system: System, at: Iterate | None, start: Progress, tolerance: float | None, steps: int, trusted: bool = False
    ) -> Progress:
        with scratch():
            cost = quadratic_model(system, at)
            return ActiveSets(system, cost, face_solver(system, cost), effort).minimize(
                start, tolerance, steps, trusted
            )

    def settle(at: Iterate | None, progress: Progress, steps: int) -> Progress:
        if (progress := quadratic(system, at, progress, tolerance, steps)).settled:
            return progress
        with scratch():
            for guess in interior_guesses(system, quadratic_model(system, at), face_solver, effort, progress.guess.u):
                if (progress := quadratic(system, at, guess, tolerance, _TRIAL_STEPS)).settled:
                    return progress
        return quadratic(system, at, progress, tolerance, _LAST_STEPS)

    progress = Progress(start.near if start else None, first_guess(system, start))
    if start is not None:
        progress = quadratic(system, None, progress, tolerance, _WARM_STEPS, trusted=start.near is not None)
    if not progress.settled:
        steps = _PATIENCE
        for i, factor in enumerate(_path(system)):
            first = progress if i else Progress(None, first_guess(system, None))
            if not (progress := quadratic(replace(system, alpha_factor=factor), None, first, None, _PATIENCE)).settled:
                steps = 1
                break
        progress = settle(None, progress, steps)
    return with_further_terms(system, progress, lambda at, last: settle(at, last, _PATIENCE), tolerance, effort)


def with_further_terms(
    system: System,
    progress: Progress,
    minimize: Callable[[Iterate, Progress], Progress],
    tolerance: float,
    effort: IterationCounts,
) -> tuple[Iterate, Projection]:
    """Go on by Newton's method from the optimum without the cost's further terms, if there are any.

    `minimize` takes a point and the last progress, and minimises the `quadratic_model` at that point.
    """
    current, relative = None, None
    for step in range(1, _MAX_STEPS + 1):
        if not progress.settled or (new := progress.iterate) is None:
            raise SolverError(f"the active set did not settle in {effort.newton} Newton steps. Try a larger alpha.")
        if system.state_term is None and system.control_term is None:
            return new, progress.guess
        if current is not None:
            change, scale = system.norm(new.u - current.u), system.norm(new.u)
            if change <= max(2 * tolerance * scale, 1e-12 * scale, system.negligible(new.y)):
                return new, progress.guess
            relative = change / (scale or 1.0)
            if change > 1e-5 * scale:
                new = current.towards(new, _damping(system, current, new))
        current = new
        with phase("outer Newton", step, change=relative):
            progress = minimize(current, progress)
    raise SolverError(
        f"Newton's method did not converge in {_MAX_STEPS} steps. Are the cost's further terms twice differentiable?"
    )


def first_guess(system: System, start: Start | None) -> Projection:
    """Return a start, or else the controls 0, as a guess at all active constraints."""
    constraints = system.constraints
    held = np.zeros(len(constraints.integral_bounds)) if start is None else constraints.overstepped(start.u, 1e-9)
    start = start or Start(np.zeros_like(system.r), np.zeros(len(system.r), dtype=np.int8))
    bound = np.where(start.active > 0, constraints.upper, constraints.lower)
    active = np.where(np.isfinite(bound), start.active, 0).astype(np.int8)
    return Projection(start.u, active, held, constraints.signs(np.where(active, bound, start.u)))


def _path(system: System) -> list[float]:
    """Return the factors on α that come before the problem itself, falling."""
    if (
        not system.constraints.any_inequality
        or (mild := system.physics.response**2 / _MILD) < _MILD * system.alpha_factor
    ):
        return []
    count = int(np.ceil(np.log(mild / system.alpha_factor) / np.log(_PATH_RATIO)))
    return np.geomspace(mild, system.alpha_factor, count + 1)[:-1].tolist()


def quadratic_model(system: System, at: Iterate | None) -> Quadratic:
    """Return the cost's Taylor polynomial of degree two; at first, the cost without its further terms."""
    M, d, H, r = system.M, system.d, system.metric.N, system.r
    if system.alpha_factor != 1:
        H, r = scaled(H, system.alpha_factor), system.alpha_factor * r
    if at is not None and system.state_term is not None:
        curvature = system.state_term.hessian(at.y)
        M, d = add(M, curvature), d + times(curvature, at.y) - system.state_term.gradient(at.y)
    if at is not None and system.control_term is not None:
        curvature = system.control_term.hessian(at.u)
        H, r = add(H, curvature), r + times(curvature, at.u) - system.control_term.gradient(at.u)
    return Quadratic(M, d, H, r)


def _damping(system: System, old: Iterate, new: Iterate) -> float:
    """Return the step that minimises the true cost between two admissible controls, with the prices' chord."""
    chord = system.constraints.l1_cost(new.u) - system.constraints.l1_cost(old.u)

    def slope(t: float) -> float:
        at = old.towards(new, t)
        along_state = dot(system.comm, system.state_gradient(at.y), new.y - old.y)
        return chord + along_state + dot(system.comm, system.control_gradient(at.u), new.u - old.u)

    if not system.exact_gradient or not (initial := slope(0.0)) < 0:
        return 1.0
    end = next((t for t in 0.5 ** np.arange(50) if np.isfinite(slope(t))), 0.0)
    return end if slope(end) <= -initial / 4 else brentq(slope, 0.0, end, rtol=1e-2, disp=False)
