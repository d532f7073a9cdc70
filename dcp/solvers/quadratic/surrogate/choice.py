"""Which surrogate a problem has, if any."""

from dcp.errors import InputError
from dcp.solvers.quadratic.low_rank import suits_low_rank
from dcp.solvers.quadratic.problem import QuadraticProblem
from dcp.solvers.quadratic.states import EliminatedState


def suits_surrogate(problem: QuadraticProblem) -> bool:
    """Tell whether a problem has a surrogate. Solves with one need what `low-rank`'s do. This is collective."""
    state = problem.state
    if not suits_low_rank(problem):
        return False
    if isinstance(state, EliminatedState):
        return state.hessian.has_projection
    return state.linearization.A.group > 1


def require_surrogate(problem: QuadraticProblem) -> None:
    """Raise an `InputError` unless a problem has a surrogate."""
    if suits_surrogate(problem):
        return
    if not suits_low_rank(problem):
        needs = 'cost.norm = "l2", the exact gradient and no smoothness'
    elif isinstance(problem.state, EliminatedState):
        needs = "controls that vary in time or are constant in space, and the memory for its basis"
    else:
        needs = "sipg, ldg or hdg in a steady problem, with several unknowns on each cell or facet"
    raise InputError(f'solver.algorithm: "surrogate" needs {needs}. Use "auto".')
