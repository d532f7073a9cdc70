"""The nonlinear steady state equation A y + n(y, u) = B u + f, whose n is made of forms that UFL differentiates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcp.linalg.arena import Arena, in_arena
from dcp.linalg.matrices import Mat
from dcp.linalg.packed import Packed
from dcp.model.affine import SteadyEquation
from dcp.model.cold_start import Balance, cold_start
from dcp.model.curvature import Curvature, CurvaturePart
from dcp.model.iterate import Iterate
from dcp.model.matrix_linearization import MatrixLinearization
from dcp.model.nonlinearity import Nonlinearity, StateStep
from dcp.model.settings import SolveOptions
from dcp.model.state_newton import euclidean_norm, solve_by_newton
from dcp.parallel import Array, anywhere


@dataclass
class Work:
    """Counts what the solves of a nonlinear equation have taken, over all nodes in time."""

    residuals: int = 0
    linearizations: int = 0


class HeldTangent:
    """The one linearisation that some equations hold, with its point. It goes with the active arena.

    The nodes in time share one, so Newton's method goes on with the factors of an earlier node while they serve.
    """

    def __init__(self) -> None:
        self.arena = in_arena(Arena())
        self.linearization: MatrixLinearization | None = None
        self.terms: Nonlinearity | None = None
        """Those of the equation that made the linearisation."""
        self.y = np.empty(0)
        self.u = np.empty(0)
        self.work = Work()


class VariationalEquation(SteadyEquation):
    """The state equation A y + n(y, u) = B u + f.

    Args:
        linear_part: Has A and B.
        load: The vector f.
        terms: The function n.
        tangent: Holds the last linearisation.
    """

    linear = False

    def __init__(
        self, linear_part: MatrixLinearization, load: Packed, terms: Nonlinearity, tangent: HeldTangent
    ) -> None:
        super().__init__(linear_part, load)
        self.terms = terms
        self.keys = terms.keys
        self.has_nonlinear_controls = terms.has_nonlinear_controls
        self._tangent = tangent
        self.work = tangent.work

    @property
    def last_linearization(self) -> MatrixLinearization | None:
        """The linearisation that was made last, with any factors. Newton's method uses it for as long as it serves."""
        return self._tangent.linearization

    def nonlinear_term(self, y: Array, u: Array) -> Array:
        return self.terms.value(y, u)

    def residual(self, y: Array, u: Array) -> Array:
        self.work.residuals += 1
        return self.right_side(u) - self.terms.left_side(y, u)

    def size_of_terms(self, y: Array, u: Array) -> float:
        """Return about the norm that the residual would have if its terms did not cancel."""
        return euclidean_norm(self.comm, np.abs(self.linear_part.A.diagonal() * y) + np.abs(self.right_side(u)))

    def first_guesses(self, u: Array) -> Iterator[Array]:
        """Yield starts for a solve that knows no state: the one that the data suggest, and a uniform one in balance."""
        likely = self.terms.likely_state()
        if likely is not None:
            yield likely
        yield cold_start(self._balance(u))

    def solve(self, u: Array, options: SolveOptions, guess: Array | None = None) -> Array:
        return solve_by_newton(self, u, self.first_guesses(u) if guess is None else [guess], options)

    def forget_linearization(self) -> None:
        """Destroy the last linearisation, so that the next solve begins with a new one."""
        self._tangent.linearization = None
        self._tangent.terms = None
        self._tangent.arena.close()

    def linearize_cautiously(self, y: Array, last: StateStep | None) -> MatrixLinearization:
        """Hold the `cautious_tangent` in place of the last linearisation, and return it."""
        self.forget_linearization()
        self.work.linearizations += 1
        with self._tangent.arena.active():
            self._tangent.linearization = self.terms.cautious_tangent(y, last)
        return self._tangent.linearization

    def linearize(self, y: Array, u: Array) -> MatrixLinearization:
        tangent = self._tangent
        if tangent.linearization is not None and self._is_tangent_at(y, u):
            return tangent.linearization
        self.forget_linearization()
        self.work.linearizations += 1
        with tangent.arena.active():
            tangent.linearization = self.terms.tangent(y, u)
        tangent.terms = self.terms
        tangent.y = y
        tangent.u = u
        return tangent.linearization

    def new_linearization(self, y: Array, u: Array) -> MatrixLinearization:
        return self.terms.tangent(y, u)

    def new_control_matrix(self, y: Array, u: Array) -> Mat:
        return self.terms.control_matrix(y, u)

    def _is_tangent_at(self, y: Array, u: Array) -> bool:
        """Tell whether the last linearisation is that at this point. If n is free of u, so is that."""
        if self._tangent.terms is not self.terms or anywhere(self.comm, y != self._tangent.y):
            return False
        return not self.has_nonlinear_controls or not anywhere(self.comm, u != self._tangent.u)

    def adjoint_product(self, at: Iterate) -> Array:
        return self.linear_part.apply(at.z, transpose=True) + self.terms.transposed(at)

    def control_gradient(self, at: Iterate) -> Array:
        return self.linear_part.control_gradient(at.z) - self.terms.transposed_by_controls(at)

    def curvature(self, at: Iterate, part: CurvaturePart = "whole") -> Curvature:
        return self.terms.curvature(at, part)

    def uniform(self, value: float) -> Array:
        return self.terms.uniform(value)

    def is_monotone(self, y: Array) -> bool:
        return not self.terms.may_fall(y)

    def load_scale(self, u: Array) -> float:
        balance = self._balance(u)
        return math.copysign(balance.scale(), balance.net_load)

    def _balance(self, u: Array) -> Balance:
        return Balance(self.linear_part.A, self.right_side(u), self.terms, u)
