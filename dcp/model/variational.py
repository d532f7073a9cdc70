"""The nonlinear steady state equation A y + n(y) = B u + f, whose terms n are forms that UFL differentiates."""

import math

import numpy as np

from dcp.linalg.arena import Arena, in_arena
from dcp.linalg.operators import Operator, Sparse
from dcp.linalg.packed import Packed
from dcp.model.affine import SteadyEquation
from dcp.model.cold_start import Balance, cold_start
from dcp.model.iterate import Iterate
from dcp.model.matrix_linearization import MatrixLinearization
from dcp.model.nonlinearity import Nonlinearity
from dcp.model.settings import SolveOptions
from dcp.model.state_newton import solve_by_newton
from dcp.parallel import Array, anywhere


class _Tangent:
    """The one linearisation that an equation holds, with the state at which it was made."""

    def __init__(self) -> None:
        self.arena = in_arena(Arena())
        self.linearization: MatrixLinearization | None = None
        self.y = np.empty(0)


class VariationalEquation(SteadyEquation):
    """The state equation A y + n(y) = B u + f. Its linearisations go with the arena that is active as it is made.

    Args:
        linear_part: Has A and B.
        load: The vector f.
        terms: The function n.
    """

    linear = False

    def __init__(self, linear_part: MatrixLinearization, load: Packed, terms: Nonlinearity) -> None:
        super().__init__(linear_part, load)
        self.terms = terms
        self.keys = terms.keys
        self._tangent = _Tangent()

    @property
    def last_linearization(self) -> MatrixLinearization | None:
        """The linearisation that was made last, with any factors. Newton's method uses it for as long as it serves."""
        return self._tangent.linearization

    def nonlinear_term(self, y: Array) -> Array:
        return self.terms.value(y)

    def solve(self, u: Array, options: SolveOptions, guess: Array | None = None) -> Array:
        if guess is None:
            guess = cold_start(self._balance(u))
        return solve_by_newton(self, u, guess, options)

    def linearize(self, y: Array, u: Array) -> MatrixLinearization:
        tangent = self._tangent
        if tangent.linearization is not None and not anywhere(self.comm, y != tangent.y):
            return tangent.linearization
        tangent.linearization = None
        tangent.arena.close()
        with tangent.arena.active():
            tangent.linearization = self.linear_part.with_matrix(self.terms.tangent(self.linear_part.A, y))
        tangent.y = y
        return tangent.linearization

    def adjoint_product(self, at: Iterate) -> Array:
        return self.linear_part.apply(at.z, transpose=True) + self.terms.transposed(at.y, at.z)

    def curvature(self, at: Iterate, only_positive: bool = False) -> Operator:
        return Sparse(self.terms.curvature(at.y, at.z, only_positive))

    def uniform(self, value: float) -> Array:
        return self.terms.uniform(value)

    def is_monotone(self, y: Array) -> bool:
        return not self.terms.falls(y)

    def load_scale(self, u: Array) -> float:
        balance = self._balance(u)
        return math.copysign(balance.scale(), balance.net_load)

    def _balance(self, u: Array) -> Balance:
        return Balance(self.linear_part.A, self.right_side(u), self.terms)
