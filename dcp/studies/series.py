"""One solve, and the series of solves that need no estimator: study, compare and sweep."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dcp.discretize.formulation import Formulation
from dcp.discretize.matrices import matrix_settings
from dcp.errors import DcpError, InputError, Interrupted, located
from dcp.evaluate.level_differences import LevelDifferences
from dcp.forms import methods as known_methods
from dcp.levels import Level
from dcp.mesh.build import build_domain
from dcp.mesh.domain import Domain
from dcp.mesh.limits import check_memory
from dcp.mesh.refine import refine_regularly
from dcp.parallel import Array
from dcp.problem.model import Problem, spec_of
from dcp.results.result import Result
from dcp.solvers.system import Start
from dcp.studies.engine import Engine, OnLevel
from dcp.studies.extrapolation import extrapolated
from dcp.studies.live_fields import LiveFields
from dcp.studies.running import running
from dcp.studies.time_fields import TimeFields

_MOST_HALVINGS = 100
"""Of the time step. More could not be written as a number, and change no verdict on the memory."""


def configured(problem: Problem, options: Mapping[str, Any]) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a dcp.Problem, not {type(problem).__name__}. dcp.load_problem reads a file.")
    return problem.replace(**options) if options else problem


def solve(problem: Problem, *, estimate: bool = False, **options: Any) -> Result:
    """Solve a problem once.

    Args:
        estimate: Compute the error estimator too.
        options: As for `Problem.replace`: `method`, `degree`, `n`, `mesh`, or parameters.
    """
    problem = configured(problem, options)
    with running(problem, "solve", estimate) as engine:
        engine.record(*engine.solve(problem))
        return engine.result()


def study(
    problem: Problem, levels: int = 4, *, estimate: bool = False, on_level: OnLevel = None, **options: Any
) -> Result:
    """Solve on `levels` meshes, each with half the h and time step of the last, and report the orders.

    Without an exact solution, the errors are those against the finest level, and the cost is extrapolated.
    `on_level` is called with each level's figures as it ends. The other arguments are those of `solve`.
    """
    problem = configured(problem, options)
    if levels < 1:
        raise InputError(f"levels: must be at least 1, not {levels}.")
    try:
        with running(problem, "study", estimate, on_level) as engine:
            _Study(engine, levels).run()
            return _concluded(engine.result(), problem)
    except (Interrupted, DcpError) as stop:
        if stop.result is not None:
            _concluded(stop.result, problem)
        raise


class _Study:
    """The levels of a study. After each, all figures are as if it were the last."""

    def __init__(self, engine: Engine, count: int) -> None:
        self.engine, self.problem, self.count = engine, engine.problem, count
        self.differences = LevelDifferences() if spec_of(self.problem).settings.exact is None and count > 1 else None
        self.parents: Array | None = None

    def run(self) -> None:
        mesh = spec_of(self.problem).settings.mesh
        self._finish(*self.engine.solve(self.problem, self._coarsest))
        for i in range(1, self.count):
            problem = self._with_steps(i)
            if mesh.shape is not None and not mesh.refine:
                counts = [n * 2**i for n in mesh.n]
                self._finish(*self.engine.solve(problem.replace(n=counts if len(counts) > 1 else counts[0])))
            else:
                self._finish(*self.engine.solve(problem.replace({"mesh.refine": mesh.refine + i}), self._refined))

    def _with_steps(self, level: int) -> Problem:
        """Return the problem with the time steps of a level, which are halved as the cells are."""
        time = spec_of(self.problem).settings.time
        return self.problem if time is None else self.problem.replace({"time.steps": time.steps * 2**level})

    def _coarsest(self) -> Domain:
        domain = build_domain(self.problem, to_refine=self.count > 1)
        with located(f"{self.count} levels"):
            finest = self._with_steps(min(self.count - 1, _MOST_HALVINGS))
            check_memory(domain.comm, finest, domain.cell_type.name, domain.global_cells, self.count - 1)
        return domain

    def _refined(self) -> Domain:
        domain, self.parents = refine_regularly(last_domain(self.engine))
        return domain

    def _finish(self, level: Level, fields: LiveFields) -> None:
        """Give a level its rates and the earlier ones their errors against it, and record it."""
        earlier = self.engine.levels
        self.engine.release()
        if earlier:
            level["rates"] = _rates(*({**each["errors"], **_estimator(each)} for each in (earlier[-1], level)))
        if self.differences is not None:
            solved = fields.trajectory if isinstance(fields, TimeFields) else fields.solution
            errors = self.differences.add(solved, self.parents)
            for coarse, each in zip(earlier, errors, strict=True):
                each["cost"] = abs(coarse["cost"] - level["cost"])
            if len(earlier) > 1:  # differences of successive levels fall as the true errors do
                level["rates"] |= _rates(earlier[-2]["errors"], errors[-1])
                if (earlier[-2]["cost"] < earlier[-1]["cost"]) != (earlier[-1]["cost"] < level["cost"]):
                    level["rates"].pop("cost", None)
            for coarse, each in zip(earlier, errors, strict=True):
                coarse["errors"] = each
        self.engine.record(level, fields)


def last_domain(engine: Engine) -> Domain:
    assert engine.fields is not None
    return engine.fields.solution.formulation.domain


def _estimator(level: Level) -> dict[str, float]:
    return {"estimator": level["estimator"]} if "estimator" in level else {}


def _rates(before: Mapping[str, float], after: Mapping[str, float]) -> dict[str, float]:
    return {name: math.log2(before[name] / after[name]) for name in after if before.get(name) and after[name]}


def _concluded(result: Result, problem: Problem) -> Result:
    """Say in a study's summary what its errors are measured against, and extrapolate the cost if none is known."""
    settings, levels = spec_of(problem).settings, result.summary.pop("levels")
    result.summary["errors_against"] = "finest" if settings.exact is None else "exact"
    if settings.exact is None:
        costs, accuracy = [level["cost"] for level in levels], max(1e-12, settings.solver.tolerance / 100)
        in_time = None if settings.time is None else settings.time.degree
        result.summary["extrapolation"] = extrapolated(costs, settings.method.degree, accuracy, in_time)
    result.summary["levels"] = levels
    return result


def compare(
    problem: Problem,
    methods: Iterable[str] | None = None,
    *,
    estimate: bool = False,
    on_level: OnLevel = None,
    **options: Any,
) -> Result:
    """Solve with each of the methods, by default with all that offer the problem's norm. Each is one level."""
    problem = configured(problem, options)
    if methods is None:
        methods = [
            name for name, method in known_methods().items() if spec_of(problem).settings.cost.norm in method.norms
        ]
    variants = [
        problem.replace(method=name.strip()) for name in (methods.split(",") if isinstance(methods, str) else methods)
    ]
    if not variants:
        raise InputError("methods: name at least one.")
    with running(problem, "compare", estimate, on_level) as engine:
        for variant in variants:
            engine.record(*engine.solve(variant, name=spec_of(variant).method.name))
        return engine.result()


def sweep(
    problem: Problem,
    values: Mapping[str, Sequence[Any]] | None = None,
    /,
    *,
    estimate: bool = False,
    on_level: OnLevel = None,
    **options: Any,
) -> Result:
    """Solve for each value of a parameter or key, as in `sweep(problem, alpha=[1e-2, 1e-4])`. Each is one level.

    With several lists, every combination is solved. The mesh, the matrices and their factors are kept for as long
    as the values leave them alone, and each solve starts from the last control.
    """
    lists = {key: value for key, value in options.items() if isinstance(value, list | tuple | range | np.ndarray)}
    problem = configured(problem, {key: value for key, value in options.items() if key not in lists})
    lists = {key: np.asarray(entries, dtype=object).tolist() for key, entries in {**(values or {}), **lists}.items()}
    if not lists or not all(isinstance(entries, list) and entries for entries in lists.values()):
        raise InputError("a sweep needs a list of values, as in alpha=1e-2,1e-4.")
    choices = [dict(zip(lists, combination, strict=True)) for combination in itertools.product(*lists.values())]
    variants = [_chosen(problem, choice) for choice in choices]
    with running(problem, "sweep", estimate, on_level) as engine:
        for choice, variant, rounds in zip(choices, variants, _alike(variants), strict=True):
            last = engine.fields and engine.fields.solution.formulation.settings
            same_mesh = last and (last.mesh, last.regions) == (
                spec_of(variant).settings.mesh,
                spec_of(variant).settings.regions,
            )
            mesh = (lambda: last_domain(engine)) if same_mesh else None
            name = ", ".join(f"{key} = {value}" for key, value in choice.items())
            level, fields = engine.solve(variant, mesh, partial(_last_control, engine), name, rounds=rounds)
            engine.record({"settings": choice, **level}, fields)
        return engine.result()


def _chosen(problem: Problem, choice: dict[str, Any]) -> Problem:
    """A parameter named n or degree is that parameter, and not the option."""
    parameters = spec_of(problem).settings.parameters or {}
    return problem.replace(
        {key: value for key, value in choice.items() if key in parameters},
        **{key: value for key, value in choice.items() if key not in parameters},
    )


def _alike(problems: list[Problem]) -> list[int]:
    """Return for each problem how many in a row, from it on, have its matrices."""
    settings = ((spec.settings.mesh, spec.settings.regions, matrix_settings(spec)) for spec in map(spec_of, problems))
    return [count for _, run in itertools.groupby(settings) for count in range(len(list(run)), 0, -1)]


def _last_control(engine: Engine, formulation: Formulation) -> Start | None:
    """Return the last level's controls, if they have the same unknowns as these."""
    if engine.fields is None:
        return None
    last = engine.fields.solution
    return last.unknowns if _unknowns(last.formulation) == _unknowns(formulation) else None


def _unknowns(formulation: Formulation) -> object:
    """Return all that decides what the controls' unknowns are."""
    tables: list[object] = [
        (c.table.kind, c.table.region, c.table.refine, c.constant, c.norm) for c in formulation.spec.controls
    ]
    sizes = [formulation.domain.comm.allreduce(control.size) for control in formulation.controls]
    tables += [(c.varies, formulation.time and formulation.time.count) for c in formulation.spec.controls]
    return formulation.domain, tables, sizes, [control.space.ufl_element() for control in formulation.controls]
