"""Choosing a solver for a system, running it, and falling back on another if it stalls."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from dcp.errors import SolverError, warn
from dcp.interruption import poll
from dcp.linalg.arena import Arena, own, scratch
from dcp.linalg.factorization import Singular
from dcp.linalg.krylov import petsc_message
from dcp.linalg.matrices import times
from dcp.linalg.multigrid import Multigrid
from dcp.linalg.petsc_options import sets_outer_solver, user_options, wants_iteration
from dcp.linalg.state_matrix import StateMatrix
from dcp.linalg.state_solver import StateSolver
from dcp.parallel import Array, anywhere
from dcp.solvers.active_sets import FaceSolver
from dcp.solvers.block import Block
from dcp.solvers.constraints import Projection
from dcp.solvers.dense import Responses, minimize_densely, suits_dense
from dcp.solvers.direct import Direct
from dcp.solvers.first_order import fixed_point, projected_gradient
from dcp.solvers.hessian_model import HessianModel, minimize_with_model, suits_model
from dcp.solvers.newton import semismooth_newton
from dcp.solvers.reduced import Reduced
from dcp.solvers.system import Effort, Iterate, Quadratic, Start, System
from dcp.solvers.verification import Residuals, true_residuals

_FACTOR_UP_TO = {1: math.inf, 2: 2_000_000, 3: 50_000}
"""Global unknowns, by dimension, up to which one factorisation serves many solves faster than multigrid."""
_CYCLES_FROM = {1: math.inf, 2: 20_000, 3: 1_000}
"""The same for the block solver, which needs only single cycles and a new matrix at each Newton step."""
_STIFF_FROM = 30.0
"""The reduced Hessian's condition number from which plain CG on it is no longer the fastest."""
_MANY_SOLVES_FROM = 10.0
"""The one from which the reduced solver takes more than twenty state solves."""
_DENSE_UP_TO = 100
"""Constant controls. With more, their states take more memory and more solves than an iteration does."""
_MODEL_UP_TO = 10_000
"""The controls' unknowns up to which a model of the reduced Hessian is cheap, however small the state is."""
_MAX_PECLET = 2.0
"""The cell Péclet number up to which multigrid is reliable."""


@dataclass(frozen=True)
class SolverSettings:
    algorithm: str = "auto"
    state_solver: str = "auto"
    tolerance: float = 1e-8
    max_iterations: int = 5000
    petsc: dict[str, Any] = field(default_factory=dict)


class Plan(NamedTuple):
    algorithm: str
    state_solver: str


class Optimum(NamedTuple):
    iterate: Iterate
    constraints: Projection
    plan: Plan
    abandoned: list[str]
    """Why each earlier plan failed."""
    effort: Effort
    nonzeros: int
    residuals: Residuals


def state_solvers(system: System, settings: SolverSettings, limits: Mapping[int, float] = _FACTOR_UP_TO) -> list[str]:
    """Return the state solvers to try, in order. Multigrid comes first above the limit for this dimension."""
    if wants_iteration():
        return ["multigrid"]
    if settings.state_solver != "auto":
        return [settings.state_solver]
    large = system.comm.allreduce(system.A.sizes[-1]) > limits[system.A.dimension]
    return ["multigrid"] * (large and system.physics.peclet <= _MAX_PECLET) + ["factorization"]


def _model_pays(system: System) -> bool:
    """Tell whether to keep the products with the reduced Hessian: if they are short, and no preconditioner serves."""
    physics, (controls, states) = system.physics, (system.comm.allreduce(len(each)) for each in (system.r, system.f))
    smooths = physics.smoothing is not None and (physics.smoothing.order == 1 or not system.constraints.any_inequality)
    preconditioned = smooths or physics.observed_at_controls or sets_outer_solver()
    return suits_model(system) and not preconditioned and controls <= max(_MODEL_UP_TO, states / 10)


def plans(system: System, settings: SolverSettings) -> list[Plan]:
    """Return what to try, in order. What the user has fixed is never changed."""

    def with_state_solvers(algorithm: str) -> list[Plan]:
        if algorithm == "direct":
            return [Plan("direct", "factorization")]
        limits = _CYCLES_FROM if algorithm == "block" else _FACTOR_UP_TO
        return [Plan(algorithm, solver) for solver in state_solvers(system, settings, limits)]

    if settings.algorithm != "auto":
        return with_state_solvers(settings.algorithm)
    physics, stiff = system.physics, system.physics.response**2 > _STIFF_FROM
    cycles = with_state_solvers("block")[0].state_solver == "multigrid"
    small = system.comm.allreduce(system.A.sizes[-1]) <= _CYCLES_FROM[system.A.dimension] * 10
    suitable = {
        "dense": suits_dense(system) and system.comm.allreduce(len(system.r)) <= _DENSE_UP_TO,
        "low-rank": stiff and _model_pays(system),
        "block": physics.distributed and not physics.may_resonate and (stiff or cycles),
        "reduced": True,
        "direct": small and settings.state_solver == "auto",
    }
    return [plan for algorithm, suits in suitable.items() if suits for plan in with_state_solvers(algorithm)]


class Optimizer:
    """Solves systems, and keeps its factors for as long as they share their state matrix. Close it after use."""

    def __init__(self) -> None:
        self._arena = Arena()
        self._kept: tuple[StateMatrix, Any, StateSolver] | None = None
        self._cycle: StateSolver | None = None
        self._responses: Responses | None = None
        self._model: HessianModel | None = None
        self._nonzeros = 0

    def close(self) -> None:
        self._arena.close()
        self._kept = self._cycle = self._responses = self._model = None

    def state_solver(self, A: StateMatrix, kind: str, tolerance: float | None, many_solves: bool) -> StateSolver:
        key = tolerance if kind == "multigrid" else kind
        if self._kept is None or self._kept[0] is not A or self._kept[1] != key:
            self.close()
            with self._arena.active():
                self._kept = (A, key, StateSolver(A, kind == "multigrid", tolerance, many_solves))
        self._nonzeros = self._kept[2].nonzeros
        return self._kept[2]

    def state_of(self, system: System, settings: SolverSettings, u: Array) -> tuple[Array, StateSolver]:
        """Return the state of given controls, and the solver that found it: the one at hand, if that is accurate."""
        load, faults = times(system.B, u) + system.f, list[SolverError]()
        with user_options(settings.petsc, quiet=True):
            at_hand = self._kept is not None and self._kept[0] is system.A and self._kept[1] is not None
            for kind in [None] * at_hand + [*state_solvers(system, settings, _CYCLES_FROM)]:
                try:
                    if kind is not None:
                        self.state_solver(system.A, kind, min(settings.tolerance / 100, 1e-8), many_solves=False)
                    assert self._kept is not None
                    return self._kept[2].solve(load), self._kept[2]
                except (SolverError, PETSc.Error) as error:
                    faults.append(error if isinstance(error, SolverError) else SolverError(petsc_message(error)))
                poll()
        raise faults[-1]

    def evaluate(self, system: System, settings: SolverSettings, u: Array) -> Optimum:
        """Return the state and the adjoint of given controls, in the shape of an optimum."""
        y, solver = self.state_of(system, settings, u)
        at, constraints = Iterate(u, y, solver.solve(system.state_gradient(y), transpose=True)), system.constraints
        residuals = true_residuals(system, at)._replace(optimality=0.0)
        if not residuals.meet(settings.tolerance):
            raise SolverError(f"the state solver reported success, but {residuals}. Check any PETSc options.")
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
            candidates = plans(system, settings)
            for plan in candidates:
                steps = settings.max_iterations
                if plan.algorithm == "block" and plan is not candidates[-1]:
                    steps = min(steps, 300)
                try:
                    iterate, active, residuals = self._verified(system, plan, settings.tolerance, steps, start, effort)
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
        self, system: System, plan: Plan, tolerance: float, max_steps: int, start: Start | None, effort: Effort
    ) -> tuple[Iterate, Projection, Residuals]:
        """Run a plan and check its answer. If that falls short, run it once more from there, more accurately."""
        for accuracy in (tolerance, max(tolerance / 1000, min(tolerance, 1e-12))):
            with scratch():
                iterate, active = self._run(system, plan, accuracy, max_steps, start, effort)
            if anywhere(system.comm, ~np.isfinite(iterate.u)):
                raise SolverError("the solution is not finite.")
            residuals, start = true_residuals(system, iterate), Start(iterate.u, active.active)
            if residuals.meet(tolerance):
                return iterate, active, residuals
        if not residuals.usable(tolerance):
            raise SolverError(
                f"{plan.algorithm} with {plan.state_solver} reported success, but {residuals}. Check that any PETSc "
                'options suit this problem, or try solver.algorithm = "direct".'
            )
        warn(f"the solve falls short of solver.tolerance: {residuals}.")
        return iterate, active, residuals

    def _run(
        self, system: System, plan: Plan, tolerance: float, max_steps: int, start: Start | None, effort: Effort
    ) -> tuple[Iterate, Projection]:
        def state() -> StateSolver:
            """An error in the state grows by up to response/√α on its way into the control."""
            growth = 10 ** math.ceil(
                math.log10(max(1000, 30 * system.physics.response / math.sqrt(system.alpha_factor)))
            )
            many = (
                system.constraints.any_inequality
                or system.physics.response**2 > _MANY_SOLVES_FROM * system.alpha_factor
            )
            return self.state_solver(system.A, plan.state_solver, max(tolerance / growth, 1e-14), many)

        def shifted(A: StateMatrix) -> StateSolver:
            if A is system.A:
                return self.state_solver(A, plan.state_solver, None, many_solves=True)
            if plan.state_solver == "multigrid" and not A.cell_sizes and system.state_term is None:
                return self._updated_cycle(A)
            solver = StateSolver(A, plan.state_solver == "multigrid", None)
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
            return minimize_with_model(system, solver, self._model, tolerance, max_steps, start, effort)
        if plan.algorithm == "dense":
            solver = state()
            if self._responses is None or self._responses.B is not system.B:
                self._responses = Responses(system, solver)
            return minimize_densely(system, solver, self._responses, tolerance, effort)
        if first_order := {"projected-gradient": projected_gradient, "fixed-point": fixed_point}.get(plan.algorithm):
            return first_order(system, state(), tolerance, max_steps, start, effort)
        return semismooth_newton(system, face_solver, tolerance, start, effort)
