"""The state solvers for the matrices of the time steps: one for each distinct matrix, made when it is first needed."""

from dcp.linalg.arena import Arena, in_arena
from dcp.linalg.communicators import AMPLE, are_free, make_room
from dcp.linalg.fallback import first_success
from dcp.linalg.state_matrix import StateMatrix
from dcp.linalg.state_solver import StateSolver
from dcp.parallel import Array

_MOST_ON_FEW_RANKS = 8
"""Further matrices are factored by all ranks, so that hundreds of factors do not fill the memory of a few."""


class StepSolvers:
    """The solvers for the matrices of all nodes. They go with the arena that is active as this object is made.

    Each takes some of MPI's communicators. Once those run low, any further solver is kept only until the next is made.
    """

    def __init__(self) -> None:
        self.kinds: list[str] = []
        """The kinds of solver that are left to try. If the first fails for one matrix, the next takes over for all."""
        self.many_solves = False
        """Whether each matrix will be solved with so often that a factorisation with faster solves pays."""
        self.accuracy = 0.0
        """The relative accuracy of multigrid's solves."""
        self.nonzeros = 0
        """How many entries the newest solver's matrix has."""
        self._arena = in_arena(Arena())
        self._made: dict[int, StateSolver] = {}
        self._keeps_more = True
        self._passing_arena = in_arena(Arena())
        self._passing: int | None = None
        """The key in `_made` of the solver that is not kept, if there is one."""

    def alike(self) -> "StepSolvers":
        """Return new solvers with these ones' settings, for other matrices. They go with the active arena."""
        other = StepSolvers()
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
            return self._solver(A).solve(load, transpose)

        return first_success(self.kinds, attempt)

    def abandon_the_first_kind(self) -> None:
        """Destroy all solvers, and go on with the next of the `kinds`."""
        self.kinds = self.kinds[1:]
        self._made.clear()
        self._arena.close()
        self._passing_arena.close()
        self._passing = None
        self._keeps_more = True

    def _solver(self, A: StateMatrix) -> StateSolver:
        solver = self._made.get(id(A))
        if solver is None:
            on_all_ranks = len(self._made) >= _MOST_ON_FEW_RANKS
            multigrid = self.kinds[0] == "multigrid"
            with self._arena_for(A).active():
                solver = StateSolver(A, multigrid, self.accuracy, self.many_solves, on_all_ranks)
            self._made[id(A)] = solver
            self.nonzeros = solver.nonzeros
        solver.set_tolerance(self.accuracy)
        return solver

    def _arena_for(self, A: StateMatrix) -> Arena:
        """Return the arena for a matrix's new solver. If that is not to be kept, destroy the last such solver."""
        if self._keeps_more:
            make_room(A.comm, AMPLE)
            self._keeps_more = are_free(A.comm, AMPLE)
        if self._keeps_more:
            return self._arena
        if self._passing is not None:
            self._made.pop(self._passing, None)
        self._passing_arena.close()
        self._passing = id(A)
        return self._passing_arena
