"""A model of the reduced Hessian that remembers every product with it.

The reduced Hessian is H + K, with K = BᵀA⁻ᵀM A⁻¹B. K is the same for every active set and every alpha, and only few of
its eigenvalues matter where a control acts on a boundary or in a small region. So each product K d is kept, in the
Nyström model K̂ = UᵀU, which is exact for all directions so far and never above K.
"""

import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from dcp.linalg.matrices import Apply, diagonal, dot, times
from dcp.model.constraints import Face
from dcp.parallel import Array, Comm, totals
from dcp.solvers.system import Iterate, Quadratic, System

_MOST_ROWS = 600
_NEW_FROM = 1e-9
"""A product is kept if the model misses this share of its curvature. Less may be round-off."""
_LIFTED = 0.1
"""The share of a direction's curvature by which the model may be above the Hessian."""
_SAFETY = 0.5
_FACE_STEPS = 100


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

    @property
    def full(self) -> bool:
        return self.count == _MOST_ROWS

    def times(self, x: Array) -> Array:
        return totals(self.comm, self.rows @ x) @ self.rows

    def inverse(self, face: Face, diagonal: Array) -> Apply:
        """Return the inverse of the model plus a diagonal matrix, on a face's directions, by Woodbury's formula.

        The rows are projected first. A normal is nearly the largest mode, which the inverse knows least accurately.
        """
        tangent = face.restricted(lambda r: r / diagonal)
        if not self.count:
            return tangent
        roots = face.free / np.sqrt(diagonal)
        scaled = self.rows * roots
        for normal in (roots * each for each in face.normals):
            scaled -= np.outer(totals(self.comm, scaled @ normal) / dot(self.comm, normal, normal), normal)
        gram = totals(self.comm, scaled @ scaled.T)
        factors = cho_factor(gram + np.diag(1 + 1e-14 * np.diag(gram)), check_finite=False)

        def apply(r: Array) -> Array:
            shares = cho_solve(factors, totals(self.comm, scaled @ (roots * r)), check_finite=False)
            return tangent(r - (shares @ scaled) * np.sqrt(diagonal))

        return apply

    def learn(self, direction: Array, product: Array, doubt: float = 0.0, own: float = 0.0) -> None:
        """Make the model exact for one more direction, or a little too small if its curvature is in `doubt`.

        A curvature that a solver's error has made too small would lift the model far above the Hessian. Round-off
        can do so too, over a hundred rows. Such a model would hide a part of the error, so it starts anew. `own` is the
        direction's curvature in H.
        """
        missed, whole = product - self.times(direction), abs(dot(self.comm, product, direction))
        if (curvature := dot(self.comm, missed, direction)) < -_LIFTED * (own + whole) - doubt:
            self.count, missed, curvature = 0, product, whole
        if curvature > _NEW_FROM * whole:
            if self.count == len(self._store):
                self._store = np.concatenate([self._store, np.empty_like(self._store)])[:_MOST_ROWS]
            self._store[self.count] = missed / math.sqrt(curvature + doubt)
            self.count += 1


class ModelFace:
    """Minimises the model over a face. It has the true gradient at the controls `anchor`, where Bᵀz is `pull`."""

    def __init__(self, model: HessianModel, anchor: Array, pull: Array, system: System, cost: Quadratic) -> None:
        self.model, self.anchor, self.pull, self.system, self.cost = model, anchor, pull, system, cost
        self.diagonal = diagonal(cost.H)

    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        model, H = self.model, self.cost.H

        def pull(u: Array) -> Array:
            return self.pull + model.times(u - self.anchor)

        def along(r: Array) -> Array:
            """Drop the multipliers from a residual. Their round-off would drown the rest."""
            return self.diagonal * tangent(r)

        tangent = face.restricted(lambda r: r / self.diagonal)
        load = along(self.cost.r - face.slope - times(H, face.point) - pull(face.point))
        inverse = model.inverse(face, self.diagonal)
        allowed = _SAFETY * accuracy * self.system.norm(face.point) * math.sqrt(self.system.alpha_factor)
        step = _conjugate_gradients(model.comm, lambda x: along(times(H, x) + model.times(x)), inverse, load, allowed)
        u = face.point + tangent(self.diagonal * step)  # where a face has no directions, CG follows round-off
        return Iterate(u, np.empty(0), pull(u))


def _conjugate_gradients(comm: Comm, matrix: Apply, inverse: Apply, load: Array, allowed: float) -> Array:
    """Solve with the model. The inverse knows only H's diagonal, which takes a few steps to make up for."""
    x, residual = np.zeros(len(load)), load
    direction = inverse(residual)
    first = size = dot(comm, residual, direction)
    for _ in range(_FACE_STEPS):
        if not size > max(min(allowed**2, 1e-2 * first), 1e-26 * first):
            break
        product = matrix(direction)
        if not (curvature := dot(comm, direction, product)) > 0:  # only round-off is left
            break
        length = size / curvature
        x, residual = x + length * direction, residual - length * product
        size, last = dot(comm, residual, preconditioned := inverse(residual)), size
        direction = preconditioned + size / last * direction
    return x
