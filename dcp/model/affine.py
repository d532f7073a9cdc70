"""The steady state equations' common part, and the affine equation A y = B u + f."""

import copy
from abc import abstractmethod
from typing import Self

import numpy as np

from dcp.linalg.matrices import Mat, diagonal, dot
from dcp.linalg.packed import Packed
from dcp.model.curvature import CurvaturePart
from dcp.model.equation import Linearization, StateEquation
from dcp.model.iterate import Iterate
from dcp.model.matrix_linearization import MatrixLinearization
from dcp.model.misfit import Misfit
from dcp.model.residuals import relative_residual
from dcp.model.settings import SolveOptions
from dcp.parallel import Array, anywhere, largest, total

_LEAST_LOAD = 1e-3
"""This share of the state's largest value counts among the adjoint's loads. They may all be round-off otherwise."""
_SINGULAR = 1e-14
"""A matrix is taken to be singular if its entries add up to less than this share of its diagonal."""


class SteadyEquation(StateEquation):
    """An equation A y + n(y, u) = B u + f with assembled matrices: that of a steady problem or of a node in time."""

    linear_part: MatrixLinearization
    has_nonlinear_controls = False
    """Whether n depends on the controls, so that a linearisation has a B of its own."""

    def __init__(self, linear_part: MatrixLinearization, load: Packed) -> None:
        self.comm = linear_part.comm
        self.linear_part = linear_part
        self.load = load
        self.size = load.size

    @property
    def f(self) -> Array:
        """The load where all controls are 0. It must not be changed."""
        return self.load.unpacked()

    @abstractmethod
    def nonlinear_term(self, y: Array, u: Array) -> Array | float:
        """Return n(y, u)."""

    @abstractmethod
    def linearize(self, y: Array, u: Array) -> MatrixLinearization: ...

    def new_linearization(self, y: Array, u: Array) -> MatrixLinearization:
        """Return the linearisation at a point. Any new matrices belong to the active arena, and are not held here."""
        return self.linear_part

    def new_control_matrix(self, y: Array, u: Array) -> Mat:
        """Return the B of `new_linearization`, without making its A."""
        return self.linear_part.B

    def with_further_load(self, load: Array) -> Self:
        """Return the equation with more on its right side, which shares this one's matrices and factors.

        Args:
            load: What is added to f, such as the source that earlier time steps leave.
        """
        loaded = copy.copy(self)
        loaded.load = Packed(self.f + load)
        return loaded

    def right_side(self, u: Array) -> Array:
        """Return B u + f."""
        return self.load.add_to(self.linear_part.control_load(u))

    def residual(self, y: Array, u: Array) -> Array:
        return self.right_side(u) - self.linear_part.apply(y) - self.nonlinear_term(y, u)

    def affine(self, linearization: Linearization, f: Array) -> "AffineEquation":
        assert isinstance(linearization, MatrixLinearization)
        return AffineEquation.of(linearization, f)

    def relative_residuals(self, at: Iterate, misfit: Misfit, further_load: Array | None) -> tuple[float, float]:
        A = self.linear_part.A
        forcing = self.linear_part.control_load(at.u)
        given = self.f - self.nonlinear_term(at.y, at.u)
        state = relative_residual(A, at.y, A.times(at.y) - forcing - given, forcing, given)

        weighted_state = misfit.M.apply(at.y)
        adjoint_load = weighted_state - misfit.d
        if further_load is not None:
            adjoint_load += further_load
        least_load = misfit.M.apply(np.full(self.size, _LEAST_LOAD * largest(self.comm, np.abs(at.y))))
        missed = self.adjoint_product(at) - adjoint_load
        linear_load = A.times(at.z, transpose=True) - missed
        adjoint = relative_residual(A, at.z, missed, weighted_state, misfit.d, linear_load, least_load)
        return state, adjoint

    def relative_slope(self, y: Array) -> float:
        ones = self.uniform(1.0) - self.uniform(0.0)
        no_controls = np.zeros(self.linear_part.B.getLocalSize()[1])
        slope = dot(self.comm, ones, self.adjoint_product(Iterate(no_controls, y, ones)))
        size = total(self.comm, np.abs(diagonal(self.linear_part.A.blocks[-1][-1])))
        if not abs(slope) > _SINGULAR * size:
            return 0.0
        return slope / (size or abs(slope))


class AffineEquation(SteadyEquation):
    """The linear state equation A y = B u + f."""

    linear = True
    keys = ""

    @classmethod
    def of(cls, linearization: MatrixLinearization, f: Array) -> Self:
        """Return the equation with these matrices and this load."""
        return cls(linearization, Packed(f))

    def nonlinear_term(self, y: Array, u: Array) -> float:
        return 0.0

    def solve(self, u: Array, options: SolveOptions, guess: Array | None = None) -> Array:
        load = self.right_side(u)
        if not anywhere(self.comm, load):
            return load
        return self.linear_part.solve(load, options)

    def linearize(self, y: Array, u: Array) -> MatrixLinearization:
        return self.linear_part

    def adjoint_product(self, at: Iterate) -> Array:
        return self.linear_part.apply(at.z, transpose=True)

    def curvature(self, at: Iterate, part: CurvaturePart = "whole") -> None:
        return None

    def uniform(self, value: float) -> Array:
        return np.full(self.size, value)

    def is_monotone(self, y: Array) -> bool:
        return True

    def load_scale(self, u: Array) -> float:
        load = self.right_side(u)
        size = total(self.comm, np.abs(load)) / total(self.comm, np.abs(self.linear_part.A.diagonal()))
        return float(np.copysign(size or 1.0, total(self.comm, load)))
