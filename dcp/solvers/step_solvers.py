"""The state solvers for the matrices of the time steps: one for each distinct matrix, made when it is first needed."""

from petsc4py import PETSc

from dcp.errors import SolverError
from dcp.interruption import poll
from dcp.linalg.arena import Arena, own
from dcp.linalg.multigrid import Multigrid
from dcp.linalg.state_matrix import StateMatrix
from dcp.linalg.state_solver import StateSolver
from dcp.parallel import Array


class StepSolvers:
    """They belong to the arena that is active now. If one of the `kinds` fails, the next takes over for all.

    Args:
        many: Whether each matrix will be solved with so often that a factorisation with faster solves pays.
    """

    def __init__(self, kinds: list[str], tolerance: float, many: bool) -> None:
        self.kinds, self.tolerance, self.many = list(kinds), tolerance, many
        self.nonzeros = 0
        self._arena = own(Arena())
        self._made: dict[int, StateSolver] = {}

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

    def _solver(self, A: StateMatrix) -> StateSolver:
        if (solver := self._made.get(id(A))) is None:
            with self._arena.active():
                solver = self._made[id(A)] = StateSolver(A, self.name == "multigrid", self.tolerance, self.many)
            self.nonzeros = solver.nonzeros
        if isinstance(solver.inner, Multigrid):
            solver.inner.tolerance = self.tolerance
        return solver
