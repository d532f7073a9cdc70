"""The state solvers for the matrices of the time steps: one for each distinct matrix, made when it is first needed."""

from petsc4py import PETSc

from dcp.errors import SolverError
from dcp.interruption import poll
from dcp.linalg.arena import Arena, in_arena
from dcp.linalg.communicators import AMPLE, are_free, make_room
from dcp.linalg.multigrid import Multigrid
from dcp.linalg.state_matrix import StateMatrix
from dcp.linalg.state_solver import StateSolver
from dcp.parallel import Array

_MOST_ON_FEW_RANKS = 8
"""Further matrices are factored by all ranks, so that hundreds of factors do not fill the memory of a few."""


class StepSolvers:
    """They belong to the arena that is active now. If one of the `kinds` fails, the next takes over for all.

    Each takes some of MPI's communicators. Once those run low, any further solver is kept only until the next is made.

    Args:
        many: Whether each matrix will be solved with so often that a factorisation with faster solves pays.
    """

    def __init__(self, kinds: list[str], tolerance: float, many: bool) -> None:
        self.kinds, self.tolerance, self.many = list(kinds), tolerance, many
        self.nonzeros = 0
        self._arena = in_arena(Arena())
        self._made: dict[int, StateSolver] = {}
        self._keeps_more = True
        self._passing_arena = in_arena(Arena())
        self._passing: int | None = None
        """The key in `_made` of the solver that is not kept, if there is one."""

    @property
    def name(self) -> str:
        return self.kinds[0]

    def solve(self, A: StateMatrix, load: Array, transpose: bool) -> Array:
        while True:
            try:
                return self._solver(A).solve(load, transpose)
            except (SolverError, PETSc.Error):
                poll()  # a signal inside PETSc looks like a failure
                if len(self.kinds) == 1:
                    raise
            self.kinds.pop(0)
            self._made.clear()
            self._arena.close()
            self._passing_arena.close()
            self._passing = None
            self._keeps_more = True

    def _solver(self, A: StateMatrix) -> StateSolver:
        if (solver := self._made.get(id(A))) is None:
            on_all_ranks = len(self._made) >= _MOST_ON_FEW_RANKS
            with self._arena_for(A).active():
                solver = StateSolver(A, self.name == "multigrid", self.tolerance, self.many, on_all_ranks)
            self._made[id(A)] = solver
            self.nonzeros = solver.nonzeros
        if isinstance(solver.inner, Multigrid):
            solver.inner.tolerance = self.tolerance
        return solver

    def _arena_for(self, A: StateMatrix) -> Arena:
        """Return the arena for a matrix's new solver. If that is not to be kept, destroy the last such solver."""
        if self._keeps_more:
            make_room(A.comm, AMPLE)
            self._keeps_more = are_free(A.comm, AMPLE)
        if self._keeps_more:
            return self._arena
        if self._passing is not None:
            del self._made[self._passing]
        self._passing_arena.close()
        self._passing = id(A)
        return self._passing_arena
