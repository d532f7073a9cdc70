"""Running a plan for a linear-quadratic problem, and falling back on another plan if one stalls."""

from dataclasses import replace
from functools import partial

import numpy as np

from dcp.errors import SolverError
from dcp.linalg.arena import temporary_arena
from dcp.linalg.factorization import Singular
from dcp.linalg.fallback import result_or_failure
from dcp.model.constraints import Projection
from dcp.model.iterate import Iterate, Start
from dcp.model.residuals import Residuals
from dcp.model.settings import SolverSettings, state_accuracy, tighter_accuracy
from dcp.model.state_bounds import StateBounds
from dcp.parallel import anywhere
from dcp.progress import phase
from dcp.solvers.optimum import IterationCounts, Optimum, Plan
from dcp.solvers.quadratic.dense import Responses, minimize_densely, require_dense
from dcp.solvers.quadratic.faces.block import BlockSolver, ShiftedSolvers, require_block
from dcp.solvers.quadratic.faces.coupled_cycle import suits_cycle
from dcp.solvers.quadratic.faces.coupled_factors import CoupledFactors
from dcp.solvers.quadratic.faces.direct import DirectSolver, require_direct
from dcp.solvers.quadratic.faces.face_solver import FaceSolverFactory, explicit_state
from dcp.solvers.quadratic.faces.feedback import FeedbackSolver
from dcp.solvers.quadratic.faces.reduced import ReducedSolver
from dcp.solvers.quadratic.first_order import fixed_point, projected_gradient
from dcp.solvers.quadratic.hessian_model import NystromHessian
from dcp.solvers.quadratic.low_rank import LowRankSolver, require_low_rank
from dcp.solvers.quadratic.newton import semismooth_newton
from dcp.solvers.quadratic.planning import cycles_serve, expected_solves, plans
from dcp.solvers.quadratic.problem import QuadraticProblem
from dcp.solvers.quadratic.state_constraints import StateConstraints
from dcp.solvers.quadratic.states import ExplicitState, SolvedState, SolverChoice
from dcp.solvers.quadratic.surrogate.choice import require_surrogate
from dcp.solvers.quadratic.surrogate.continuous import ContinuousSurrogate
from dcp.solvers.quadratic.surrogate.in_time import ProjectedSurrogate
from dcp.solvers.quadratic.surrogate.interface import Surrogate
from dcp.solvers.quadratic.surrogate.iteration import SurrogateSolver

_LOOSE = 1e-3
"""The accuracy of an optimum that is only a start."""
_BLOCK_STEPS = 300
"""The block solver's Krylov steps after which it is given up, if there is another plan to try."""
_CERTIFICATE_ACCURACY = 1e-12
"""The accuracy of the adjoint that shows the state's bounds to be infeasible."""


class QuadraticOptimizer:
    """Solves linear-quadratic problems, and keeps what it learns of the reduced Hessian for the next one.

    The factors are not its own: they belong to each problem's linearisation.
    """

    def __init__(self) -> None:
        self._responses: Responses | None = None
        self._model: NystromHessian | None = None
        self._model_of: object = None
        """The M, or for an eliminated state the K, that `_model` was learnt with."""
        self._source: object = None
        """The linearisation, or for an eliminated state the K, that `_responses` and `_model` came from."""
        self._source_solver = ""
        """The kind of state solver that they came from, or "surrogate" for a projected state equation."""

    def close(self) -> None:
        """Drop what is kept. The optimiser can still be used."""
        self._responses = None
        self._model = None
        self._model_of = None
        self._source = None

    def solve(self, problem: QuadraticProblem, settings: SolverSettings, start: Start | None = None) -> Optimum:
        """Return the optimum from the first plan that reaches it. If none does, raise the most telling failure.

        Args:
            start: A guess at the controls and their active set. If bounds on the state are active at its `near` point,
                the trial without those bounds is skipped.
        """
        state = problem.state
        factored = False
        if isinstance(state, ExplicitState):
            state.linearization.forget_cycle_unless(state.plain_cost.M, problem.metric.N)
            factored = state.linearization.kept_kind == "factorization"
        candidates = plans(problem, settings, factored)
        counts = IterationCounts()
        if (
            state.bounds is not None
            and candidates[0].algorithm != "dense"
            and not _has_active_state_bounds(problem, start)
        ):
            unbounded = self._without_bounds(problem, state.bounds, settings, start)
            if unbounded.iterate.multipliers is not None:
                return unbounded
            start = unbounded.as_start()
            counts = unbounded.counts
        return self._try_plans(problem, candidates, settings, start, counts)

    def _try_plans(
        self,
        problem: QuadraticProblem,
        candidates: list[Plan],
        settings: SolverSettings,
        start: Start | None,
        counts: IterationCounts,
    ) -> Optimum:
        """Return the optimum from the first plan that reaches it, or raise the most telling failure.

        Args:
            counts: Receives the steps that are taken, also by plans that fail.
        """
        failures: list[SolverError] = []
        for plan in candidates:
            limited = settings
            last_resort = plan is candidates[-1]
            if plan.algorithm == "block" and not last_resort:
                limited = replace(settings, max_iterations=min(settings.max_iterations, _BLOCK_STEPS))
            # With a singular A the whole system may be regular, but its control would not determine the state.
            fatal = () if plan.algorithm == "block" else (Singular,)
            attempt = partial(self._verified, problem, plan, limited, start, counts, last_resort)
            outcome = result_or_failure(attempt, fatal)
            if not isinstance(outcome, SolverError):
                iterate, active, residuals = outcome
                abandoned = [str(failure) for failure in failures]
                scales = problem.scales(iterate)
                return Optimum(iterate, active, plan, abandoned, counts, problem.state.nonzeros, residuals, scales)
            failures.append(outcome)
            self.close()
            if isinstance(problem.state, ExplicitState):
                problem.state.linearization.release()
            else:
                problem.state.hessian.forget_projection()
        if candidates[-1].algorithm == "direct" and len(failures) > 1:  # it was only the last resort
            raise failures[-2]
        raise failures[-1]

    def _without_bounds(
        self, problem: QuadraticProblem, bounds: StateBounds, settings: SolverSettings, start: Start | None
    ) -> Optimum:
        """Solve without the state's bounds, which is far faster. If they hold, the answer has multipliers, all 0."""
        unbounded = replace(problem, state=replace(explicit_state(problem), bounds=None))
        rough = self.solve(unbounded, replace(settings, tolerance=max(settings.tolerance, _LOOSE)), start)
        y = rough.iterate.y
        if bounds.violation(y) > _LOOSE * bounds.range_of(bounds.nodes.values(y)):
            return rough
        found = self.solve(unbounded, settings, Start(rough.iterate.u, rough.constraints.active))
        multipliers = None
        if bounds.are_met(found.iterate.y):
            multipliers = 0 * bounds.weights
        iterate = replace(found.iterate, multipliers=multipliers)
        return found._replace(iterate=iterate, counts=rough.counts + found.counts)

    def _verified(
        self,
        problem: QuadraticProblem,
        plan: Plan,
        settings: SolverSettings,
        start: Start | None,
        counts: IterationCounts,
        last_resort: bool,
    ) -> tuple[Iterate, Projection, Residuals]:
        """Run a plan and check its answer. If that falls short, run it once more from there, more accurately.

        Args:
            counts: Receives the steps that are taken.
            last_resort: Whether no other plan follows this one.
        """
        tolerance = settings.tolerance
        bounds = problem.state.bounds
        for accuracy in (tolerance, tighter_accuracy(tolerance)):
            attempt = replace(settings, tolerance=accuracy)
            with temporary_arena(), phase(f"optimising ({plan.algorithm})"):
                iterate, active = self._run(problem, plan, attempt, start, counts, last_resort)
            if anywhere(problem.comm, ~np.isfinite(iterate.u)):
                raise SolverError("the solution is not finite.")
            if bounds is not None and not bounds.are_met(iterate.y, slack=10):
                raise SolverError(f"{plan.algorithm} reported success, but the state is beyond its bounds.")
            residuals = problem.residuals(iterate)
            near = None if bounds is None else iterate
            start = Start(iterate.u, active.active, near)
            if residuals.meet(tolerance):
                return iterate, active, residuals
            self._model = None  # an iterative solver's errors in the products may have made it too large
        if not residuals.usable(tolerance):
            raise SolverError(
                f"{plan.algorithm} with {plan.state_solver} reported success, but {residuals}. Check that any PETSc "
                'options suit this problem, or try solver.algorithm = "direct".'
            )
        residuals.warn_of_shortfall()
        return iterate, active, residuals

    def _run(
        self,
        problem: QuadraticProblem,
        plan: Plan,
        settings: SolverSettings,
        start: Start | None,
        counts: IterationCounts,
        last_resort: bool,
    ) -> tuple[Iterate, Projection]:
        """Run one plan's algorithm, and return its unchecked answer.

        Args:
            counts: Receives the steps that are taken.
            last_resort: Whether no other plan follows this one.
        """
        state = problem.state
        tolerance = settings.tolerance
        max_steps = settings.max_iterations
        solves = expected_solves(problem.physics, problem.constraints, plan.algorithm, settings.problems_per_matrix)
        choice = SolverChoice(plan.state_solver, state_accuracy(tolerance, problem.physics.response_norm), solves)
        self._forget_other_sources(problem, plan)

        if plan.algorithm == "surrogate":
            require_surrogate(problem)
            surrogate = self._surrogate(problem, choice, counts)
            return SurrogateSolver(problem, surrogate, tolerance, counts).minimize(start, max_steps)
        if plan.algorithm == "low-rank":
            require_low_rank(problem)
            solver = LowRankSolver(state.reduced(choice), _state_error(choice), tolerance, max_steps, counts)
            return solver.minimize(problem, self._model_for(problem), start)
        if plan.algorithm == "dense":
            require_dense(problem)
            misfit = state.reduced(choice)
            responses = None
            if isinstance(misfit, SolvedState):
                responses = self._responses_for(misfit, choice)
            return minimize_densely(problem, misfit, responses, tolerance, start, counts)
        if plan.algorithm == "projected-gradient":
            return projected_gradient(problem, state.reduced(choice), tolerance, max_steps, start, counts)
        if plan.algorithm == "fixed-point":
            return fixed_point(problem, state.reduced(choice), tolerance, max_steps, start, counts)

        face_solver = _face_solver_factory(problem, plan, choice, counts, max_steps, last_resort)
        if state.bounds is None:
            return semismooth_newton(problem, face_solver, tolerance, start, counts)
        if start is None or start.near is None:  # the dense solver has failed
            at = state.reduced(choice).evaluate(problem.controls.admissible(start))
            start = Start(at.u, np.zeros(len(at.u), dtype=np.int8), at)
        options = settings.solve_options(_CERTIFICATE_ACCURACY)
        solve_adjoint = partial(explicit_state(problem).linearization.solve, options=options, transpose=True)
        return StateConstraints(problem, state.bounds, face_solver, solve_adjoint, tolerance, counts).minimize(start)

    def _forget_other_sources(self, problem: QuadraticProblem, plan: Plan) -> None:
        """Drop what was found with another state equation, or with another kind of state solver."""
        state = problem.state
        source = state.linearization if isinstance(state, ExplicitState) else state.hessian
        solver = "surrogate" if plan.algorithm == "surrogate" else plan.state_solver
        if source is not self._source or solver != self._source_solver:
            self.close()
        self._source = source
        self._source_solver = solver

    def _surrogate(self, problem: QuadraticProblem, choice: SolverChoice, counts: IterationCounts) -> Surrogate:
        """Return the problem's surrogate, which adds its work to the `counts`."""
        if isinstance(problem.state, ExplicitState):
            return ContinuousSurrogate(problem, choice, self._model_for(problem), counts)
        return ProjectedSurrogate(problem, problem.state, counts)

    def _model_for(self, problem: QuadraticProblem) -> NystromHessian:
        """Return the kept model of the reduced Hessian if it is this problem's, and else an empty one."""
        state = problem.state
        operator = state.M if isinstance(state, ExplicitState) else state.hessian
        if self._model is None or self._model_of is not operator:
            self._model = NystromHessian(problem.comm, problem.controls.size)
            self._model_of = operator
        return self._model

    def _responses_for(self, misfit: SolvedState, choice: SolverChoice) -> Responses:
        """Return the constant controls' responses: the kept ones, if they are nearly as accurate as is asked."""
        if self._responses is None or self._responses.error > 10 * choice.accuracy:
            self._responses = Responses.solved(misfit, _state_error(choice))
        return self._responses.observed_by(misfit.state.M)


def _has_active_state_bounds(problem: QuadraticProblem, start: Start | None) -> bool:
    """Tell whether a start has a state at which some of the state's bounds are active."""
    if start is None or start.near is None or start.near.multipliers is None:
        return False
    return anywhere(problem.comm, start.near.multipliers)


def _state_error(choice: SolverChoice) -> float:
    """Return the relative error of a state solver's solutions. A factorisation counts as exact."""
    return choice.accuracy if choice.kind == "multigrid" else 0.0


def _face_solver_factory(
    problem: QuadraticProblem,
    plan: Plan,
    choice: SolverChoice,
    counts: IterationCounts,
    max_steps: int,
    last_resort: bool,
) -> FaceSolverFactory:
    """Return what makes the plan's face solver, for this problem and for those that differ from it by a penalty.

    Args:
        max_steps: The Krylov steps that one face may take.
        last_resort: Whether no other plan follows this one.
    """
    if plan.algorithm == "direct":
        require_direct(problem)
        _report_whole_matrix(explicit_state(problem))
        return DirectSolver
    if plan.algorithm == "block":
        require_block(problem)
        preconditioners = _block_preconditioners(problem, choice)
        return partial(
            BlockSolver, preconditioners=preconditioners, counts=counts, max_steps=max_steps, last_resort=last_resort
        )
    solver = ReducedSolver if problem.physics.closed_loop is None else FeedbackSolver
    return partial(solver, choice=choice, counts=counts, max_steps=max_steps)


def _block_preconditioners(problem: QuadraticProblem, choice: SolverChoice) -> ShiftedSolvers | CoupledFactors:
    """Return the source of the block solver's preconditioners."""
    state = explicit_state(problem)
    incomplete = choice.kind == "multigrid"
    if problem.has_penalties and (not incomplete or suits_cycle(state.linearization.A)):
        _report_whole_matrix(state)
        return CoupledFactors(incomplete)
    accuracy = None
    if choice.kind == "multigrid" and not cycles_serve(problem.physics):  # one cycle would be a poor preconditioner
        accuracy = choice.accuracy
    same_pattern = state.M is state.plain_cost.M and not problem.has_penalties
    return partial(state.linearization.shifted_solver, choice.kind, accuracy, same_pattern=same_pattern)


def _report_whole_matrix(state: ExplicitState) -> None:
    """Let the nonzeros that are reported be those of all of A, as it is factored without static condensation."""
    blocks = state.linearization.A.blocks
    state.linearization.nonzeros = int(sum(block.getInfo()["nz_used"] for row in blocks for block in row))
