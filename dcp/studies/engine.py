"""Solving one level after another, and keeping the record."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from dcp.evaluate.exact_errors import squared_errors
from dcp.assembly.compile_cache import seconds_compiling
from dcp.discretize.discretization import Discretization
from dcp.evaluate.indicators import estimated_errors, squared_indicators
from dcp.discretize.formulation import Scheme
from dcp.errors import OUT_OF_MEMORY, DcpError, Interrupted, SolverError, located, recorded_warnings
from dcp.interruption import Interruption, poll
from dcp.mesh.build import build_domain, communicator
from dcp.mesh.domain import Domain
from dcp.parallel import largest, smallest, total
from dcp.problem.model import Problem
from dcp.results.folder import FORMAT
from dcp.results.result import Result
from dcp.runtime import versions
from dcp.linalg.arena import scratch
from dcp.linalg.krylov import petsc_message
from dcp.linalg.matrices import dot
from dcp.solvers.optimizer import Optimizer, Optimum, SolverSettings
from dcp.solvers.system import Start
from dcp.studies.coarse_start import coarse_start
from dcp.studies.live_fields import LiveFields

type Level = dict[str, Any]
type OnLevel = Callable[[Level], None] | None


class Engine:
    """Holds the levels so far, the last one's fields, and its matrices and factors in case the next can use them."""

    def __init__(self, problem: Problem, command: str, estimate: bool, on_level: OnLevel, warnings: list[str]) -> None:
        self.problem, self.command, self.estimate = problem, command, estimate
        self.on_level, self.warnings = on_level, warnings
        self.comm = communicator(problem)
        self.levels: list[Level] = []
        self.fields: LiveFields | None = None
        self.optimizer = Optimizer()
        self.discretization: Discretization | None = None
        self.unfinished: str | None = None
        """The name of the level that is being solved."""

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
        start: Callable[[Scheme], Start | None] | None = None,
        name: str = "",
    ) -> tuple[Level, LiveFields]:
        """Solve one level, without recording it. The clock starts before `mesh` is called.

        `name` says what sets this level apart, for the message if it fails.
        """
        self.unfinished = f"level {len(self.levels) + 1}{f' ({name})' * bool(name)}"
        poll()
        clock, compiled = [time.perf_counter()], seconds_compiling()
        with located(problem._label):
            domain = build_domain(problem) if mesh is None else mesh()
            poll()
            clock.append(time.perf_counter())
            earlier = self.discretization
            if earlier is not None and earlier.scheme.domain is not domain:
                self.release()
            discretization = Discretization(problem, domain, self.discretization)
            reused = earlier is not None and discretization.matrices is earlier.matrices
            if not reused:
                self.release()
            self.discretization = discretization
            poll()
            clock.append(time.perf_counter())
            settings = SolverSettings(**dict(problem._settings.solver))
            guess = (start and start(discretization.scheme)) or coarse_start(discretization, settings)
            optimum = self.optimizer.solve(discretization.system, settings, guess)
            fields = LiveFields(discretization.solution(optimum.iterate, optimum.constraints))
            clock.append(time.perf_counter())
            level = _figures(discretization, optimum, fields)
            level["solver"]["reused_matrices"] = reused
            phases = dict(zip(("mesh", "assembly", "solve"), np.diff(clock).tolist(), strict=True))
            level["seconds"] = {"total": largest(self.comm, clock[-1] - clock[0])}
            level["seconds"] |= self.comm.bcast(phases | {"compiling": seconds_compiling() - compiled})
            self._measure_errors(discretization, fields, level)
            fields.make_functions()
        return level, fields

    def _measure_errors(self, discretization: Discretization, fields: LiveFields, level: Level) -> None:
        def roots(squares: dict[str, Any]) -> dict[str, float]:
            return {name: math.sqrt(total(self.comm, values)) for name, values in squares.items()}

        scheme, solution = discretization.scheme, fields.solution
        fields.squared_errors = squared_errors(solution, fields.recovered)
        level["errors"] = roots(fields.squared_errors)
        scheme.require_finite(*level["errors"].values())
        if self.estimate:
            fields.squared_indicators = squared_indicators(discretization, solution)
            level["estimator_parts"] = roots(fields.squared_indicators)
            level["estimator"] = math.hypot(*level["estimator_parts"].values())
            scheme.require_finite(level["estimator"])
            if any(errors := [level["errors"].get(name, 0) for name in estimated_errors(solution)]):
                level["effectivity"] = level["estimator"] / math.hypot(*errors)
                level["effectivity_of_sum"] = level["estimator"] / sum(errors)

    def record(self, level: Level, fields: LiveFields) -> None:
        self.levels, self.fields, self.unfinished = [*self.levels, level], fields, None
        if self.on_level is not None:
            self.on_level(level)

    def result(self, **further: Any) -> Result:
        assert self.fields is not None
        last, control = self.levels[-1], self.problem._settings.control
        summary = {
            "format": FORMAT,
            "command": self.command,
            "name": self.problem.name,
            "title": self.problem.title,
            "method": last["method"],
            "degree": last["degree"],
            "dimension": self.fields.solution.scheme.domain.dimension,
            "control_kind": control.kind,
            "norm": self.problem._settings.cost.norm,
            "ranks": self.comm.size,
            "versions": versions(),
            **further,
            "warnings": list(
                dict.fromkeys(message for share in self.comm.allgather(self.warnings) for message in share)
            ),
            "levels": self.levels,
        }
        return Result(summary, self.fields)


@contextmanager
def running(problem: Problem, command: str, estimate: bool = False, on_level: OnLevel = None) -> Iterator[Engine]:
    """Give an engine whose PETSc objects are all destroyed at the end.

    After a failure or a signal, the exception holds the finished levels as its `result`.
    """
    with recorded_warnings() as warnings, scratch():
        engine = Engine(problem, command, estimate, on_level, warnings)
        try:
            with Interruption(engine.comm, always=command == "adapt") as interruption:
                with _explaining_failures(engine):
                    yield engine
                poll()
        except KeyboardInterrupt:
            if command == "solve" or engine.fields is None or not interruption.agreed:
                raise
            raise Interrupted(engine.result(stopped="interrupted", unfinished=engine.unfinished)) from None
        finally:
            engine.release()
    PETSc.garbage_cleanup(engine.comm)


@contextmanager
def _explaining_failures(engine: Engine) -> Iterator[None]:
    """Name the level of a series that failed, and hand the finished ones to the error."""
    try:
        try:
            yield
        except (MemoryError, PETSc.Error) as error:
            if engine.comm.size > 1:  # the other ranks may know nothing of it
                raise
            raise SolverError(OUT_OF_MEMORY if isinstance(error, MemoryError) else petsc_message(error)) from error
    except DcpError as error:
        poll()  # the signal may have ended a compiler
        if engine.command != "solve" and engine.unfinished and (engine.levels or isinstance(error, SolverError)):
            label = f"{engine.problem._label}: "
            error.args = (f"{label}{engine.unfinished}: {str(error).removeprefix(label)}",)
        if engine.levels:
            error.result = engine.result(stopped="failure", unfinished=engine.unfinished)
        raise


def _figures(discretization: Discretization, optimum: Optimum, fields: LiveFields) -> Level:
    scheme, system, u = discretization.scheme, discretization.system, optimum.iterate.u
    comm, domain = system.comm, scheme.domain
    active = fields.solution.active.x.array[: len(u)]
    return {
        "method": scheme.method.name,
        "degree": scheme.degree,
        "cells": domain.global_cells,
        "unknowns": comm.allreduce(2 * system.A.sizes[-1] + len(u)),
        "nonzeros": optimum.nonzeros,
        "h": largest(comm, domain.diameters),
        "cost": system.cost(optimum.iterate),
        "converged": True,
        "control": {
            "min": smallest(comm, u),
            "max": largest(comm, u),
            "integral": dot(comm, system.constraints.integrals, u),
            "nodes": comm.allreduce(len(u)),
            "at_lower": int(total(comm, active < 0)),
            "at_upper": int(total(comm, active > 0)),
            "integral_multiplier": fields.solution.multiplier,
        },
        "iterations": vars(optimum.effort),
        "residuals": optimum.residuals._asdict(),
        "solver": {**optimum.plan._asdict(), "abandoned": optimum.abandoned},
    }
