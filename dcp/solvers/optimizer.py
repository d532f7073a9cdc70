"""Running a plan for a system, keeping what can serve the next, and falling back on another plan if one stalls."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dcp.errors import SolverError, warn
from dcp.interruption import poll
from dcp.linalg.arena import Arena, own, scratch
from dcp.linalg.factorization import Singular
from dcp.linalg.krylov import petsc_message
from dcp.linalg.matrices import times
from dcp.linalg.multigrid import Multigrid
from dcp.linalg.petsc_options import user_options
from dcp.linalg.state_matrix import StateMatrix
from dcp.linalg.state_solver import StateSolver
from dcp.parallel import Array, anywhere
from dcp.solvers.active_sets import FaceSolver
from dcp.solvers.block import Block
from dcp.solvers.constraints import Projection
from dcp.solvers.dense import Responses, minimize_densely
from dcp.solvers.direct import Direct
from dcp.solvers.first_order import evaluate, fixed_point, projected_gradient
from dcp.solvers.hessian_model import HessianModel
from dcp.solvers.low_rank import LowRank
from dcp.solvers.newton import semismooth_newton
from dcp.solvers.planning import Plan, SolverSettings, cycles_serve, expected_solves, plans, state_solvers
from dcp.solvers.reduced import Reduced
from dcp.solvers.system import Effort, Iterate, Quadratic, Start, System
from dcp.solvers.verification import Residuals, true_residuals

_MANY_SOLVES = 24
"""From so many solves on, a factorisation that is slower to make and faster to use pays."""


class Optimum(NamedTuple):
    iterate: Iterate
    constraints: Projection
    plan: Plan
    abandoned: list[str]
    """Why each earlier plan failed."""
    effort: Effort
    nonzeros: int
    residuals: Residuals


def _forward_tolerance(settings: SolverSettings) -> float:
    return min(settings.tolerance / 100, 1e-8)


class Optimizer:
    """Solves systems, and keeps its factors for as long as they share their state matrix. Close it after use."""

    def __init__(self) -> None:
        self._arena = Arena()
        self._kept: tuple[StateMatrix, str, StateSolver] | None = None
        self._cycle: StateSolver | None = None
        self._responses: Responses | None = None
        self._model: HessianModel | None = None
        self._nonzeros = 0

    def close(self) -> None:
        self._arena.close()
        self._kept = self._cycle = self._responses = self._model = None

    def _state_solver(self, A: StateMatrix, kind: str, tolerance: float | None, solves: int) -> StateSolver:
        """Return a solver of this kind for about so many solves. Without a tolerance, multigrid is one cycle."""
        purpose = "cycle" if kind == "multigrid" and tolerance is None else kind
        if self._kept is None or self._kept[0] is not A or self._kept[1] != purpose:
            self.close()
            with self._arena.active():
                self._kept = (A, purpose, StateSolver(A, kind == "multigrid", tolerance, solves >= _MANY_SOLVES))
        solver = self._kept[2]
        if isinstance(solver.inner, Multigrid):
            solver.inner.tolerance = tolerance
        self._nonzeros = solver.nonzeros
        return solver

    def _at_hand(self, A: StateMatrix) -> str | None:
        """Return what is kept for this matrix: "factorization", "multigrid" or "cycle"."""
        return self._kept[1] if self._kept is not None and self._kept[0] is A else None

    def using[T](
        self, system: System, settings: SolverSettings, solves: int, tolerance: float, work: Callable[[StateSolver], T]
    ) -> T:
        """Do some work with a state solver, and with the next if that fails. The first is any that is at hand."""
        faults, at_hand = list[SolverError](), self._at_hand(system.A)
        kinds = state_solvers(system, settings, solves)
        for kind in dict.fromkeys(kinds if at_hand in (None, "cycle") else [at_hand, *kinds]):
            try:
                return work(self._state_solver(system.A, kind, tolerance, solves))
            except (SolverError, PETSc.Error) as error:
                faults.append(error if isinstance(error, SolverError) else SolverError(petsc_message(error)))
            poll()
        raise faults[-1]

    def state_of(self, system: System, settings: SolverSettings, u: Array) -> Array:
        """Return the state of given controls."""
        load = times(system.B, u) + system.f
        with user_options(settings.petsc, quiet=True):
            return self.using(system, settings, 2, _forward_tolerance(settings), lambda solver: solver.solve(load))

    def evaluate(self, system: System, settings: SolverSettings, u: Array) -> Optimum:
        """Return the state and the adjoint of given controls, in the shape of an optimum."""

        def checked(solver: StateSolver) -> tuple[Iterate, Residuals, StateSolver]:
            residuals = true_residuals(system, at := evaluate(system, solver, u))._replace(optimality=0.0)
            if not residuals.meet(settings.tolerance):
                raise SolverError(f"the state solver reported success, but {residuals}. Check any PETSc options.")
            return at, residuals, solver

        with user_options(settings.petsc, quiet=True):
            at, residuals, solver = self.using(system, settings, 2, _forward_tolerance(settings), checked)
        constraints = system.constraints
        active = (u >= constraints.upper).astype(np.int8) - (u <= constraints.lower)
        held = Projection(u, np.where(constraints.pinned, -1, active), np.zeros(len(constraints.integral_bounds)))
        plan = Plan("none", solver.name)
        return Optimum(at, held, plan, [], Effort(), solver.nonzeros, residuals._replace(optimality=np.nan))

    def _updated_cycle(self, A: StateMatrix) -> StateSolver:
        """Return multigrid for A + χM. Whatever χ is, its entries are in the same places."""
        matrix = A.blocks[0][0]  # copy.copy gives a further reference to it, which outlives this Newton step
        if self._cycle is None:
            self.close()
            with self._arena.active():
                self._cycle = StateSolver(replace(A, blocks=[[own(copy.copy(matrix))]]), True, None)
        else:
            assert isinstance(self._cycle.inner, Multigrid)
            self._cycle.inner.update(matrix)
        self._nonzeros = self._cycle.nonzeros
        return self._cycle

    def solve(self, system: System, settings: SolverSettings, start: Start | None = None) -> Optimum:
        if self._cycle is not None:  # made for another α, whose mass may have hidden the equation's couplings
            self.close()
        effort, abandoned = Effort(), list[SolverError]()
        with user_options(settings.petsc):
            candidates = plans(system, settings, self._at_hand(system.A) == "factorization")
            for plan in candidates:
                limited = settings
                if plan.algorithm == "block" and plan is not candidates[-1]:
                    limited = replace(settings, max_iterations=min(settings.max_iterations, 300))
                try:
                    iterate, active, residuals = self._verified(system, plan, limited, start, effort)
                    return Optimum(iterate, active, plan, list(map(str, abandoned)), effort, self._nonzeros, residuals)
                except PETSc.Error as error:
                    abandoned.append(SolverError(petsc_message(error)))
                except SolverError as error:
                    if isinstance(error, Singular) and plan.algorithm != "block":
                        raise  # the whole system may be regular, but its control would not determine the state
                    abandoned.append(error)
                poll()  # a signal inside PETSc looks like a failure
                self.close()
        raise abandoned[-2 if candidates[-1].algorithm == "direct" and len(abandoned) > 1 else -1]

    def _verified(
        self, system: System, plan: Plan, settings: SolverSettings, start: Start | None, effort: Effort
    ) -> tuple[Iterate, Projection, Residuals]:
        """Run a plan and check its answer. If that falls short, run it once more from there, more accurately."""
        tolerance = settings.tolerance
        for accuracy in (tolerance, max(tolerance / 1000, min(tolerance, 1e-12))):
            with scratch():
                iterate, active = self._run(system, plan, replace(settings, tolerance=accuracy), start, effort)
            if anywhere(system.comm, ~np.isfinite(iterate.u)):
                raise SolverError("the solution is not finite.")
            residuals, start = true_residuals(system, iterate), Start(iterate.u, active.active)
            if residuals.meet(tolerance):
                return iterate, active, residuals
            self._model = None  # an iterative solver's errors in the products may have made it too large
        if not residuals.usable(tolerance):
            raise SolverError(
                f"{plan.algorithm} with {plan.state_solver} reported success, but {residuals}. Check that any PETSc "
                'options suit this problem, or try solver.algorithm = "direct".'
            )
        warn(f"the solve falls short of solver.tolerance: {residuals}.")
        return iterate, active, residuals

    def _run(
        self, system: System, plan: Plan, settings: SolverSettings, start: Start | None, effort: Effort
    ) -> tuple[Iterate, Projection]:
        tolerance, max_steps = settings.tolerance, settings.max_iterations
        # An error in the state grows by up to the response on its way into the control.
        accuracy = max(tolerance / max(1000, 100 * system.physics.response), 1e-14)
        error = accuracy * (plan.state_solver == "multigrid")

        def state() -> StateSolver:
            solves = expected_solves(system, plan.algorithm, settings.rounds)
            return self._state_solver(system.A, plan.state_solver, accuracy, solves)

        def shifted(A: StateMatrix) -> StateSolver:
            """Where one cycle is a poor preconditioner, multigrid solves."""
            goal = None if cycles_serve(system) else accuracy
            if A is system.A:
                return self._state_solver(A, plan.state_solver, goal, _MANY_SOLVES)
            if plan.state_solver == "multigrid" and goal is None and not A.cell_sizes and system.state_term is None:
                return self._updated_cycle(A)
            solver = StateSolver(A, plan.state_solver == "multigrid", goal)
            self._nonzeros = solver.nonzeros
            return solver

        def face_solver(system: System, cost: Quadratic) -> FaceSolver:
            if plan.algorithm == "direct":
                direct = Direct(system, cost)
                self._nonzeros = int(direct.A.getInfo()["nz_used"])
                return direct
            if plan.algorithm == "block":
                return Block(system, cost, shifted, effort, max_steps)
            return Reduced(system, cost, state(), effort, max_steps)

        if plan.algorithm == "low-rank":
            solver = state()
            if self._model is None or not self._model.serves(system):
                self._model = HessianModel(system)
            return LowRank(solver, error, tolerance, max_steps, effort).minimize(system, self._model, start)
        if plan.algorithm == "dense":
            solver = state()
            if self._responses is None or not self._responses.serve(system, accuracy):
                self._responses = Responses(system, solver, error)
            return minimize_densely(system, solver, self._responses, tolerance, effort)
        if first_order := {"projected-gradient": projected_gradient, "fixed-point": fixed_point}.get(plan.algorithm):
            return first_order(system, state(), tolerance, max_steps, start, effort)
        return semismooth_newton(system, face_solver, tolerance, start, effort)
