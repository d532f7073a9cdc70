"""The factors, multigrid hierarchies and models that one solve leaves for the next."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from petsc4py import PETSc

from dcp.errors import SolverError
from dcp.interruption import poll
from dcp.linalg.arena import Arena, in_arena
from dcp.linalg.krylov import petsc_message
from dcp.linalg.multigrid import Multigrid
from dcp.linalg.state_matrix import StateMatrix
from dcp.linalg.state_solver import StateSolver
from dcp.parallel import Array, anywhere
from dcp.solvers.quadratic.dense import Responses
from dcp.solvers.quadratic.hessian_model import HessianModel
from dcp.solvers.quadratic.planning import MANY_SOLVES, SolverSettings, state_solvers
from dcp.solvers.system import System


class _Shift(NamedTuple):
    """The block solver's preconditioner, with what it was made for."""

    system: System
    kind: tuple[str, float | None]
    diagonal: Array
    solver: StateSolver


class KeptSolvers:
    """Holds one state solver at a time, and what was found with it, for as long as systems share their state matrix."""

    def __init__(self) -> None:
        self._arena = Arena()
        self._shift_arena = Arena()
        self._kept: tuple[StateMatrix, str, StateSolver] | None = None
        self._cycle: StateSolver | None = None
        self._shift: _Shift | None = None
        self.responses: Responses | None = None
        self.model: HessianModel | None = None
        self.nonzeros = 0
        """Of the last solver's matrix."""

    def close(self) -> None:
        self._shift_arena.close()
        self._arena.close()
        self._kept = self._cycle = self._shift = self.responses = self.model = None

    def state_solver(self, A: StateMatrix, kind: str, tolerance: float | None, solves: int) -> StateSolver:
        """Return a solver of this kind for about so many solves. Without a tolerance, multigrid is one cycle."""
        purpose = "cycle" if kind == "multigrid" and tolerance is None else kind
        if self._kept is None or self._kept[0] is not A or self._kept[1] != purpose:
            self.close()
            with self._arena.active():
                self._kept = (A, purpose, StateSolver(A, kind == "multigrid", tolerance, solves >= MANY_SOLVES))
        solver = self._kept[2]
        if isinstance(solver.inner, Multigrid):
            solver.inner.tolerance = tolerance
        self.nonzeros = solver.nonzeros
        return solver

    @property
    def last_solver(self) -> StateSolver:
        """The state solver that `using` has used last."""
        assert self._kept is not None
        return self._kept[2]

    def at_hand(self, A: StateMatrix) -> str | None:
        """Return what is kept for this matrix: "factorization", "multigrid" or "cycle"."""
        return self._kept[1] if self._kept is not None and self._kept[0] is A else None

    def using[T](
        self, system: System, settings: SolverSettings, solves: int, tolerance: float, work: Callable[[StateSolver], T]
    ) -> T:
        """Do some work with a state solver, and with the next if that fails. The first is any that is at hand."""
        faults, at_hand = list[SolverError](), self.at_hand(system.A)
        kinds = state_solvers(system, settings, solves)
        for kind in dict.fromkeys(kinds if at_hand in (None, "cycle") else [at_hand, *kinds]):
            try:
                return work(self.state_solver(system.A, kind, tolerance, solves))
            except (SolverError, PETSc.Error) as error:
                faults.append(error if isinstance(error, SolverError) else SolverError(petsc_message(error)))
            poll()
        raise faults[-1]

    def _updated_cycle(self, A: StateMatrix) -> StateSolver:
        """Return multigrid for A + χM. Whatever χ is, its entries are in the same places."""
        matrix = A.blocks[0][0]  # copy.copy gives a further reference to it, which outlives this Newton step
        if self._cycle is None:
            self.close()
            with self._arena.active():
                self._cycle = StateSolver(replace(A, blocks=[[in_arena(copy.copy(matrix))]]), True, None)
        else:
            assert isinstance(self._cycle.inner, Multigrid)
            self._cycle.inner.update(matrix)
        self.nonzeros = self._cycle.nonzeros
        return self._cycle

    def shifted(
        self, system: System, kind: str, goal: float | None, diagonal: Array, make: Callable[[], StateMatrix]
    ) -> StateSolver:
        """Return a solver for A plus a shift with this diagonal. The last one is kept, as steps often repeat it."""
        if not anywhere(system.comm, diagonal):
            return self.state_solver(system.A, kind, goal, MANY_SOLVES)
        last = self._shift
        alike = last is not None and last.system.A is system.A and last.kind == (kind, goal)
        if last and alike and not anywhere(system.comm, last.diagonal != diagonal):
            return last.solver
        self._shift = None
        same_places = system.state_term is None and not system.sprung
        if kind == "multigrid" and goal is None and not system.A.cell_sizes and same_places:
            solver = self._updated_cycle(make())
        else:
            self._shift_arena.close()
            with self._shift_arena.active():
                solver = StateSolver(make(), kind == "multigrid", goal)
        self._shift, self.nonzeros = _Shift(system, (kind, goal), diagonal, solver), solver.nonzeros
        return solver

    def begin(self, system: System) -> None:
        """Drop a cycle that was made for another α, whose mass may have hidden the equation's couplings."""
        if self._cycle is not None and not (self._shift and self._shift.system.has_matrices_of(system)):
            self.close()
