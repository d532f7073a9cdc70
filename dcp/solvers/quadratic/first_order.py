"""The papers' first-order iterations: the projected gradient method, and the fixed point of the projection formula."""

from collections.abc import Callable

import numpy as np

from dcp.errors import InputError, SolverError
from dcp.interruption import poll
from dcp.linalg.condensed import Solver
from dcp.linalg.matrices import Apply, dot, times
from dcp.model.constraints import Projection
from dcp.parallel import Array
from dcp.progress import phase, report_step
from dcp.solvers.system import Iterate, IterationCounts, Start, System


def evaluate(system: System, state: Solver, u: Array) -> Iterate:
    """Return the state and the adjoint of a control."""
    poll()
    y = state.solve(times(system.B, u) + system.f)
    return Iterate(u, y, state.solve(system.state_gradient(y), transpose=True))


def projected_gradient(
    system: System, state: Solver, tolerance: float, max_steps: int, start: Start | None, effort: IterationCounts
) -> tuple[Iterate, Projection]:
    """u ← Proj(u − ρ J′(u)), with ρ as large as the curvature along each step allows."""

    def gradient(u: Array) -> Array:
        effort.gradient += 1
        return system.gradient(u, evaluate(system, state, u).z)

    first = _first(system, start)
    negligible = system.negligible(state.solve(times(system.B, first) + system.f))
    optimum = _descend(system, gradient, first, tolerance, max_steps, "projected gradient method", negligible)
    return evaluate(system, state, optimum.u), optimum


def fixed_point(
    system: System, state: Solver, tolerance: float, max_steps: int, start: Start | None, effort: IterationCounts
) -> tuple[Iterate, Projection]:
    """u ← the best control for the present adjoint, relaxed as far as it takes for the change to shrink."""
    u, relaxation, last, relative = _first(system, start), 1.0, np.inf, None
    for _ in range(max_steps):
        effort.gradient += 1
        with phase("fixed point", effort.gradient, residual=relative):
            current = evaluate(system, state, u)
            pull = times(system.B_gradient, current.z, transpose=True)
            best = _descend(
                system, _plus(system.control_gradient, pull), u, tolerance / 10, 10_000, "fixed point's projection"
            )
        change, size = system.norm(best.u - u), system.norm(u)
        relative = change / size if size else None
        if change <= max(tolerance * size, system.negligible(current.y)):
            return current, best._replace(u=u)
        if not change < last * (1 - relaxation / 10):
            relaxation /= 2
        if relaxation < 1e-6:
            break
        u, last = u + relaxation * (best.u - u), change
    raise _diverges("fixed-point iteration", effort.gradient)


def _plus(gradient: Apply, constant: Array) -> Apply:
    return lambda u: gradient(u) + constant


def _first(system: System, start: Start | None) -> Array:
    if not system.metric.is_mass:
        raise InputError(
            'solver.algorithm: the first-order iterations need cost.norm = "l2" and no smoothness. Use "auto".'
        )
    return system.admissible(start)


def _descend(
    system: System,
    gradient: Callable[[Array], Array],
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
    weights, convexity = system.metric.weights, system.alpha_factor * system.metric.convexity()
    step, g = 1 / system.alpha_factor, gradient(u)
    floor = max(1e-14 * system.norm(g / convexity), negligible)
    for number in range(1, max_steps + 1):
        best = system.constraints.project(u - g / convexity, convexity)
        change, size = system.norm(best.u - u), system.norm(u)
        report_step("gradient step", number, residual=change / size if size else None)
        if change <= max(tolerance * size, floor):
            return best._replace(u=u)
        trial = system.constraints.project(u - step * g / weights, weights / step).u
        trial_gradient, squared = gradient(trial), system.norm(trial - u) ** 2
        curvature = dot(system.comm, trial_gradient - g, trial - u) / max(squared, np.finfo(float).tiny)
        if curvature * step <= 1.5:
            u, g = trial, trial_gradient
        step = min(1 / curvature, 2 * step) if curvature > 0 else step / 2
    raise _diverges(name, max_steps)


def _diverges(name: str, steps: int) -> SolverError:
    return SolverError(
        f"the {name} diverges or is too slow here: it has not converged after {steps} steps. "
        'Its rate falls with alpha. Use solver.algorithm = "auto".'
    )
