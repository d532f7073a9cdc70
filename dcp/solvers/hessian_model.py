"""Minimising with a model of the reduced Hessian that remembers every product with it.

The reduced Hessian is H + K, with K = BᵀA⁻ᵀM A⁻¹B. K is the same for every active set and every alpha, and only few of
its eigenvalues matter where a control acts on a boundary or in a small region. So each product K d is kept, in the
Nyström model K̂ = UᵀU, which is exact for all directions so far and never above K. A step minimises the model within the
constraints, which needs no PDE solve. That step is the next direction.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from dcp.errors import InputError, SolverError
from dcp.interruption import poll
from dcp.linalg.arena import scratch
from dcp.linalg.condensed import Solver
from dcp.linalg.matrices import Apply, diagonal, diagonal_rows, dot, from_rows, times
from dcp.parallel import Array, Comm, anywhere, totals
from dcp.solvers.active_sets import Progress
from dcp.solvers.constraints import Face, Projection
from dcp.solvers.first_order import evaluate
from dcp.solvers.newton import quadratic_model, semismooth_newton, with_further_terms
from dcp.solvers.system import Effort, Iterate, Quadratic, Start, System

_MOST_ROWS = 600
_NEW_FROM = 1e-9
"""A product is kept if the model misses this share of its curvature. Less may be round-off."""
_SAFETY = 0.5
_FORCING = 1e-2
"""The model is minimised to this share of the last step."""
_FACE_STEPS = 100
_CONFIRMATIONS = 3
"""An answer that fails so often from scratch is at round-off. The true residuals then judge it."""


class HessianModel:
    """K̂ = UᵀU, for one system's matrices. Each rank holds its own controls' columns of U."""

    def __init__(self, system: System) -> None:
        self.comm, self.matrices = system.comm, (system.A, system.B, system.M)
        self._store, self.count = np.empty((32, len(system.r))), 0

    def serves(self, system: System) -> bool:
        """Tell whether this system has the same K."""
        return all(own is other for own, other in zip(self.matrices, (system.A, system.B, system.M), strict=True))

    @property
    def rows(self) -> Array:
        return self._store[: self.count]

    def times(self, x: Array) -> Array:
        return totals(self.comm, self.rows @ x) @ self.rows

    def inverse(self, reciprocals: Array) -> Apply:
        """Return the inverse of the model plus a diagonal matrix, which is given by its reciprocals."""
        if not self.count:
            return lambda r: reciprocals * r
        rows, scaled = self.rows, self.rows * np.sqrt(reciprocals)
        gram = totals(self.comm, scaled @ scaled.T)
        factors = cho_factor(gram + np.diag(1 + 1e-14 * np.diag(gram)), check_finite=False)

        def apply(r: Array) -> Array:
            shares = cho_solve(factors, totals(self.comm, rows @ (reciprocals * r)), check_finite=False)
            return reciprocals * (r - shares @ rows)

        return apply

    def learn(self, direction: Array, product: Array) -> None:
        """Make the model exact for one more direction."""
        missed = product - self.times(direction)
        if (curvature := dot(self.comm, missed, direction)) > _NEW_FROM * abs(dot(self.comm, product, direction)):
            if self.count == len(self._store):
                self._store = np.concatenate([self._store, np.empty_like(self._store)])[:_MOST_ROWS]
            self._store[self.count] = missed / math.sqrt(curvature)
            self.count += 1


def suits_model(system: System) -> bool:
    """Tell whether the model can take this system.

    Its solves need a diagonal that is like N. With a bound on an integral, its active set often does not settle.
    """
    return system.metric.is_mass and system.exact_gradient and not system.constraints.integral_bounds


def minimize_with_model(
    system: System,
    state: Solver,
    model: HessianModel,
    tolerance: float,
    max_steps: int,
    start: Start | None,
    effort: Effort,
) -> tuple[Iterate, Projection]:
    """Return the optimum, and the constraints that are active there. `model` serves until a further term changes M."""
    if not suits_model(system):
        raise InputError(
            'solver.algorithm: "low-rank" needs cost.norm = "l2", the exact gradient, no smoothness, '
            'and no bound on an integral. Use "auto".'
        )

    @scratch()
    def minimize(at: Iterate | None, last: Progress | None) -> Progress:
        cost = quadratic_model(system, at)
        metric = replace(system.metric, N=cost.H, gram=cost.H)
        quadratic = replace(system, M=cost.M, d=cost.d, metric=metric, r=cost.r, state_term=None, control_term=None)
        guess = start if last is None else Start(last.guess.u, last.guess.active)
        own = model if model.serves(quadratic) else HessianModel(quadratic)
        return Progress(*_minimize_quadratic(quadratic, state, own, tolerance, max_steps, guess, effort), True)

    return with_further_terms(system, minimize(None, None), minimize, tolerance, effort)


def _minimize_quadratic(
    system: System,
    state: Solver,
    model: HessianModel,
    tolerance: float,
    max_steps: int,
    start: Start | None,
    effort: Effort,
) -> tuple[Iterate, Projection]:
    comm, size = system.comm, len(system.r)
    # In the model's problem the "adjoint" is the model's value of Bᵀz, so its B is the identity.
    identity = from_rows(comm, diagonal_rows(comm, np.ones(size)), size)
    modelled = replace(system, B=identity, B_gradient=identity)
    start = start or Start(np.zeros(size), np.zeros(size, dtype=np.int8))
    at, accuracy, confirmations = evaluate(system, state, start.u), _FORCING, 0
    candidate: Projection | None = None  # the active set of `at`, if its state and adjoint were solved from scratch
    effort.newton += 1
    for _ in range(max_steps):
        anchor = Iterate(at.u, at.y, times(system.B, at.z, transpose=True))
        best, active = semismooth_newton(modelled, partial(_ModelFace, model, anchor), accuracy, start, Effort())
        effort.newton += anywhere(comm, (active.active != start.active) & ~system.constraints.pinned)
        start, step = Start(best.u, active.active), best.u - at.u
        # The model is below the Hessian, so this bounds the error of `at` in the norm of N.
        error = math.sqrt(dot(comm, step, times(system.metric.N, step) + model.times(step)))
        allowed = max(_SAFETY * tolerance * system.norm(at.u), system.negligible(at.y))
        if candidate is not None and (error <= allowed or confirmations == _CONFIRMATIONS):
            return at, candidate
        if not math.isfinite(error) or (error > allowed and model.count == _MOST_ROWS):
            break
        if error > allowed:
            at, candidate = _advance(system, state, model, at, best.u), None
            effort.krylov += 1
        elif accuracy <= tolerance:  # a sum of many changes has drifted, if the first ones were large
            at, candidate, confirmations = evaluate(system, state, best.u), active, confirmations + 1
            effort.krylov += 1
        relative = system.norm(step) / (system.norm(best.u) or 1.0)
        accuracy = tolerance if error <= 100 * allowed else max(min(accuracy, _FORCING * relative), tolerance)
    raise SolverError(
        f"the model of the reduced Hessian did not converge with {model.count} directions. "
        'Raise solver.max_iterations or alpha, or try solver.algorithm = "reduced".'
    )


def _advance(system: System, state: Solver, model: HessianModel, at: Iterate, u: Array) -> Iterate:
    """Go on to the controls u. The change of the adjoint is the product with that step, which the model learns."""
    poll()
    dy = state.solve(times(system.B, u - at.u))
    dz = state.solve(times(system.M, dy), transpose=True)
    model.learn(u - at.u, times(system.B, dz, transpose=True))
    return Iterate(u, at.y + dy, at.z + dz)


class _ModelFace:
    """Minimises the model over a face. `anchor` is where it has the true gradient, with Bᵀz in the place of z."""

    def __init__(self, model: HessianModel, anchor: Iterate, system: System, cost: Quadratic) -> None:
        self.model, self.anchor, self.system, self.cost = model, anchor, system, cost
        self.diagonal = diagonal(cost.H)

    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        model, anchor, H = self.model, self.anchor, self.cost.H

        def pull(u: Array) -> Array:
            return anchor.z + model.times(u - anchor.u)

        load = self.cost.r - times(H, face.point) - pull(face.point)
        inverse = face.restricted(model.inverse(face.free / self.diagonal))
        allowed = _SAFETY * accuracy * self.system.norm(face.point) * math.sqrt(self.system.alpha_factor)
        step = _conjugate_gradients(model.comm, lambda x: times(H, x) + model.times(x), inverse, load, allowed)
        return Iterate(face.point + step, anchor.y, pull(face.point + step))


def _conjugate_gradients(comm: Comm, matrix: Apply, inverse: Apply, load: Array, allowed: float) -> Array:
    """Solve with the model. The inverse knows only H's diagonal, which takes a few steps to make up for."""
    x, residual = np.zeros(len(load)), load
    direction = inverse(residual)
    first = size = dot(comm, residual, direction)
    for _ in range(_FACE_STEPS):
        if not size > max(min(allowed**2, 1e-2 * first), 1e-26 * first):
            break
        product = matrix(direction)
        length = size / dot(comm, direction, product)
        x, residual = x + length * direction, residual - length * product
        size, last = dot(comm, residual, preconditioned := inverse(residual)), size
        direction = preconditioned + size / last * direction
    return x
