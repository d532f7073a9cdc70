"""The second derivatives that a nonlinear state equation adds to the Lagrangian J − zᵀE."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

from dcp.linalg.matrices import Mat, times
from dcp.linalg.operators import Operator
from dcp.parallel import Array

type CurvaturePart = Literal["whole", "convex", "rest"]
"""The convex part comes from the points where a nonlinear term curves the Lagrangian upwards. The rest is all else."""


class MixedTerm(ABC):
    """The quadratic form yᵀP u + ½ uᵀU u. It arises where the state equation is not linear in the controls."""

    @abstractmethod
    def by_state(self, u: Array) -> Array:
        """Return P u, the derivative by the state."""

    @abstractmethod
    def by_controls(self, y: Array, u: Array) -> Array:
        """Return Pᵀy + U u, the derivative by the controls."""


@dataclass(frozen=True)
class MixedMatrices(MixedTerm):
    """A mixed term with assembled matrices P and U."""

    P: Mat
    U: Mat

    def by_state(self, u: Array) -> Array:
        return times(self.P, u)

    def by_controls(self, y: Array, u: Array) -> Array:
        return times(self.P, y, transpose=True) + times(self.U, u)


@dataclass(frozen=True)
class Curvature:
    """The Hessian of the quadratic form ½ yᵀM y + mixed(y, u), in the state y and the controls u."""

    M: Operator
    mixed: MixedTerm | None = None
    is_mass: bool = False
    """Whether M is a weighted mass matrix and there is no mixed term, so that M's diagonal tells its size."""

    def apply(self, y: Array, u: Array) -> tuple[Array, Array]:
        """Return the product with a change of the state and the controls: its rows for the state, and the controls'."""
        if self.mixed is None:
            return self.M.apply(y), 0 * u
        return self.M.apply(y) + self.mixed.by_state(u), self.mixed.by_controls(y, u)
