"""The papers' first-order iterations: the projected gradient method, and the fixed point of the projection formula."""

import numpy as np

from dcp.errors import InputError, SolverError
from dcp.linalg.matrices import Apply, dot
from dcp.model.constraints import Projection
from dcp.model.iterate import Iterate, Start
from dcp.parallel import Array
from dcp.progress import phase, report_step
from dcp.solvers.optimum import IterationCounts
from dcp.solvers.quadratic.problem import QuadraticProblem
from dcp.solvers.quadratic.states import ReducedMisfit

_PROJECTION_STEPS = 10_000
"""The most gradient steps towards the best controls for one adjoint. They solve no PDE."""
_LEAST_RELAXATION = 1e-6
"""The relaxation below which the fixed-point iteration is given up."""
_LONGEST_STEP = 1.5
"""A gradient step is rejected if it is longer than this over its curvature. From 2 on, the cost would rise."""


def suits_first_order(problem: QuadraticProblem) -> bool:
    """Tell whether the first-order iterations can take a problem. They need a diagonal that is like N."""
    return problem.metric.is_mass and not problem.metric.has_rates


def projected_gradient(
    problem: QuadraticProblem,
    misfit: ReducedMisfit,
    tolerance: float,
    max_steps: int,
    start: Start | None,
    counts: IterationCounts,
) -> tuple[Iterate, Projection]:
    """Return the optimum and its active set, by u ← Proj(u − ρ J′(u)) with ρ as large as the curvature allows.

    Args:
        misfit: The cost of the problem's state, as a function of the controls.
        tolerance: The relative length of a projected gradient step that ends the iteration.
        counts: Receives the steps that are taken.
    """
    at = misfit.evaluate(_first_controls(problem, start))

    def gradient(u: Array) -> Array:
        nonlocal at
        counts.gradient += 1
        if u is not at.u:
            at = misfit.evaluate(u)
        return problem.gradient(at)

    negligible = problem.scales(at).negligible
    optimum = _descend(problem, gradient, at.u, tolerance, max_steps, "projected gradient method", negligible)
    return misfit.evaluate(optimum.u), optimum


def fixed_point(
    problem: QuadraticProblem,
    misfit: ReducedMisfit,
    tolerance: float,
    max_steps: int,
    start: Start | None,
    counts: IterationCounts,
) -> tuple[Iterate, Projection]:
    """Return the optimum and its active set, by u ← the best controls for the present adjoint.

    The iteration is relaxed as far as it takes for its change to shrink.

    Args:
        misfit: The cost of the problem's state, as a function of the controls.
        tolerance: The relative change of the controls, before it is relaxed, that ends the iteration.
        counts: Receives the steps that are taken.
    """
    u = _first_controls(problem, start)
    relaxation = 1.0
    last_change = np.inf
    relative = None
    for _ in range(max_steps):
        counts.gradient += 1
        with phase("fixed point", counts.gradient, residual=relative):
            current = misfit.evaluate(u)
            best = _best_for_adjoint(problem, current, tolerance / 10)
        change = problem.norm(best.u - u)
        size = problem.norm(u)
        relative = change / size if size else None
        if change <= max(tolerance * size, problem.scales(current).negligible):
            return current, best._replace(u=u)
        if not change < last_change * (1 - relaxation / 10):
            relaxation /= 2
        if relaxation < _LEAST_RELAXATION:
            break
        u = u + relaxation * (best.u - u)
        last_change = change
    raise _divergence("fixed-point iteration", counts.gradient)


def _first_controls(problem: QuadraticProblem, start: Start | None) -> Array:
    """Return admissible controls to start from, or raise an `InputError` if the problem does not suit."""
    if not suits_first_order(problem):
        raise InputError(
            'solver.algorithm: the first-order iterations need cost.norm = "l2" and no smoothness, in space or in '
            'time. Use "auto".'
        )
    return problem.controls.admissible(start)


def _best_for_adjoint(problem: QuadraticProblem, at: Iterate, tolerance: float) -> Projection:
    """Return the controls that would be optimal if the adjoint stayed as it is at this point."""
    misfit_gradient = problem.state.gradient(at)

    def gradient(u: Array) -> Array:
        return problem.control_gradient(u) + misfit_gradient

    return _descend(problem, gradient, at.u, tolerance, _PROJECTION_STEPS, "fixed point's projection")


def _descend(
    problem: QuadraticProblem,
    gradient_at: Apply,
    u: Array,
    tolerance: float,
    max_steps: int,
    name: str,
    negligible: float = 0.0,
) -> Projection:
    """Minimise by projected gradient steps from u.

    Args:
        name: The method's, for the message if it fails.
        negligible: The length of a step that is round-off. It ends the iteration where the optimal control is 0.
    """
    weights = problem.metric.weights
    convexity = problem.alpha_factor * problem.metric.convexity()
    step = 1 / problem.alpha_factor
    gradient = gradient_at(u)
    floor = max(1e-14 * problem.norm(gradient / convexity), negligible)
    for number in range(1, max_steps + 1):
        best = problem.constraints.project(u - gradient / convexity, convexity)
        change = problem.norm(best.u - u)
        size = problem.norm(u)
        relative = change / size if size else None
        report_step("gradient step", number, residual=relative)
        if change <= max(tolerance * size, floor):
            return best._replace(u=u)
        trial = problem.constraints.project(u - step * gradient / weights, weights / step).u
        trial_gradient = gradient_at(trial)
        squared_length = max(problem.norm(trial - u) ** 2, np.finfo(float).tiny)
        curvature = dot(problem.comm, trial_gradient - gradient, trial - u) / squared_length
        if curvature * step <= _LONGEST_STEP:
            u = trial
            gradient = trial_gradient
        if curvature > 0:
            step = min(1 / curvature, 2 * step)
        else:
            step /= 2
    raise _divergence(name, max_steps)


def _divergence(name: str, steps: int) -> SolverError:
    return SolverError(
        f"the {name} diverges or is too slow here: it has not converged after {steps} steps. "
        'Its rate falls with alpha. Use solver.algorithm = "auto".'
    )
