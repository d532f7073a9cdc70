"""Running a plan for a system, and falling back on another plan if one stalls."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dcp.errors import SolverError, warn
from dcp.interruption import poll
from dcp.linalg.arena import scratch
from dcp.linalg.factorization import Singular
from dcp.linalg.krylov import petsc_message
from dcp.linalg.matrices import times
from dcp.linalg.petsc_options import user_options
from dcp.linalg.state_solver import StateSolver
from dcp.model.constraints import Projection
from dcp.model.state_bounds import StateBounds
from dcp.parallel import Array, anywhere
from dcp.progress import phase
from dcp.solvers.kept_solvers import KeptSolvers
from dcp.solvers.quadratic.active_sets import FaceSolver
from dcp.solvers.quadratic.dense import Responses, minimize_densely
from dcp.solvers.quadratic.faces.block import Block
from dcp.solvers.quadratic.faces.coupled_factors import CoupledFactors
from dcp.solvers.quadratic.faces.direct import Direct
from dcp.solvers.quadratic.faces.feedback import Feedback
from dcp.solvers.quadratic.faces.reduced import Reduced
from dcp.solvers.quadratic.first_order import evaluate, fixed_point, projected_gradient
from dcp.solvers.quadratic.hessian_model import HessianModel
from dcp.solvers.quadratic.low_rank import LowRank
from dcp.solvers.quadratic.newton import semismooth_newton
from dcp.solvers.quadratic.planning import Plan, SolverSettings, cycles_serve, expected_solves, plans, state_accuracy
from dcp.solvers.quadratic.state_constraints import Contact
from dcp.solvers.system import Iterate, IterationCounts, Quadratic, Start, System
from dcp.solvers.verification import Residuals, true_residuals

_LOOSE = 1e-3
"""The accuracy of an optimum that is only a start."""


class Optimum(NamedTuple):
    """A checked solution, with the constraints that are active there and what it took to find."""

    iterate: Iterate
    constraints: Projection
    plan: Plan
    abandoned: list[str]
    """Why each earlier plan failed."""
    effort: IterationCounts
    nonzeros: int
    residuals: Residuals
    curvature: float | None = None
    """For a semilinear state: about the least ratio of the reduced Hessian to its convex part."""

    def as_start(self) -> Start:
        """Return it as the start for a nearby problem with the same unknowns."""
        return Start(self.iterate.u, self.constraints.active, self.iterate)


def forward_tolerance(settings: SolverSettings) -> float:
    """Return the relative accuracy of a state that is solved for given controls."""
    return min(settings.tolerance / 100, 1e-8)


def _in_contact(system: System, start: Start | None) -> bool:
    multipliers = start and start.near and start.near.multipliers
    return multipliers is not None and anywhere(system.comm, multipliers)


def given_optimum(system: System, at: Iterate, settings: SolverSettings, solver: StateSolver) -> Optimum:
    """Check the state and the adjoint of given controls, and return them in the shape of an optimum."""
    residuals = true_residuals(system, at)._replace(optimality=0.0)
    if not residuals.meet(settings.tolerance):
        raise SolverError(f"the state solver reported success, but {residuals}. Check any PETSc options.")
    held, plan = system.constraints.reached_by(at.u), Plan("none", solver.name)
    return Optimum(at, held, plan, [], IterationCounts(), solver.nonzeros, residuals._replace(optimality=np.nan))


class Optimizer:
    """Solves systems whose state equation is linear, and keeps its factors while they serve. Close it after use."""

    def __init__(self) -> None:
        self.kept = KeptSolvers()

    def close(self) -> None:
        self.kept.close()

    def state_of(self, system: System, settings: SolverSettings, u: Array) -> Array:
        """Return the state of given controls."""
        load = times(system.B, u) + system.f
        with user_options(settings.petsc, quiet=True):
            return self.kept.using(system, settings, 2, forward_tolerance(settings), lambda solver: solver.solve(load))

    def evaluate(self, system: System, settings: SolverSettings, u: Array) -> Optimum:
        """Return the state and the adjoint of given controls, in the shape of an optimum."""

        def checked(solver: StateSolver) -> Optimum:
            return given_optimum(system, evaluate(system, solver, u), settings, solver)

        with user_options(settings.petsc, quiet=True):
            return self.kept.using(system, settings, 2, forward_tolerance(settings), checked)

    def solve(self, system: System, settings: SolverSettings, start: Start | None = None) -> Optimum:
        """Return the optimum from the first plan that reaches it. If none does, raise the most telling failure."""
        self.kept.begin(system)
        effort, abandoned = IterationCounts(), list[SolverError]()
        with user_options(settings.petsc):
            candidates = plans(system, settings, self.kept.at_hand(system.A) == "factorization")
            dense = candidates[0].algorithm == "dense"
            if system.state_bounds is not None and not dense and not _in_contact(system, start):
                unbounded = self._without_bounds(system, system.state_bounds, replace(settings, petsc={}), start)
                if unbounded.iterate.multipliers is not None:
                    return unbounded
                start, effort = unbounded.as_start(), unbounded.effort
            for plan in candidates:
                limited = settings
                if plan.algorithm == "block" and plan is not candidates[-1]:
                    limited = replace(settings, max_iterations=min(settings.max_iterations, 300))
                try:
                    iterate, active, residuals = self._verified(system, plan, limited, start, effort)
                    return Optimum(
                        iterate, active, plan, list(map(str, abandoned)), effort, self.kept.nonzeros, residuals
                    )
                except PETSc.Error as error:
                    abandoned.append(SolverError(petsc_message(error)))
                except SolverError as error:
                    if isinstance(error, Singular) and plan.algorithm != "block":
                        raise  # the whole system may be regular, but its control would not determine the state
                    abandoned.append(error)
                poll()  # a signal inside PETSc looks like a failure
                self.close()
        raise abandoned[-2 if candidates[-1].algorithm == "direct" and len(abandoned) > 1 else -1]

    def _without_bounds(
        self, system: System, bounds: StateBounds, settings: SolverSettings, start: Start | None
    ) -> Optimum:
        """Solve without the state's bounds, which is far faster. If they hold, the answer has multipliers, all 0."""
        plain = replace(system, state_bounds=None)
        found = self.solve(plain, replace(settings, tolerance=max(settings.tolerance, _LOOSE)), start)
        if bounds.violation(y := found.iterate.y) > _LOOSE * bounds.range_of(bounds.nodes.values(y)):
            return found
        rough, found = found, self.solve(plain, settings, Start(found.iterate.u, found.constraints.active))
        multipliers = 0 * bounds.weights if bounds.hold(found.iterate.y) else None
        iterate = replace(found.iterate, multipliers=multipliers)
        return found._replace(iterate=iterate, effort=rough.effort + found.effort)

    def _verified(
        self, system: System, plan: Plan, settings: SolverSettings, start: Start | None, effort: IterationCounts
    ) -> tuple[Iterate, Projection, Residuals]:
        """Run a plan and check its answer. If that falls short, run it once more from there, more accurately."""
        tolerance = settings.tolerance
        for accuracy in (tolerance, max(tolerance / 1000, min(tolerance, 1e-12))):
            with scratch(), phase(f"optimising ({plan.algorithm})"):
                iterate, active = self._run(system, plan, replace(settings, tolerance=accuracy), start, effort)
            if anywhere(system.comm, ~np.isfinite(iterate.u)):
                raise SolverError("the solution is not finite.")
            if system.state_bounds is not None and not system.state_bounds.hold(iterate.y, slack=10):
                raise SolverError(f"{plan.algorithm} reported success, but the state is beyond its bounds.")
            residuals = true_residuals(system, iterate)
            start = Start(iterate.u, active.active, iterate if system.state_bounds else None)
            if residuals.meet(tolerance):
                return iterate, active, residuals
            self.kept.model = None  # an iterative solver's errors in the products may have made it too large
        if not residuals.usable(tolerance):
            raise SolverError(
                f"{plan.algorithm} with {plan.state_solver} reported success, but {residuals}. Check that any PETSc "
                'options suit this problem, or try solver.algorithm = "direct".'
            )
        warn(f"the solve falls short of solver.tolerance: {residuals}.")
        return iterate, active, residuals

    def _run(
        self, system: System, plan: Plan, settings: SolverSettings, start: Start | None, effort: IterationCounts
    ) -> tuple[Iterate, Projection]:
        """Run one plan's algorithm, and return its unchecked answer."""
        tolerance, max_steps = settings.tolerance, settings.max_iterations
        accuracy = state_accuracy(tolerance, system.physics.response)
        error = accuracy * (plan.state_solver == "multigrid")

        def state() -> StateSolver:
            solves = expected_solves(system, plan.algorithm, settings.rounds)
            return self.kept.state_solver(system.A, plan.state_solver, accuracy, solves)

        # Where one cycle is a poor preconditioner, multigrid solves.
        goal = None if cycles_serve(system) or plan.state_solver != "multigrid" else accuracy
        shifted = partial(self.kept.shifted, system, plan.state_solver, goal)
        coupled = CoupledFactors() if plan == ("block", "factorization") and system.sprung else None
        if coupled or plan.algorithm == "direct":
            self.kept.nonzeros = int(sum(each.getInfo()["nz_used"] for row in system.A.blocks for each in row))

        def adjoint_of(load: Array) -> Array:
            return self.kept.using(system, settings, 2, 1e-12, lambda solver: solver.solve(load, transpose=True))

        def face_solver(system: System, cost: Quadratic) -> FaceSolver:
            if plan.algorithm == "direct":
                return Direct(system, cost)
            if plan.algorithm == "block":
                return Block(system, cost, coupled or shifted, effort, max_steps)
            return (Reduced if system.feedback is None else Feedback)(system, cost, state(), effort, max_steps)

        if plan.algorithm == "low-rank":
            solver = state()
            if self.kept.model is None or not self.kept.model.serves(system):
                self.kept.model = HessianModel(system)
            return LowRank(solver, error, tolerance, max_steps, effort).minimize(system, self.kept.model, start)
        if plan.algorithm == "dense":
            solver = state()
            if self.kept.responses is None or not self.kept.responses.serve(system, accuracy):
                self.kept.responses = Responses(system, solver, error)
            return minimize_densely(system, solver, self.kept.responses, tolerance, start, effort)
        if first_order := {"projected-gradient": projected_gradient, "fixed-point": fixed_point}.get(plan.algorithm):
            return first_order(system, state(), tolerance, max_steps, start, effort)
        if system.state_bounds is not None:
            if start is None or start.near is None:  # the dense solver has failed
                at = evaluate(system, state(), system.admissible(start))
                start = Start(at.u, np.zeros(len(at.u), dtype=np.int8), at)
            return Contact(system, system.state_bounds, face_solver, adjoint_of, tolerance, effort).minimize(start)
        return semismooth_newton(system, face_solver, tolerance, start, effort)
