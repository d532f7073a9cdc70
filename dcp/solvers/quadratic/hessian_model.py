"""A model of the reduced Hessian that remembers every product with it.

The cost's Hessian is H + K, with K = BᵀA⁻ᵀM A⁻¹B. K is the same for every active set and every alpha, and only few of
its eigenvalues matter where a control acts on a boundary or in a small region. So each product K d is kept, in the
Nyström model K̂ = UᵀU, which is exact for all directions so far and never above K.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from dcp.linalg.band import Band
from dcp.linalg.coupled import CoupledInTime
from dcp.linalg.krylov import conjugate_gradients
from dcp.linalg.matrices import Apply, dot
from dcp.model.constraints import Face
from dcp.model.iterate import Iterate
from dcp.model.reduced_hessian import HessianModel
from dcp.parallel import Array, Comm, on_root, totals
from dcp.solvers.quadratic.problem import QuadraticProblem
from dcp.solvers.quadratic.states import EliminatedState

_FIRST_ROWS = 32
"""The rows of U for which there is room at first. The room doubles as it is needed."""
_MOST_ROWS = 600
_UPDATE_FROM = 64
"""The rows from which their Gram matrix is updated from one face to the next. With fewer it is as fast to make anew."""
_MOST_CANCELLATION = 10.0
"""The factor by which the terms that have entered a Gram matrix may exceed it, before their round-off matters."""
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
        self._gram = _Gram(comm)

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
        if self.count >= _UPDATE_FROM and not face.normals:
            return self._updated_inverse(face.free / diagonal)
        roots = face.free / np.sqrt(diagonal)
        scaled = self.rows * roots
        for unscaled in face.normals:
            normal = roots * unscaled
            scaled -= np.outer(totals(self.comm, scaled @ normal) / dot(self.comm, normal, normal), normal)
        factors = _capacitance_factors(totals(self.comm, scaled @ scaled.T))

        def apply(r: Array) -> Array:
            shares = scipy.linalg.cho_solve(factors, totals(self.comm, scaled @ (roots * r)), check_finite=False)
            return tangent(r - (shares @ scaled) * np.sqrt(diagonal))

        return apply

    def banded_inverse(self, face: Face, band: Band) -> Apply:
        tangent = face.restricted(band.solver(face.free))
        if not self.count:
            return tangent
        rows = self.rows
        gram = totals(self.comm, np.array([tangent(row) for row in rows]) @ rows.T)
        factors = _capacitance_factors(gram)

        def apply(r: Array) -> Array:
            shares = scipy.linalg.cho_solve(factors, totals(self.comm, rows @ tangent(r)), check_finite=False)
            return tangent(r - shares @ rows)

        return apply

    def _updated_inverse(self, weights: Array) -> Apply:
        """Return `inverse` for a face without normals. It holds until rows are dropped.

        Args:
            weights: The inverse of the diagonal matrix on the free unknowns, and 0 on the others.
        """
        rows = self.rows
        factors = _capacitance_factors(self._gram.of(rows, weights))

        def apply(r: Array) -> Array:
            shares = scipy.linalg.cho_solve(factors, totals(self.comm, rows @ (weights * r)), check_finite=False)
            return weights * (r - shares @ rows)

        return apply

    def compress(self, diagonal: Array) -> None:
        """Keep the half of the model's modes that are largest beside a diagonal matrix. It stays below the Hessian."""
        kept = self.count // 2
        gram = self._gram.of(self.rows, 1 / diagonal)
        modes = on_root(self.comm, lambda: np.linalg.eigh(gram).eigenvectors[:, -kept:])
        self._store[:kept] = modes.T @ self.rows
        self.count = kept
        self._gram = _Gram(self.comm)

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
            self._gram = _Gram(self.comm)
            missed = product
            curvature = whole
        if curvature > _NEW_FROM * whole:
            if self.count == len(self._store):
                self._store = np.concatenate([self._store, np.empty_like(self._store)])[:_MOST_ROWS]
            self._store[self.count] = missed / math.sqrt(curvature + doubt)
            self.count += 1


class _Gram:
    """The matrix U W Uᵀ, for a U that gains rows, and a diagonal W that mostly changes in few entries."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self._own = np.empty((0, 0))
        """The part that this rank's columns contribute."""
        self._weights = np.empty(0)
        self._turnover = np.empty(0)
        """The diagonal that `_own` would have if all its terms had been added, and none subtracted."""

    def of(self, rows: Array, weights: Array) -> Array:
        """Return the matrix for U's rows, which begin with those of the last call, and W's diagonal."""
        known = len(self._own)
        if known and not self._reweigh(rows[:known], weights):
            known = 0
        own = np.empty((len(rows), len(rows)))
        if known:
            own[:known, :known] = self._own
            own[known:] = (rows[known:] * weights) @ rows.T
            own[:known, known:] = own[known:, :known].T
        else:
            used = np.flatnonzero(weights)
            scaled = rows.take(used, axis=1)
            scaled *= np.sqrt(weights[used])
            own[:] = scaled @ scaled.T
        self._own = own
        self._weights = weights
        self._turnover = np.concatenate([self._turnover[:known], np.diag(own)[known:]])
        return totals(self.comm, own)

    def _reweigh(self, rows: Array, weights: Array) -> bool:
        """Follow a change of W, and tell whether that has worked. It is left undone where making it anew is faster."""
        changed = np.flatnonzero(weights != self._weights)
        if 2 * len(changed) > np.count_nonzero(weights):
            return False
        if len(changed):
            columns = rows.take(changed, axis=1)
            change = (weights - self._weights)[changed]
            self._own += (columns * change) @ columns.T
            self._turnover += columns**2 @ np.abs(change)
        return bool(np.all(self._turnover <= _MOST_CANCELLATION * (1 + np.diag(self._own))))


def _capacitance_factors(gram: Array) -> tuple[Array, bool]:
    """Return Cholesky's factors of the identity plus a Gram matrix, whose round-off must not make that indefinite."""
    return scipy.linalg.cho_factor(gram + np.diag(1 + 1e-14 * np.diag(gram)), check_finite=False)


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
        self.band = problem.H.band() if isinstance(problem.H, CoupledInTime) else None
        self.diagonal = problem.H.diagonal() if self.band is None else self.band.diagonal

    def _preconditioner(self, face: Face) -> Apply:
        """Return an inverse that knows only H's diagonal in space, which CG makes up for in a few steps."""
        if self.band is None:
            return self.model.inverse(face, self.diagonal)
        return self.model.banded_inverse(face, self.band)

    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        """Return the minimiser over a face, as `FaceSolver` says."""
        problem = self.problem
        tangent = face.restricted(lambda r: r / self.diagonal)

        along_face = partial(face.without_multipliers, diagonal=self.diagonal)

        def hessian(x: Array) -> Array:
            return along_face(problem.H.apply(x) + self.model.apply(x))

        misfit_gradient = self.state.gradient(self.state.evaluate(face.point))
        load = along_face(problem.r - face.slope - problem.H.apply(face.point) - misfit_gradient)
        del misfit_gradient  # each of these vectors may be as large as a trajectory
        inverse = self._preconditioner(face)
        allowed = _SAFETY * accuracy * problem.norm(face.point) * math.sqrt(problem.alpha_factor)

        def goal(first_energy: float) -> float:
            return max(min(allowed**2, 1e-2 * first_energy), 1e-26 * first_energy)

        step = conjugate_gradients(problem.comm, hessian, inverse, load, goal, _FACE_STEPS)
        del load, inverse
        if face.normals:  # where a face has no directions, CG follows round-off
            step = tangent(self.diagonal * step)
        else:
            step *= face.free
        return self.state.evaluate(face.point + step)
