"""The state solvers for the matrices of the time steps: one for each distinct matrix, made when it is first needed."""

from dcp.linalg.arena import Arena, in_arena
from dcp.linalg.communicators import AMPLE, are_free, make_room
from dcp.linalg.fallback import first_success
from dcp.linalg.reused_solver import ReusedSolver
from dcp.linalg.state_matrix import StateMatrix
from dcp.linalg.state_solver import StateSolver
from dcp.parallel import Array

_MOST_ON_FEW_RANKS = 8
"""Further matrices are factored by all ranks, so that hundreds of factors do not fill the memory of a few."""


class StepSolvers:
    """The solvers for the matrices of all nodes. They go with the arena that is active as this object is made.

    Each takes some of MPI's communicators. Once those run low, all further matrices share one `ReusedSolver`.

    Args:
        keeps: False if all matrices are to share that one, as they live only while a sweep comes by.
    """

    def __init__(self, keeps: bool = True) -> None:
        self.keeps = keeps
        self.kinds: list[str] = []
        """The kinds of solver that are left to try. If the first fails for one matrix, the next takes over for all."""
        self.many_solves = False
        """Whether each matrix will be solved with so often that a factorisation with faster solves pays."""
        self.accuracy = 0.0
        """The relative accuracy of iterative solves."""
        self.nonzeros = 0
        """How many entries the newest solver's matrix has."""
        self._arena = in_arena(Arena())
        self._made: dict[int, StateSolver] = {}
        self._reused: ReusedSolver | None = None

    def alike(self, keeps: bool = True) -> "StepSolvers":
        """Return new solvers with these ones' settings, for other matrices. They go with the active arena."""
        other = StepSolvers(keeps)
        other.kinds = list(self.kinds)
        other.many_solves = self.many_solves
        other.accuracy = self.accuracy
        return other

    def solve(self, A: StateMatrix, load: Array, transpose: bool) -> Array:
        """Solve with one node's matrix or its transpose. If the solver fails, the next of the `kinds` takes over.

        Args:
            A: Its solver is found by its identity, so nodes with equal matrices must pass the same object.
        """

        def attempt(kind: str) -> Array:
            if kind != self.kinds[0]:
                self.abandon_the_first_kind()
            if id(A) not in self._made and self._reused is None:
                self._make_solver(A)
            solver = self._made.get(id(A))
            if solver is not None:
                solver.set_tolerance(self.accuracy)
                return solver.solve(load, transpose)
            assert self._reused is not None
            solution = self._reused.solve(A, load, transpose, self.accuracy)
            self.nonzeros = self._reused.nonzeros
            return solution

        return first_success(self.kinds, attempt)

    def abandon_the_first_kind(self) -> None:
        """Destroy all solvers, and go on with the next of the `kinds`."""
        self.kinds = self.kinds[1:]
        self._made.clear()
        self._reused = None
        self._arena.close()

    def _make_solver(self, A: StateMatrix) -> None:
        """Make a matrix's own solver if there is room for one more, and else the one that all further ones share."""
        multigrid = self.kinds[0] == "multigrid"
        if self.keeps:
            make_room(A.comm, AMPLE)
        with self._arena.active():
            if not (self.keeps and are_free(A.comm, AMPLE)):
                self._reused = ReusedSolver(multigrid)
                return
            on_all_ranks = len(self._made) >= _MOST_ON_FEW_RANKS
            solver = StateSolver(A, multigrid, self.accuracy, self.many_solves, on_all_ranks)
        self._made[id(A)] = solver
        self.nonzeros = solver.nonzeros
