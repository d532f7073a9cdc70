"""The record of one solve: what it found, and how."""

import math

import numpy as np

from dcp.discretize.discretization import Discretization
from dcp.discretize.formulation import Formulation
from dcp.errors import warn
from dcp.evaluate.estimators.goals import GoalEstimate
from dcp.evaluate.estimators.indicators import estimated_errors, squared_indicators
from dcp.evaluate.figures.control_figures import control_figures
from dcp.evaluate.figures.cost import steady_cost
from dcp.evaluate.figures.findings import Findings, cost_parts_of, sum_of
from dcp.evaluate.figures.flows import Boundary, flows_and_balance
from dcp.evaluate.figures.misfits import observation_figures
from dcp.evaluate.figures.state_figures import state_figures
from dcp.levels import Level, SolverFigures
from dcp.parallel import Array, Comm, largest, total
from dcp.solvers.quadratic.optimizer import Optimum
from dcp.studies.live_fields import LiveFields

_UNBALANCED = 1e5
"""The ratio of the residual estimator's parts from which the units decide the mesh. The papers' reach 1e4."""


def level_of(discretization: Discretization, optimum: Optimum, fields: LiveFields, uncontrolled: Array | None) -> Level:
    """Return the figures of a solution, but for its times and its errors. `uncontrolled` is the state of u = 0."""
    formulation, system, solution = discretization.formulation, discretization.system, fields.solution
    controls = control_figures(discretization, solution)
    flows, balance = flows_and_balance(solution, Boundary(formulation))
    without = None if uncontrolled is None else discretization.state_functions(uncontrolled)
    observations = observation_figures(discretization, solution.state, without)
    state = state_figures(discretization, optimum.iterate, solution)
    parts = cost_parts_of(observations, controls, discretization.further_terms(optimum.iterate))
    cost = steady_cost(discretization, optimum.iterate, sum_of(parts))
    found = Findings(cost, parts, state, controls, observations, flows, balance)
    return recorded(formulation, optimum, found, system.A.sizes[-1])


def recorded(formulation: Formulation, optimum: Optimum, found: Findings, state_unknowns: int) -> Level:
    """Return a level without its times and its errors. `state_unknowns` are this rank's."""
    comm, domain = formulation.domain.comm, formulation.domain
    cost, cost_parts, state, controls, observations, flows, balance = found
    level = Level(
        method=formulation.method.name,
        degree=formulation.degree,
        cells=domain.global_cells,
        unknowns=int(total(comm, 2 * state_unknowns + len(optimum.iterate.u))),
        nonzeros=optimum.nonzeros,
        h=largest(comm, domain.diameters),
        cost=cost,
        cost_parts=cost_parts,
        converged=True,
        state=state,
        control=next(iter(controls.values())).copy(),
        controls=controls,
        observations=observations,
        flows=flows,
        balance=balance,
        iterations=dict(vars(optimum.effort)),
        residuals={name: value for name, value in optimum.residuals._asdict().items() if not np.isnan(value)},
        solver=SolverFigures(
            algorithm=optimum.plan.algorithm,
            state_solver=optimum.plan.state_solver,
            abandoned=optimum.abandoned,
            reused_matrices=False,
        ),
        seconds={},
        errors={},
    )
    if optimum.curvature is not None:
        level["curvature"] = float(f"{optimum.curvature:.2g}")
    return level


def add_errors(level: Level, fields: LiveFields) -> None:
    """Add the errors against an exact solution. `fields` gets them cell by cell."""
    fields.squared_errors = fields.measure_errors()
    level["errors"] = _roots(fields.comm, fields.squared_errors)
    fields.solution.formulation.require_finite(*level["errors"].values())


def add_residual_estimate(level: Level, discretization: Discretization, fields: LiveFields) -> None:
    """Add the papers' estimator. `fields` gets its indicators."""
    fields.squared_indicators = squared_indicators(discretization, fields.solution)
    level["estimator_parts"] = _roots(fields.comm, fields.squared_indicators)
    level["estimator"] = math.hypot(*level["estimator_parts"].values())
    discretization.formulation.require_finite(level["estimator"])
    if any(errors := [level["errors"].get(name, 0) for name in estimated_errors(fields.solution)]):
        level["effectivity"] = level["estimator"] / math.hypot(*errors)
        level["effectivity_of_sum"] = level["estimator"] / sum(errors)
    _warn_if_unbalanced(level["estimator_parts"])


def _warn_if_unbalanced(parts: dict[str, float]) -> None:
    """Warn if the state's or the adjoint's part of the estimator is lost beside another. The controls' may be 0."""
    state, adjoint, control = (
        math.hypot(*(part for name, part in parts.items() if name.startswith(equation)))
        for equation in ("state", "adjoint", "control")
    )
    if 0 < _UNBALANCED * min(state, adjoint) < max(state, adjoint, control):
        warn(
            f"the estimator's parts are orders of magnitude apart, so it hardly sees the "
            f"{'state' if state < adjoint else 'adjoint'}'s error. It adds them up in whatever units they have. Set "
            'adapt.goal = "cost" or "control" to estimate the error in that, whatever the units.'
        )


def add_goal_estimate(level: Level, estimate: GoalEstimate, fields: LiveFields) -> None:
    """Add the estimate of the error in `adapt.goal`. `fields` gets its indicators."""
    formulation = fields.solution.formulation
    fields.squared_indicators = estimate.indicators
    formulation.require_finite(estimate.relative, *estimate.indicators.values())
    level["estimator"], level["estimator_parts"] = estimate.relative, estimate.parts
    level["goal"] = formulation.settings.adapt.goal
    if level["goal"] == "cost":
        level["cost_error"] = estimate.absolute
    elif (error := level["errors"].get("control_l2")) and formulation.settings.cost.norm == "l2":
        level["effectivity"] = level["effectivity_of_sum"] = estimate.absolute / error


def _roots(comm: Comm, squares: dict[str, Array]) -> dict[str, float]:
    """Return each norm, from its squares on the owned cells."""
    return {name: math.sqrt(total(comm, values)) for name, values in squares.items()}
