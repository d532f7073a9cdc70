"""Solving one level after another, and keeping the record."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from dcp.assembly.compile_cache import seconds_compiling
from dcp.discretize.discretization import Discretization
from dcp.discretize.formulation import Formulation
from dcp.discretize.time_discretization import Discretized, TimeDiscretization, discretized
from dcp.errors import (
    InputError,
    SolverError,
    located,
    recorded_warnings,
    unrecorded_warnings,
)
from dcp.evaluate.estimators.goals import estimate_goal
from dcp.evaluate.figures.misfits import overall_rms, squares_and_size
from dcp.evaluate.figures.over_time import misfit_over_time
from dcp.evaluate.resolution.saw_teeth import SawTeeth, find_saw_teeth, warn_of_saw_teeth
from dcp.interruption import poll
from dcp.levels import Level
from dcp.linalg.petsc_options import user_options
from dcp.mesh.build import build_domain, communicator
from dcp.mesh.domain import Domain
from dcp.parallel import Array, anywhere, largest
from dcp.problem.model import Problem, spec_of
from dcp.progress import phase
from dcp.progress_line import ProgramProgress
from dcp.results.result import Result
from dcp.results.storage.folder import FORMAT
from dcp.results.storage.unfinished import UnfinishedFolder
from dcp.runtime import versions
from dcp.solvers.quadratic.optimizer import Optimum
from dcp.solvers.quadratic.planning import SolverSettings
from dcp.solvers.semilinear import SemilinearOptimizer
from dcp.solvers.system import Start
from dcp.studies.coarse_start import coarse_start
from dcp.studies.doubts import doubts_about, warn_of_doubts
from dcp.studies.in_time import as_optimum, controls_only, followed, level_in_time
from dcp.studies.level_figures import add_errors, add_goal_estimate, add_residual_estimate, level_of
from dcp.studies.live_fields import LiveFields
from dcp.studies.noise import alpha_for_noise
from dcp.studies.time_fields import TimeFields

type OnLevel = Callable[[Level], None] | None
type Controls = Array | Start | None  # given ones, or any guess at the optimal ones

SINGLE_SOLVES = ("solve", "simulate")
"""The commands that have one level."""
_NO_ESTIMATE = (
    "a problem with [time] has no error estimator, so it cannot be refined adaptively. "
    "`study` refines space and time uniformly, and shows the errors."
)
_TRIALS = 8
"""About so many alphas are tried for cost.noise."""


class Engine:
    """Holds the levels so far, the last one's fields, and its matrices and factors in case the next can use them."""

    def __init__(self, problem: Problem, command: str, estimate: bool, on_level: OnLevel, warnings: list[str]) -> None:
        self.problem, self.command, self.estimate = problem, command, estimate
        self.on_level, self.warnings = on_level, warnings
        self.comm = communicator(problem)
        self.levels: list[Level] = []
        self.fields: LiveFields | None = None
        self.optimizer = SemilinearOptimizer()
        self.discretization: Discretized | None = None
        self.unfinished: str | None = None
        """The name of the level that is being solved."""
        self.alpha: float | None = None
        """The last one that cost.noise gave. The next search starts there."""
        self.on_disk: UnfinishedFolder | None = None
        """Where the finished levels are kept in case the process is killed."""
        self.conclude: Callable[[Result], Result] = lambda result: result
        """Completes the result of those levels."""
        self._teeth: dict[str, list[SawTeeth]] = {}
        """Those on the last mesh, for each method of a comparison and each value of a sweep."""
        self._doubts: dict[str, list[str]] = {}
        """The warnings of what the last mesh and steps do not resolve, by the same keys."""
        self._progress = ProgramProgress(self.comm.rank)
        self._seconds, self._steps, self._compiled = dict[str, float](), Counter[str](), 0.0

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
        rounds: int = 1,
    ) -> tuple[Level, LiveFields]:
        """Solve one level, without recording it.

        Args:
            mesh: Makes the mesh, on the level's clock. The default is the problem's own.
            start: Makes a guess at the controls.
            name: What sets this level apart, for the message if it fails.
            given: Makes the controls' unknowns. Then they are not optimised.
            rounds: How many levels, from this one on, will have the same matrices.
        """
        self.unfinished = f"level {len(self.levels) + 1}{f' ({name})' * bool(name)}"
        if self.on_disk is not None and self.levels:  # only now, as the last level's fields go into the result itself
            self.on_disk.keep_fields(len(self.levels), self._result_so_far)
        self._seconds, self._steps = dict.fromkeys(("mesh", "assembly", "solve"), 0.0), Counter()
        compiled, earlier, spec = seconds_compiling(), self.discretization, spec_of(problem)
        noise = spec.settings.cost.noise
        settings = SolverSettings(**dict(spec.settings.solver), rounds=rounds * (1 if noise is None else _TRIALS))
        with located(spec.label), self._progress.shown(), contextlib.ExitStack() as stack:
            if self.command not in SINGLE_SOLVES:
                stack.enter_context(phase(self.unfinished))
            if spec.settings.time is not None:
                if self.estimate:
                    raise InputError(_NO_ESTIMATE)
                stack.enter_context(user_options(settings.petsc))  # the sweeps begin before an optimiser does
                settings = replace(settings, petsc={})
            with self._timed("mesh"), phase("meshing"):
                domain = build_domain(problem) if mesh is None else mesh()
            discretization = self._discretize(problem, domain)
            with self._timed("solve"):
                guess = start and start(discretization.formulation)
            if given is None and noise is not None:
                self.alpha, guess = self._search(discretization, settings, noise, guess)
                discretization = self._discretize(problem.replace({"cost.alpha": self.alpha}), domain)
            with self._timed("solve"):
                controls = guess if given is None else given(discretization.formulation)
            if isinstance(discretization, TimeDiscretization):
                level, fields = self._in_time(problem, discretization, settings, controls)
            else:
                level, fields = self._steady(problem, discretization, settings, controls)
            level["iterations"] |= self._steps
            level["solver"]["reused_matrices"] = earlier is not None and discretization.matrices is earlier.matrices
            seconds = self.comm.bcast(self._seconds | {"compiling": self._compiled - compiled})
            level["seconds"] = {"total": largest(self.comm, sum(self._seconds.values())), **seconds, **level["seconds"]}
            if given is None and noise is not None and self.alpha is not None:
                level["alpha"] = self.alpha
            fields.make_functions()
        return level, fields

    def _steady(
        self, problem: Problem, discretization: Discretization, settings: SolverSettings, controls: Controls
    ) -> tuple[Level, LiveFields]:
        """Optimise a steady problem, or take its given controls, and measure the solution."""
        with self._timed("solve"):
            if isinstance(controls, np.ndarray):
                optimum = self.optimizer.evaluate(discretization.system, settings, controls)
            else:
                optimum = self._optimize(discretization, settings, controls or coarse_start(discretization, settings))
            fields = LiveFields(problem, discretization.solution(optimum.iterate, optimum.constraints))
        with phase("measuring"):
            level = level_of(discretization, optimum, fields, self._uncontrolled(discretization, settings))
            add_errors(level, fields)
            held = (
                None
                if isinstance(controls, np.ndarray)
                else discretization.held(optimum.iterate.u, optimum.constraints)
            )
            fields.doubts = doubts_about(level, discretization.formulation, held)
        if self.estimate:
            self._estimate(level, discretization, settings, optimum, fields)
        return level, fields

    def _in_time(
        self, problem: Problem, discretization: TimeDiscretization, settings: SolverSettings, controls: Controls
    ) -> tuple[Level, LiveFields]:
        """Do the same for a problem in time."""
        with self._timed("solve"):
            if isinstance(controls, np.ndarray):
                optimum = as_optimum(discretization, controls)
            else:
                optimum = controls_only(self._optimize(discretization, settings, controls))
            optimum, trajectory = followed(discretization, optimum)
        level, fields = level_in_time(discretization, optimum, trajectory), TimeFields(problem, trajectory)
        with phase("measuring"):
            add_errors(level, fields)
            held = None if isinstance(controls, np.ndarray) else trajectory.held
            fields.doubts = doubts_about(level, discretization.formulation, held)
        return level, fields

    @contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        poll()
        begun = time.perf_counter()
        yield
        self._seconds[phase] += time.perf_counter() - begun
        self._compiled = seconds_compiling()

    def _discretize(self, problem: Problem, domain: Domain) -> Discretized:
        """Return the problem's discretisation, with the last one's matrices if they serve."""
        with self._timed("assembly"), phase("assembling"):
            if self.discretization is not None and self.discretization.formulation.domain is not domain:
                self.release()
            discretization = discretized(problem, domain, self.discretization)
            if self.discretization is not None and discretization.matrices is not self.discretization.matrices:
                self.release()
            self.discretization = discretization
        return discretization

    def _optimize(self, discretization: Discretized, settings: SolverSettings, guess: Start | None) -> Optimum:
        optimum = self.optimizer.solve(discretization.system, settings, guess)
        self._steps.update(asdict(optimum.effort))
        return optimum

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

    def _search(
        self, first: Discretized, settings: SolverSettings, noise: float, guess: Start | None
    ) -> tuple[float, Start | None]:
        """Return the alpha that cost.noise asks for, and the controls there. `first` has alpha = 1 in its place."""
        formulation = first.formulation

        def misfit(alpha: float) -> float:
            nonlocal guess
            trial = self._discretize(formulation.problem.replace({"cost.alpha": alpha}), formulation.domain)
            with self._timed("solve"):
                optimum = self._optimize(trial, settings, guess)
                guess = Start(
                    optimum.iterate.u, optimum.constraints.active, None if trial.system.plain else optimum.iterate
                )
                if isinstance(trial, TimeDiscretization):
                    return overall_rms(*misfit_over_time(trial, optimum.iterate.u))
                return overall_rms(*squares_and_size(trial.formulation, trial.state_functions(optimum.iterate.y)))

        physics = first.physics if isinstance(first, TimeDiscretization) else first.system.physics
        responses = zip(formulation.spec.controls, physics.responses, strict=True)
        unit = max(response for control, response in responses if control.alpha is None) ** 2 or 1.0
        with unrecorded_warnings():
            return alpha_for_noise(misfit, noise, unit, self.alpha, max(1e-7, 10 * settings.tolerance)), guess

    def _uncontrolled(self, discretization: Discretization, settings: SolverSettings) -> Array | None:
        """Return the state where all controls are 0; None if no solver finds it."""
        system = discretization.system
        if system.nonlinearity is None and not anywhere(self.comm, system.f):
            return np.zeros(len(system.f))
        with contextlib.suppress(SolverError):
            return self.optimizer.state_of(system, settings, np.zeros(len(system.r)))
        return None

    def record(self, level: Level, fields: LiveFields) -> None:
        """Count a level as finished, and report it."""
        variant = f"{level['method']} {level.get('settings')}"
        self._doubts[variant] = fields.doubts
        if self.command != "simulate":
            self._teeth[variant] = find_saw_teeth(fields.solution)
        self.levels, self.fields, self.unfinished = [*self.levels, level], fields, None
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

    def result(self, **further: Any) -> Result:
        """Return the finished levels as a result, with these further keys in its summary."""
        warn_of_saw_teeth(teeth for found in self._teeth.values() for teeth in found)
        warn_of_doubts(doubt for doubts in self._doubts.values() for doubt in doubts)
        assert self.fields is not None
        last, controls = self.levels[-1], spec_of(self.problem).controls
        summary = {
            "format": FORMAT,
            "command": self.command,
            "name": self.problem.name,
            "title": self.problem.title,
            "method": last["method"],
            "degree": last["degree"],
            "dimension": self.fields.solution.formulation.domain.dimension,
            "coordinates": spec_of(self.problem).settings.mesh.coordinates,
            "control_kind": controls[0].table.kind,
            "control_kinds": {control.name: control.table.kind for control in controls},
            "norm": spec_of(self.problem).settings.cost.norm,
            **({"labels": labels} if (labels := spec_of(self.problem).settings.labels) else {}),
            "ranks": self.comm.size,
            "versions": versions(),
            **further,
            "warnings": list(
                dict.fromkeys(message for share in self.comm.allgather(self.warnings) for message in share)
            ),
            "levels": self.levels,
        }
        return Result(summary, self.fields)
