"""The interface of a state equation's nonlinear terms."""

from typing import Protocol

from dcp.linalg.matrices import Mat
from dcp.linalg.state_matrix import StateMatrix
from dcp.parallel import Array


class Nonlinearity(Protocol):
    """The term n(y) of a nonlinear state equation. The matrices that it returns belong to the active arena."""

    keys: str
    """The keys of the problem file that state the term, for messages."""

    def uniform(self, value: float) -> Array:
        """Return the state that has this value everywhere, except at Dirichlet nodes, which keep their given values."""

    def value(self, y: Array) -> Array:
        """Return n(y)."""

    def transposed(self, y: Array, z: Array) -> Array:
        """Return n′(y)ᵀz."""

    def tangent(self, A: StateMatrix, y: Array) -> StateMatrix:
        """Return the Jacobian A + n′(y).

        Args:
            A: The matrix of the equation's linear part.
        """

    def curvature(self, y: Array, z: Array, only_positive: bool) -> Mat:
        """Return the Hessian of zᵀn(y) by y.

        Args:
            only_positive: Whether to keep only the part from the points where it is positive.
        """

    def falls(self, y: Array) -> bool:
        """Tell whether n′(y) is negative somewhere."""
