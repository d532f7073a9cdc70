"""Checking a problem without solving it: its regions, the gradient, and its exact solution."""

import contextlib
import math
from typing import Any

import numpy as np

from dcp.assembly.assembler import Assembler
from dcp.assembly.measures import Part
from dcp.discretize.formulation import Formulation
from dcp.errors import InputError, errors_located_at, recorded_warnings
from dcp.evaluate.errors.exact_residuals import relative_residuals
from dcp.linalg.matrices import dot
from dcp.mesh.build import communicator
from dcp.model.state_newton import NoState, euclidean_norm
from dcp.parallel import Array, largest, total
from dcp.problem.algebra import ZERO
from dcp.problem.model import Problem, spec_of
from dcp.problem.values import uses_the_state
from dcp.progress import phase
from dcp.progress_line import ProgramProgress
from dcp.results.storage.folder import FORMAT
from dcp.solvers.optimizer import Optimizer
from dcp.studies.cost_evaluator import CostEvaluator
from dcp.studies.series import with_options

_RESIDUAL_LIMIT = 1e-7
"""The largest relative residual with which an exact solution satisfies one of its equations."""
_INTEGRAL_LIMIT = 1e-3
"""The largest relative residual of an integral constraint: an exact control has kinks, which quadrature misses."""
_LEAST_ORDER = 1.9
"""The least order of the Taylor remainder that passes. A right gradient gives 2, and a wrong one 1."""
_MISMATCH_LIMIT = 1e-5
"""The largest relative difference between the gradient and a central difference that passes."""
_VISIBLE = 1e-2
"""The Taylor test's steps reach this share of the state. Less could drown in the round-off of an offset."""
_STEP_RATIO = 4.0
"""Each step of the Taylor test is so many times shorter than the one before."""
_STEP_COUNT = 5
"""The number of the Taylor test's steps. The last two give the order."""
_SIZE_DEGREE = 4
"""The degree of the quadrature rule for a region's size. Only curved cells and a radius need more than 0."""

type Entry = dict[str, Any]
"""One check, region or part of the boundary, as the JSON document lists it."""


def check(problem: Problem, **options: Any) -> dict[str, Any]:
    """Check a problem without optimising: measure its regions, test the gradient, and verify its exact solution.

    A check that fails raises no error, so look at "passed".

    Args:
        problem: The problem, which is left unchanged.
        options: Changes to the problem, as for `Problem.replace`: `method`, `degree`, `n`, `mesh`, or parameters.

    Returns:
        The document that `dcp check --json` prints. "checks" lists each check, "passed" tells whether all of them
        hold, and "regions" and "boundary" give the sizes of the domain's parts.
    """
    problem = with_options(problem, options)
    if spec_of(problem).settings.cost.noise is not None:  # any alpha serves to test the gradient
        problem = problem.replace({"cost.alpha": 1.0})
    with (
        ProgramProgress(communicator(problem).rank).shown(),
        phase("checking"),
        recorded_warnings() as warnings,
        contextlib.closing(CostEvaluator(problem)) as cost,
        errors_located_at(spec_of(problem).label),
    ):
        formulation = cost.discretization.formulation
        checks = [taylor_test(cost)]
        if formulation.data.exact:
            checks += _exact_solution_checks(formulation)
        regions = region_sizes(formulation.assembler)
        boundary = boundary_parts(formulation)
    return {
        "format": FORMAT,
        "command": "check",
        "title": problem.title,
        "method": formulation.method.name,
        "degree": formulation.degree,
        "ranks": formulation.domain.comm.size,
        "cells": formulation.domain.global_cells,
        "cell_type": formulation.domain.cell_type.name,
        "regions": regions,
        "boundary": boundary,
        "checks": checks,
        "warnings": warnings,
        "passed": all(entry["passed"] for entry in checks),
    }


def _exact_solution_checks(formulation: Formulation) -> list[Entry]:
    """Return a check for each optimality condition that the stated exact solution must satisfy."""
    checks = []
    for name, residual in relative_residuals(formulation).items():
        limit = _INTEGRAL_LIMIT if name.startswith("integral constraint") else _RESIDUAL_LIMIT
        checks.append({"name": f"exact: {name}", "passed": residual <= limit, "residual": residual})
    return checks


def taylor_test(cost: CostEvaluator) -> Entry:
    """Test the gradient: the remainder of the expansion must fall like h², and a central difference must match.

    Controls near 1 may leave the whole state on a kink of its data, as when it starts at a table's first row. The cost
    has no second derivative there. So a nonlinear equation that fails is tested again, one long step downhill.
    """
    model = cost.model
    generator = np.random.default_rng(model.comm.rank)
    u = model.controls.constraints.clip(generator.uniform(0.5, 1.0, model.controls.size))
    if model.equation.linear:
        return _taylor_test_at(cost, u, generator)[0]
    entry, downhill = _taylor_test_at(cost, _controls_with_a_state(cost, u), generator)
    if entry["passed"]:
        return entry
    with contextlib.suppress(NoState):
        entry, _ = _taylor_test_at(cost, downhill, generator)
    return entry


def _taylor_test_at(cost: CostEvaluator, u: Array, generator: np.random.Generator) -> tuple[Entry, Array]:
    """Return the Taylor test at these controls, and the controls that lie downhill by the reach of its steps."""
    model = cost.model
    comm = model.comm
    controls = model.controls

    def smooth_cost(u: Array) -> float:
        return cost.value(u) - controls.constraints.l1_cost(u)

    value = smooth_cost(u)
    gradient = cost.smooth_gradient(u)
    direction = gradient / controls.metric.weights
    steepest = largest(comm, np.abs(direction))
    if steepest:
        direction /= steepest
    direction += generator.uniform(-0.25, 0.25, controls.size)
    slope = dot(comm, gradient, direction)
    curvature = abs(dot(comm, direction, cost.hessian_action(u, direction)))

    visible = max(abs(value), (_VISIBLE * model.misfit.state_size(cost.point(u).y)) ** 2)
    reach = max(abs(slope) / curvature, math.sqrt(visible / curvature))
    if model.has_further_terms:
        reach = min(reach, 1.0)
    elif not model.equation.linear:
        reach = min(reach, _tenth_of_the_state(cost, u, direction))
    steps = reach / _STEP_RATIO ** np.arange(1, _STEP_COUNT + 1)
    ahead = np.array([smooth_cost(u + h * direction) for h in steps])
    behind = np.array([smooth_cost(u - h * direction) for h in steps])
    remainders = np.abs(ahead - value - steps * slope)
    with np.errstate(all="ignore"):
        order = float(np.log(remainders[-2] / remainders[-1]) / np.log(_STEP_RATIO))
        central_differences = (ahead - behind) / (2 * steps)
        mismatch = float(np.min(np.abs(central_differences - slope)) / (abs(slope) + curvature * steps[0]))
    passed = order > _LEAST_ORDER and mismatch < _MISMATCH_LIMIT
    return {"name": "gradient", "passed": passed, "order": order, "residual": mismatch}, u - reach * direction


def _controls_with_a_state(cost: CostEvaluator, u: Array) -> Array:
    """Return these controls if the state equation has a solution for them, and else the optimal ones."""
    try:
        cost.point(u)
    except NoState:
        with contextlib.closing(Optimizer()) as optimizer:
            return optimizer.minimize(cost.model, cost.settings).iterate.u
    return u


def _tenth_of_the_state(cost: CostEvaluator, u: Array, direction: Array) -> float:
    """Return the length of the step that changes the state by a tenth of its size, to first order.

    A nonlinear equation is near its linearisation within such a step, whatever the controls' units are.

    Args:
        u: The controls from which the step starts.
        direction: The change in the controls for a step of length 1.
    """
    size = euclidean_norm(cost.model.comm, cost.point(u).y)
    change = euclidean_norm(cost.model.comm, cost.state_response(u, direction))
    if change == 0:
        return size
    return size / (10 * change)


def boundary_parts(formulation: Formulation) -> list[Entry]:
    """Return each part of the boundary with its condition or its control."""
    layout = formulation.layout

    def entry(name: str, part: Part, condition: str, default: bool = False) -> Entry:
        sides = layout.sides_in(part.mask)
        return {
            "name": name,
            "condition": condition,
            "default": default,
            "sides": sides,
            **_size(formulation.assembler, part),
        }

    found = []
    for each in layout.conditions:
        if each.part.empty:
            continue
        in_the_state = uses_the_state(each.table.neumann) or uses_the_state(each.table.robin)
        if each.table.nonlinearity is not None or each.table.radiates or in_the_state:
            kind = "nonlinear"
        elif each.table.dirichlet is not None:
            kind = "dirichlet"
        elif each.table.robin == ZERO:
            kind = "neumann"
        else:
            kind = "robin"
        found.append(entry(each.name, each.part, kind, default=each.by_default))
    for control in formulation.data.controls:
        if control.part.on_boundary:
            found.append(entry(control.spec.name, control.part, f"{control.kind.name} control"))
    axis = Part(formulation.domain, on_boundary=True, mask=layout.axis)
    if not axis.empty:
        found.append(entry("axis", axis, "none needed"))
    return found


def _size(assembler: Assembler, part: Part) -> dict[str, float]:
    """Return the number of a part's cells or facets, and their volume or area."""
    owned = part.mask if part.on_boundary else part.mask[: part.domain.owned_cells]
    return {"count": int(total(part.domain.comm, owned)), "size": assembler.scalar(1 * part.measure(_SIZE_DEGREE))}


def region_sizes(assembler: Assembler) -> list[Entry]:
    """Return each region's number of cells or boundary facets, and their volume or area; then the groups of points."""
    domain = assembler.domain
    found = []
    faults: dict[str | None, InputError] = {}
    for kind, of_facets in (("cells", False), ("facets", True)):
        for name in [None, *domain.names(of_facets)]:
            try:
                mask = None if name is None else domain.members(name, of_facets)
            except InputError as error:  # a defined region may make sense for only one of the two kinds
                if name in faults:
                    raise faults[name] from None
                faults[name] = error
                continue
            sizes = _size(assembler, Part(domain, of_facets, mask))
            found.append({"name": name, "kind": kind, **sizes})
    points = domain.regions.points.items()
    return found + [{"name": name, "kind": "points", "count": len(rows), "size": 0.0} for name, rows in points]
