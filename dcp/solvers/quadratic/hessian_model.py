"""A model of the reduced Hessian that remembers every product with it.

The cost's Hessian is H + K, with K = BᵀA⁻ᵀM A⁻¹B. K is the same for every active set and every alpha, and only few of
its eigenvalues matter where a control acts on a boundary or in a small region. So each product K d is kept, in the
Nyström model K̂ = UᵀU, which is exact for all directions so far and never above K.
"""

import math
from dataclasses import replace

import numpy as np
import scipy

from dcp.linalg.matrices import Apply, dot
from dcp.model.constraints import Face
from dcp.model.iterate import Iterate
from dcp.model.reduced_hessian import HessianModel
from dcp.parallel import Array, Comm, totals
from dcp.solvers.quadratic.problem import QuadraticProblem
from dcp.solvers.quadratic.states import EliminatedState

_FIRST_ROWS = 32
"""The rows of U for which there is room at first. The room doubles as it is needed."""
_MOST_ROWS = 600
_NEW_FROM = 1e-9
"""A product is kept if the model misses this share of its curvature. Less may be round-off."""
_LIFTED = 0.1
"""The share of a direction's curvature by which the model may be above the Hessian."""
_SAFETY = 0.5
"""The preconditioned residual is the error only up to a small factor."""
_FACE_STEPS = 100
"""The most steps of CG on one face."""


class NystromHessian(HessianModel):
    """The model K̂ = UᵀU of a reduced Hessian, which is 0 at first. Each rank holds its own controls' columns of U."""

    def __init__(self, comm: Comm, size: int) -> None:
        super().__init__(comm, size)
        self._store = np.empty((_FIRST_ROWS, size))
        self.count = 0
        """How many rows U has."""

    @property
    def rows(self) -> Array:
        """This rank's columns of U."""
        return self._store[: self.count]

    @property
    def full(self) -> bool:
        """Whether there is no room to learn another direction."""
        return self.count == _MOST_ROWS

    def apply(self, x: Array) -> Array:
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
        for unscaled in face.normals:
            normal = roots * unscaled
            scaled -= np.outer(totals(self.comm, scaled @ normal) / dot(self.comm, normal, normal), normal)
        gram = totals(self.comm, scaled @ scaled.T)
        factors = scipy.linalg.cho_factor(gram + np.diag(1 + 1e-14 * np.diag(gram)), check_finite=False)

        def apply(r: Array) -> Array:
            shares = scipy.linalg.cho_solve(factors, totals(self.comm, scaled @ (roots * r)), check_finite=False)
            return tangent(r - (shares @ scaled) * np.sqrt(diagonal))

        return apply

    def learn(self, direction: Array, product: Array, doubt: float = 0.0, control_curvature: float = 0.0) -> None:
        """Make the model exact for one more direction, or a little too small if its curvature is in doubt.

        A curvature that a solver's error has made too small would lift the model far above the Hessian. Round-off
        can do so too, over a hundred rows. Such a model would hide a part of the error, so it starts anew.

        Args:
            product: K times the direction.
            doubt: How large the error of the direction's curvature in K may be.
            control_curvature: The direction's curvature in H.
        """
        missed = product - self.apply(direction)
        whole = abs(dot(self.comm, product, direction))
        curvature = dot(self.comm, missed, direction)
        if curvature < -_LIFTED * (control_curvature + whole) - doubt:
            self.count = 0
            missed = product
            curvature = whole
        if curvature > _NEW_FROM * whole:
            if self.count == len(self._store):
                self._store = np.concatenate([self._store, np.empty_like(self._store)])[:_MOST_ROWS]
            self._store[self.count] = missed / math.sqrt(curvature + doubt)
            self.count += 1


def with_model(problem: QuadraticProblem, model: HessianModel, at: Iterate) -> QuadraticProblem:
    """Return the problem that has a model for its reduced Hessian, and the true gradient at one point."""
    state = problem.state
    modelled = EliminatedState(model, state.gradient(at), state.scales(at), known_controls=at.u)
    return replace(problem, state=modelled)


class ModelFaceSolver:
    """The face solver for a problem whose state is eliminated, with a `HessianModel`. It solves no PDE."""

    def __init__(self, problem: QuadraticProblem) -> None:
        state = problem.state
        assert isinstance(state, EliminatedState) and isinstance(state.hessian, HessianModel)
        self.problem = problem
        self.state = state
        self.model = state.hessian
        self.diagonal = problem.H.diagonal()

    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        """Return the minimiser over a face, as `FaceSolver` says."""
        problem = self.problem
        tangent = face.restricted(lambda r: r / self.diagonal)

        def along_face(r: Array) -> Array:
            """Drop the multipliers from a residual. Their round-off would drown the rest."""
            return self.diagonal * tangent(r)

        def hessian(x: Array) -> Array:
            return along_face(problem.H.apply(x) + self.model.apply(x))

        misfit_gradient = self.state.gradient(self.state.evaluate(face.point))
        load = along_face(problem.r - face.slope - problem.H.apply(face.point) - misfit_gradient)
        inverse = self.model.inverse(face, self.diagonal)
        allowed = _SAFETY * accuracy * problem.norm(face.point) * math.sqrt(problem.alpha_factor)
        step = _conjugate_gradients(problem.comm, hessian, inverse, load, allowed)
        u = face.point + tangent(self.diagonal * step)  # where a face has no directions, CG follows round-off
        return self.state.evaluate(u)


def _conjugate_gradients(comm: Comm, matrix: Apply, inverse: Apply, load: Array, allowed: float) -> Array:
    """Solve with the model, to the `allowed` error in its norm.

    The preconditioner `inverse` knows only H's diagonal, which takes a few steps to make up for.
    """
    x = np.zeros(len(load))
    residual = load
    direction = inverse(residual)
    energy = dot(comm, residual, direction)
    goal = max(min(allowed**2, 1e-2 * energy), 1e-26 * energy)
    for _ in range(_FACE_STEPS):
        if not energy > goal:
            break
        product = matrix(direction)
        curvature = dot(comm, direction, product)
        if not curvature > 0:  # only round-off is left
            break
        length = energy / curvature
        x = x + length * direction
        residual = residual - length * product
        preconditioned = inverse(residual)
        last_energy = energy
        energy = dot(comm, residual, preconditioned)
        direction = preconditioned + energy / last_energy * direction
    return x
