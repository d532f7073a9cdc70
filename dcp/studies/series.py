"""One solve, and the series of solves that need no estimator: study, compare and sweep."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dcp.discretize.formulation import Formulation
from dcp.discretize.matrices import matrix_settings
from dcp.errors import InputError, located
from dcp.forms import methods as known_methods
from dcp.levels import Level
from dcp.mesh.build import build_domain
from dcp.mesh.domain import Domain
from dcp.mesh.limits import check_memory
from dcp.mesh.refine import refine_regularly
from dcp.problem.model import Problem, spec_of
from dcp.results.result import Result
from dcp.solvers.system import Start
from dcp.studies.engine import Engine, OnLevel, running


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
    """Solve on `levels` meshes, each with half the h of the last, and report the orders of convergence.

    `on_level` is called with each level's figures as it ends. The other arguments are those of `solve`.
    """
    problem = configured(problem, options)
    if levels < 1:
        raise InputError(f"levels: must be at least 1, not {levels}.")
    mesh = spec_of(problem).settings.mesh
    with running(problem, "study", estimate, on_level) as engine:

        def coarsest() -> Domain:
            domain = build_domain(problem, to_refine=levels > 1)
            with located(f"{levels} levels"):
                check_memory(engine.comm, problem, domain.cell_type.name, domain.global_cells, levels - 1)
            return domain

        engine.record(*engine.solve(problem, coarsest))
        for i in range(1, levels):
            if mesh.shape is not None and not mesh.refine:
                counts = [n * 2**i for n in mesh.n]
                level, fields = engine.solve(problem.replace(n=counts if len(counts) > 1 else counts[0]))
            else:
                finer = problem.replace({"mesh.refine": mesh.refine + i})
                level, fields = engine.solve(finer, lambda: refine_regularly(last_domain(engine)).domain)
            level["rates"] = _rates(engine.levels[-1], level)
            engine.record(level, fields)
        return engine.result()


def last_domain(engine: Engine) -> Domain:
    assert engine.fields is not None
    return engine.fields.solution.formulation.domain


def _rates(coarse: Level, fine: Level) -> dict[str, float]:
    before, after = ({**level["errors"], "estimator": level.get("estimator", 0.0)} for level in (coarse, fine))
    return {name: math.log2(before[name] / after[name]) for name in after if before.get(name) and after[name]}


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
    tables = [(c.table.kind, c.table.region, c.table.refine, c.constant, c.norm) for c in formulation.spec.controls]
    sizes = [formulation.domain.comm.allreduce(control.size) for control in formulation.controls]
    return formulation.domain, tables, sizes, [control.space.ufl_element() for control in formulation.controls]
