"""Solving one level after another, and keeping the record."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from dcp.assembly.compile_cache import seconds_compiling
from dcp.discretize.discretization import Discretization
from dcp.discretize.formulation import Formulation
from dcp.discretize.trajectory import Trajectory
from dcp.errors import errors_located_at, recorded_warnings, unrecorded_warnings
from dcp.evaluate.estimators.availability import require_estimator
from dcp.evaluate.estimators.goals import estimate_goal
from dcp.evaluate.resolution.saw_teeth import SawTeeth, find_saw_teeth, warn_of_saw_teeth
from dcp.interruption import poll
from dcp.levels import SINGLE_SOLVES, Level
from dcp.mesh.build import build_domain, communicator
from dcp.mesh.domain import Domain
from dcp.model.iterate import Start
from dcp.model.settings import SolverSettings
from dcp.parallel import Array, largest
from dcp.problem.model import Problem, spec_of
from dcp.progress import phase
from dcp.progress_line import ProgramProgress
from dcp.results.result import Result
from dcp.results.run_clock import current_clock
from dcp.results.storage.folder import FORMAT
from dcp.results.unfinished import UnfinishedFolder
from dcp.runtime import versions
from dcp.solvers.optimizer import Optimizer, evaluate, state_at, with_state
from dcp.solvers.optimum import IterationCounts, Optimum
from dcp.solvers.uncertainty.covariance import uncertainty_of
from dcp.studies.coarse_start import coarse_start
from dcp.studies.doubts import doubts_about, warn_of_doubts
from dcp.studies.level_figures import add_errors, add_goal_estimate, add_residual_estimate, level_of
from dcp.studies.live_fields import LiveFields
from dcp.studies.noise import alpha_for_noise
from dcp.studies.regularization import Regularization
from dcp.studies.start_advice import advising_on_the_start

type OnLevel = Callable[[Level], None] | None

_TRIALS = 8
"""About so many alphas are tried for cost.noise. It tells the solvers how often their factors will be used."""
_NOISE_ACCURACY = 1e-7
"""The relative difference between the misfit and cost.noise at which the search for alpha ends."""
_NOISE_TOLERANCES = 10
"""With a loose solver.tolerance, the search ends at so many times that, as the misfit is no more accurate."""


class Engine:
    """Solves the levels of one command, and records them. Get one from `running`, which frees what it holds.

    It keeps the last level's fields, and its matrices and factors in case the next level can use them.

    Args:
        problem: The problem as the user stated it. A level may solve a variant of it.
        command: The summary's "command", such as "solve" or "adapt".
        estimate: Compute the error estimator on each level.
        on_level: Called with each level's figures as it is recorded.
        warnings: The list in which the run's warnings are being collected, for the summary.
    """

    def __init__(self, problem: Problem, command: str, estimate: bool, on_level: OnLevel, warnings: list[str]) -> None:
        self.problem = problem
        self.command = command
        self.estimate = estimate
        self.on_level = on_level
        self.warnings = warnings
        self.comm = communicator(problem)
        self.levels: list[Level] = []
        self.fields: LiveFields | None = None
        self.optimizer = Optimizer()
        self.discretization: Discretization | None = None
        self.unfinished: str | None = None
        """The name of the level that is being solved."""
        self.alpha: float | None = None
        """The last alpha, or factor, that cost.noise gave. The next search starts there."""
        self.on_disk: UnfinishedFolder | None = None
        """Where the finished levels are kept in case the process is killed."""
        self.conclude: Callable[[Result], Result] = lambda result: result
        """Completes a result of the levels so far, before it is kept on disk."""
        self._teeth: dict[str, list[SawTeeth]] = {}
        """The controls' saw teeth on the last mesh, for each method of a comparison and each value of a sweep."""
        self._doubts: dict[str, list[str]] = {}
        """The warnings of what the last mesh and steps do not resolve, for each method and each value."""
        self._progress = ProgramProgress(self.comm.rank)
        self._clock = current_clock()
        self._seconds: dict[str, float] = {}
        """What the present level has taken so far, by its phases."""
        self._counts = IterationCounts()
        """The steps of all the present level's optimisations."""
        self._compiled = 0.0
        """The process's seconds of compiling, when the last timed phase ended."""

    def release(self) -> None:
        """Free the matrices and the factors."""
        self.optimizer.close()
        if self.discretization is not None:
            self.discretization.close()
        self.discretization = None

    def solve(
        self,
        problem: Problem,
        mesh: Callable[[], Domain] | None = None,
        start: Callable[[Formulation], Start | None] | None = None,
        name: str = "",
        given: Callable[[Formulation], Array] | None = None,
        problems_per_matrix: int = 1,
    ) -> tuple[Level, LiveFields]:
        """Solve one level, without recording it.

        Args:
            mesh: Makes the mesh, on the level's clock. The default is the problem's own.
            start: Makes a guess at the controls.
            name: What sets this level apart, for the message if it fails.
            given: Makes the controls' unknowns. Then they are not optimised.
            problems_per_matrix: How many levels, from this one on, will have the same matrices.
        """
        self._begin_level(name)
        compiled_before = seconds_compiling()
        earlier = self.discretization
        spec = spec_of(problem)
        regularization = None
        if given is None and spec.settings.cost.noise is not None:
            regularization = Regularization(problem)
            problems_per_matrix *= _TRIALS
        fit = spec.settings.fit
        settings = SolverSettings(
            **dict(spec.settings.solver), problems_per_matrix=problems_per_matrix, starts=fit.starts, seed=fit.seed
        )
        with errors_located_at(spec.label), self._progress.shown(), contextlib.ExitStack() as stack:
            if self.command not in SINGLE_SOLVES:
                stack.enter_context(phase(str(self.unfinished)))
            if self.estimate:
                require_estimator(spec)
            with self._timed("mesh"), phase("meshing"):
                domain = build_domain(problem) if mesh is None else mesh()
            discretization = self.discretize(problem, domain)
            with self._timed("solve"):
                guess = None if start is None else start(discretization.formulation)
            if regularization is not None:
                self.alpha, guess = self._search_weight(regularization, discretization, settings, guess)
                discretization = self.discretize(regularization.problem_with(self.alpha), domain)

            with self._timed("solve"):
                uncertainty = None
                if given is None:
                    if guess is None:
                        guess = coarse_start(discretization, settings)
                    optimum = self._optimize(discretization, settings, guess)
                    optimum = with_state(discretization.model, settings, optimum)._replace(counts=self._counts)
                    if spec.reports_uncertainty:
                        uncertainty = uncertainty_of(discretization.model, settings, optimum, fit.uncertainty)
                else:
                    optimum = evaluate(discretization.model, settings, given(discretization.formulation))
                errors = None if uncertainty is None else uncertainty.standard_errors
                fields = LiveFields(problem, Trajectory(discretization, optimum.iterate, optimum.constraints, errors))
            level = self._measure(discretization, settings, optimum, fields, optimized=given is None)
            if uncertainty is not None:
                fields.doubts += uncertainty.doubts
                if uncertainty.correlations:
                    level["correlations"] = uncertainty.correlations

            level["solver"]["reused_matrices"] = earlier is not None and discretization.matrices is earlier.matrices
            seconds = self.comm.bcast(self._seconds | {"compiling": self._compiled - compiled_before})
            level["seconds"] = {"total": largest(self.comm, sum(self._seconds.values())), **seconds, **level["seconds"]}
            if regularization is not None and self.alpha is not None:
                regularization.add_figures(level, self.alpha)
            with self._clock.timing("measuring"):
                fields.make_functions()
        return level, fields

    def _begin_level(self, name: str) -> None:
        """Name the next level, reset its clocks and counts, and keep the last level's fields on disk."""
        self.unfinished = f"level {len(self.levels) + 1}"
        if name:
            self.unfinished += f" ({name})"
        if self.on_disk is not None and self.levels:  # only now, as the last level's fields go into the result itself
            self.on_disk.keep_fields(len(self.levels), self._result_so_far)
        self._seconds = dict.fromkeys(("mesh", "assembly", "solve"), 0.0)
        self._counts = IterationCounts()

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        """Add the block's seconds to those of the level's phase of this name, and to the run's."""
        poll()
        begun = time.perf_counter()
        with self._clock.timing(name):
            yield
        self._seconds[name] += time.perf_counter() - begun
        self._compiled = seconds_compiling()

    def discretize(self, problem: Problem, domain: Domain) -> Discretization:
        """Return the problem's discretisation, with the last one's matrices if they serve."""
        with self._timed("assembly"), phase("assembling"):
            if self.discretization is not None and self.discretization.formulation.domain is not domain:
                self.release()
            discretization = Discretization(problem, domain, self.discretization)
            if self.discretization is not None and discretization.matrices is not self.discretization.matrices:
                self.release()
            self.discretization = discretization
        return discretization

    def _optimize(self, discretization: Discretization, settings: SolverSettings, guess: Start | None) -> Optimum:
        """Minimise a discretisation's cost, and add the iterations to the level's counts."""
        with advising_on_the_start(discretization.formulation.data):
            optimum = self.optimizer.minimize(discretization.model, settings, guess)
        self._counts += optimum.counts
        return optimum

    def _measure(
        self,
        discretization: Discretization,
        settings: SolverSettings,
        optimum: Optimum,
        fields: LiveFields,
        optimized: bool,
    ) -> Level:
        """Return a solution's figures, with its errors and any estimate.

        Args:
            fields: The solution's fields. They get the errors and the indicators of each cell, and the warnings.
            optimized: Whether the controls are optimal ones, and not given.
        """
        begun = time.perf_counter()
        with phase("measuring"), self._clock.timing("measuring"):
            level = level_of(discretization, settings, optimum, fields.trajectory)
            add_errors(level, fields)
            held = fields.trajectory.held if optimized else None
            fields.doubts = doubts_about(level, fields.trajectory, discretization.matrices.unknowns, held)
        level["seconds"]["measuring"] = largest(self.comm, time.perf_counter() - begun)
        if self.estimate:
            with self._clock.timing("estimate"):
                self._estimate(level, discretization, settings, optimum, fields)
        return level

    @phase("estimating")
    def _estimate(
        self, level: Level, discretization: Discretization, settings: SolverSettings, at: Optimum, fields: LiveFields
    ) -> None:
        """Add the estimate for the problem's goal to a level and its fields."""
        begun = time.perf_counter()
        if discretization.formulation.settings.adapt.goal == "residual":
            add_residual_estimate(level, discretization, fields)
        else:
            searched = [control.alpha is None for control in spec_of(fields.problem).controls]
            add_goal_estimate(level, estimate_goal(discretization, self.optimizer, settings, at, searched), fields)
        level["seconds"]["estimate"] = largest(self.comm, time.perf_counter() - begun)

    def _search_weight(
        self, regularization: Regularization, first: Discretization, settings: SolverSettings, guess: Start | None
    ) -> tuple[float, Start | None]:
        """Return the alpha or the factor that cost.noise asks for, and the controls there as a start.

        Args:
            first: The problem's discretisation with the weight 1.
            guess: The start of the first trial. Each later trial starts from the one before.
        """
        domain = first.formulation.domain

        def misfit(weight: float) -> float:
            nonlocal guess
            trial = self.discretize(regularization.problem_with(weight), domain)
            model = trial.model
            with self._timed("solve"):
                optimum = self._optimize(trial, settings, guess)
                guess = optimum.as_start()
                if model.equation.linear and model.inequalities is None:  # another alpha's state is of no use
                    guess = replace(guess, near=None)
                return regularization.misfit(trial, state_at(model, settings, optimum), optimum.iterate.u)

        accuracy = max(_NOISE_ACCURACY, _NOISE_TOLERANCES * settings.tolerance)
        with unrecorded_warnings():
            with self._timed("solve"), advising_on_the_start(first.formulation.data):
                unit = regularization.unit(first, settings)
            first_weight = self.alpha or regularization.stated_weight
            weight = alpha_for_noise(
                misfit, regularization.goal, unit, first_weight, accuracy, regularization.is_factor
            )
        return weight, guess

    def record(self, level: Level, fields: LiveFields) -> None:
        """Count a level as finished, and report it."""
        variant = f"{level['method']} {level.get('settings')}"
        self._doubts[variant] = fields.doubts
        if self.command != "simulate":
            self._teeth[variant] = find_saw_teeth(fields.solution)
        self.levels = [*self.levels, level]
        self.fields = fields
        self.unfinished = None
        if self.on_disk is not None:
            self.on_disk.keep_figures(len(self.levels), self._result_so_far)
        if self.on_level is not None:
            self.on_level(level)

    def _result_so_far(self) -> Result:
        """Return the result that a kill would leave. Its warnings are not issued, as a finer level may end them."""
        with unrecorded_warnings(), recorded_warnings() as doubts:
            result = self.result(stopped="killed")
        result.summary["warnings"] += [doubt for doubt in doubts if doubt not in result.warnings]
        return self.conclude(result)

    def result(self, **further: object) -> Result:
        """Return the finished levels as a result, and issue the warnings of their finest meshes. This is collective.

        Args:
            further: Further keys of the summary, such as "stopped".
        """
        warn_of_saw_teeth(teeth for found in self._teeth.values() for teeth in found)
        warn_of_doubts(doubt for doubts in self._doubts.values() for doubt in doubts)
        assert self.fields is not None
        last = self.levels[-1]
        controls = spec_of(self.problem).controls
        settings = spec_of(self.problem).settings
        optional: dict[str, object] = {}
        if settings.labels:
            optional["labels"] = settings.labels
        bound = self.fields.solution.formulation.data.controls
        on_boundary = [each.spec.name for each in bound if each.spec.table.is_unknown and each.part.on_boundary]
        if on_boundary:
            optional["boundary_coefficients"] = on_boundary
        all_warnings = [message for of_rank in self.comm.allgather(self.warnings) for message in of_rank]
        summary = {
            "format": FORMAT,
            "command": self.command,
            "name": self.problem.name,
            "title": self.problem.title,
            "method": last["method"],
            "degree": last["degree"],
            "dimension": self.fields.solution.formulation.domain.dimension,
            "coordinates": settings.mesh.coordinates,
            "control_kind": controls[0].table.kind if controls else None,
            "control_kinds": {control.name: control.table.kind for control in controls},
            "norm": settings.cost.norm,
            **optional,
            "ranks": self.comm.size,
            "versions": versions(),
            **further,
            "warnings": list(dict.fromkeys(all_warnings)),
            "levels": self.levels,
        }
        return Result(summary, self.fields)
