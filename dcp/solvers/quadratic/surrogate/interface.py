"""What the iteration asks of a surrogate."""

from typing import Protocol

from dcp.model.constraints import Projection
from dcp.model.iterate import Iterate, Start
from dcp.parallel import Array


class Surrogate(Protocol):
    """A cheap model K̂ of one problem's reduced Hessian K, together with the way to that problem's true gradients."""

    solves_loosely: bool
    """Whether a point's state and adjoint are rough at first, and improve with each further point."""

    def evaluate(self, u: Array) -> Iterate:
        """Return the first point, with these controls."""

    def advance(self, at: Iterate, u: Array, learn: bool) -> Iterate:
        """Return the point with the controls u, from one that is known. That is one true product.

        Args:
            learn: Whether the model should improve from this product, if it can.
        """

    def minimize(self, at: Iterate, accuracy: float, start: Start | None) -> tuple[Iterate, Projection]:
        """Return the optimum of the problem that has the Hessian K̂, and the true gradient at one point.

        Args:
            accuracy: The relative accuracy of the controls.
            start: The last such optimum, or a guess.

        Returns:
            The controls with the model's `misfit_gradient` there, and the constraints that are active.
        """
