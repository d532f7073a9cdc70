"""What the face solvers have in common."""

from collections.abc import Callable
from typing import Protocol

from dcp.linalg.matrices import Mat
from dcp.linalg.operators import Operator
from dcp.model.constraints import Face
from dcp.model.iterate import Iterate
from dcp.solvers.quadratic.problem import QuadraticProblem
from dcp.solvers.quadratic.states import ExplicitState


class FaceSolver(Protocol):
    """Minimises a problem's cost over one face of the controls' constraints. It ignores the state's bounds."""

    problem: QuadraticProblem
    """It may be replaced by a problem with the same operators and other loads. The solver then keeps its factors."""

    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        """Return the minimiser over a face.

        Args:
            accuracy: The relative accuracy of the controls.
            near: A point near the minimiser, from which an iteration may start.
            final: Whether the minimiser may become the answer, so that its accuracy is worth a check.
        """


type FaceSolverFactory = Callable[[QuadraticProblem], FaceSolver]
"""Makes a face solver, whose PETSc objects belong to the active arena."""


def explicit_state(problem: QuadraticProblem) -> ExplicitState:
    """Return the state of a problem that is known not to have eliminated it."""
    assert isinstance(problem.state, ExplicitState)
    return problem.state


def matrix_of(operator: Operator) -> Mat:
    """Return the matrix of an operator that is known to be assembled."""
    matrix = operator.assembled()
    assert matrix is not None
    return matrix
