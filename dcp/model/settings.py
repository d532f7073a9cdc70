"""The user's settings for the solvers, and the choice between a factorisation and multigrid for the state."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from dcp.linalg.few_ranks import worth_factoring
from dcp.linalg.petsc_options import wants_iteration
from dcp.linalg.state_matrix import StateMatrix

MANY_SOLVES = 24
"""From so many solves on, a factorisation that is slower to make and faster to use pays."""
FACTOR_UP_TO = {2: 2_000_000, 3: 250_000}
"""Global unknowns, by dimension, above which no number of solves repays a factorisation's time and memory."""
REPAID_BY_ONE_SOLVE = {2: 2_500, 3: 6_000}
"""Global unknowns, by dimension, up to which a factorisation is faster than multigrid for one solve."""
MAX_PECLET = 2.0
"""The cell Péclet number up to which one cycle of multigrid is a good preconditioner."""

FINEST_ACCURACY = 1e-12
"""The relative accuracy of the controls beyond which round-off allows no step."""


class SolveOptions(NamedTuple):
    """What is asked of some solves with the state equation."""

    state_solver: str
    """The user's choice: "auto", "factorization" or "multigrid"."""
    accuracy: float
    """The relative accuracy of each solution."""
    solves: int
    """About how many solves the same matrix will serve."""


@dataclass(frozen=True)
class SolverSettings:
    """The user's [solver] table, and what is known of the solves to come."""

    algorithm: str = "auto"
    state_solver: str = "auto"
    tolerance: float = 1e-8
    max_iterations: int = 5000
    petsc: dict[str, object] = field(default_factory=dict)
    problems_per_matrix: int = 1
    """How many problems with this state matrix are still to be solved, as far as is known."""
    starts: int = 1
    """From how many starts a fit is sought."""
    seed: int = 0
    """The seed from which all but the first of them are drawn."""

    def solve_options(self, accuracy: float, solves: int = 2) -> SolveOptions:
        """Return the options for solves with the state equation, by the user's state solver.

        Args:
            accuracy: The relative accuracy of each solution.
            solves: About how many solves the same matrix will serve. The default is a state and an adjoint.
        """
        return SolveOptions(self.state_solver, accuracy, solves)

    @property
    def forward_accuracy(self) -> float:
        """The relative accuracy of a state that is solved for given controls."""
        return min(self.tolerance / 100, 1e-8)


def tighter_accuracy(tolerance: float) -> float:
    """Return the accuracy for a second attempt, after an answer's true residuals have missed the tolerance."""
    return max(tolerance / 1000, min(tolerance, FINEST_ACCURACY))


def state_accuracy(tolerance: float, response_norm: float) -> float:
    """Return how accurate a state must be, for the controls to be within `tolerance`.

    Args:
        response_norm: `Physics.response_norm`, by which the state's error may grow on its way into the controls.
    """
    return max(tolerance / max(1000, 100 * response_norm), 1e-14)


def solver_kinds(A: StateMatrix, peclet: float, state_solver: str, solves: int) -> list[str]:
    """Return the solvers to try for about so many solves with a matrix, in order.

    A factorisation costs N^(3/2) in 2D and N² in 3D, and then solves faster than multigrid. The constants are measured.

    Args:
        peclet: The largest cell Péclet number. In 2D, a large one rules out multigrid as the first choice.
        state_solver: The user's choice, which may be "auto".
    """
    limit = math.inf
    if A.dimension == 3:
        repaid = REPAID_BY_ONE_SOLVE[3]
        if A.group == 1:  # multigrid gains less where its coarse space is no smaller than the state's
            repaid *= 2
        limit = min(repaid * solves**0.6, FACTOR_UP_TO[3])
    elif A.dimension == 2 and peclet <= MAX_PECLET:
        limit = min(REPAID_BY_ONE_SOLVE[2] * solves**3, FACTOR_UP_TO[2])
    unknowns = A.comm.allreduce(A.sizes[-1])
    return kinds_in_order(state_solver, multigrid_first=not worth_factoring(unknowns, limit, A.comm.size))


def kinds_in_order(state_solver: str, multigrid_first: bool) -> list[str]:
    """Return the solvers to try: the user's choice alone, or else a factorisation, perhaps after multigrid.

    Args:
        state_solver: The user's choice, which may be "auto". PETSc options that ask for an iteration override it.
        multigrid_first: Whether "auto" tries multigrid before a factorisation.
    """
    if wants_iteration():
        return ["multigrid"]
    if state_solver != "auto":
        return [state_solver]
    if multigrid_first:
        return ["multigrid", "factorization"]
    return ["factorization"]
