"""Globalised semismooth Newton.

For a quadratic cost with gradient g, and a diagonal C below its Hessian, the optimum is the fixed point of
v ↦ u(v) = Proj(v − C⁻¹g(v)). A Newton step minimises over the face that u(v) lies on. It is a descent direction of
the dual function, which is convex and has the gradient (Hessian − C)(v − u(v)). Along the step g is affine, so the
exact line search that prevents cycling costs no PDE solve.

Further terms of the cost are met by an outer Newton method, each step of which is such a quadratic problem.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from dcp.errors import SolverError
from dcp.parallel import Array, anywhere
from dcp.solvers.constraints import Face, Projection
from dcp.solvers.linalg import add, diagonal, dot, own, scratch, times
from dcp.solvers.system import Effort, Iterate, Quadratic, Start, System

MAX_STEPS = 300
_FORCING = 0.02
"""While the active set changes, a step is solved to this fraction of the optimality residual."""


class FaceSolver(Protocol):
    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        """Return the minimiser over the face, with this relative accuracy of the control."""


def semismooth_newton(
    system: System,
    face_solver: Callable[[Quadratic], FaceSolver],
    tolerance: float,
    start: Start | None,
    effort: Effort,
) -> tuple[Iterate, Projection]:
    """Return the optimum, and the constraints that are active there."""
    size = len(system.r)
    u, active = (np.zeros(size), np.zeros(size, dtype=np.int8)) if start is None else (start.u, start.active)
    constraints = system.constraints
    active = np.where(np.isfinite(np.where(active > 0, constraints.upper, constraints.lower)), active, 0)
    guess, current = Projection(u, active.astype(np.int8), 0.0), None
    for _ in range(MAX_STEPS):
        with scratch():
            cost = _model(system, current)
            new, guess = _ActiveSets(system, cost, face_solver(cost), effort).minimize(guess, current, tolerance)
        if system.state_term is None and system.control_term is None:
            return new, guess
        if current is not None:
            change, scale = system.norm(new.u - current.u), system.norm(new.u)
            if change <= max(2 * tolerance * scale, 1e-12 * scale, system.negligible(new.y)):
                return new, guess
            if change > 1e-5 * scale:
                new = current.towards(new, _damping(system, current, new))
        current = new
    raise SolverError(
        f"Newton's method did not converge in {MAX_STEPS} steps. Are the cost's further terms twice differentiable?"
    )


def _model(system: System, at: Iterate | None) -> Quadratic:
    """Return the cost's Taylor polynomial of degree two; at first, the cost without its further terms."""
    M, d, H, r = system.M, system.d, own(system.metric.N.copy()), system.alpha * system.r
    H.scale(system.alpha)
    if at is not None and system.state_term is not None:
        curvature = system.state_term.hessian(at.y)
        M, d = add(M, curvature), d + times(curvature, at.y) - system.state_term.gradient(at.y)
    if at is not None and system.control_term is not None:
        curvature = system.control_term.hessian(at.u)
        H, r = add(H, curvature), r + times(curvature, at.u) - system.control_term.gradient(at.u)
    return Quadratic(M, d, H, r)


def _damping(system: System, old: Iterate, new: Iterate) -> float:
    """Return the step that minimises the true cost between two admissible controls."""

    def slope(t: float) -> float:
        at = old.towards(new, t)
        along_state = dot(system.comm, system.state_gradient(at.y), new.y - old.y)
        return along_state + dot(system.comm, system.control_gradient(at.u), new.u - old.u)

    if not system.exact_gradient or not (initial := slope(0.0)) < 0:
        return 1.0
    end = next((t for t in 0.5 ** np.arange(50) if np.isfinite(slope(t))), 0.0)
    return end if slope(end) <= -initial / 4 else brentq(slope, 0.0, end, rtol=1e-2)


class _ActiveSets:
    """Solves one quadratic problem."""

    def __init__(self, system: System, cost: Quadratic, solver: FaceSolver, effort: Effort) -> None:
        self.system, self.cost, self.solver, self.effort = system, cost, solver, effort
        self.C = diagonal(cost.H) if system.metric.cell_size == 1 else system.alpha * system.metric.convexity

    def _step(self, guess: Projection, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        self.effort.newton += 1
        return self.solver.minimize(self.system.constraints.face(guess, self.C), accuracy, near, final)

    def minimize(self, guess: Projection, near: Iterate | None, tolerance: float) -> tuple[Iterate, Projection]:
        system, constraints = self.system, self.system.constraints
        if not constraints.any_inequality:
            current = self._step(guess, tolerance, near, final=True)
            return current, constraints.project(current.u, self.C)
        accuracy, current, gradient = max(tolerance, 1e-3), near, None
        fewest_changes, length = np.inf, 0.0
        for _ in range(MAX_STEPS):
            new = self._step(guess, accuracy, current, final=accuracy <= tolerance)
            new_gradient = self.cost.gradient(system, new)
            predicted = constraints.project(new.u - new_gradient / self.C, self.C)
            changed = (predicted.active != guess.active) | (np.sign(predicted.multiplier) != np.sign(guess.multiplier))
            changed &= ~constraints.pinned
            allowed = max(tolerance * system.norm(new.u), system.negligible(new.y))
            settled = system.norm(changed * (new.u - predicted.u)) <= allowed
            if accuracy <= tolerance and (
                settled or (gradient is not None and system.norm(new.u - current.u) <= allowed and length == 1)
            ):
                u = constraints.clip(new.u)
                return Iterate(u, new.y, new.z), Projection(u, predicted.active, predicted.multiplier)
            length, changes = 1.0, system.comm.allreduce(int(changed.sum()))
            trusted = settled or not system.exact_gradient or (not system.metric.is_mass and changes < fewest_changes)
            fewest_changes = min(fewest_changes, changes)
            if current is not None and gradient is not None and not trusted:
                length = self._line_search(current.u, gradient, new.u - current.u, new_gradient - gradient)
                if length < 1:
                    new, new_gradient = current.towards(new, length), gradient + length * (new_gradient - gradient)
                    predicted = constraints.project(new.u - new_gradient / self.C, self.C)
            current, gradient = new, new_gradient
            guess = predicted._replace(u=current.u)
            residual = system.norm(current.u - predicted.u) / max(system.norm(predicted.u), np.finfo(float).tiny)
            accuracy = min(accuracy / (1 if length else 100), _FORCING * residual**1.5)
            if settled or not anywhere(system.comm, changed) or accuracy < 10 * tolerance:
                accuracy = tolerance
        raise SolverError(f"the active set did not settle in {MAX_STEPS} Newton steps. Try a larger alpha.")

    def _line_search(self, v: Array, g: Array, dv: Array, dg: Array) -> float:
        """Return the step in [0, 1] that minimises the dual function."""
        system = self.system
        curved = dg - self.C * dv
        origin, direction = v - g / self.C, dv - dg / self.C

        def slope(t: float) -> float:
            u = system.constraints.project(origin + t * direction, self.C).u
            return dot(system.comm, curved, v + t * dv - u)

        if not (initial := slope(0.0)) < 0:
            return 1.0 if slope(1.0) <= initial else 0.0
        return 1.0 if slope(1.0) <= -initial / 10 else brentq(slope, 0.0, 1.0, xtol=1e-12, rtol=1e-2)
