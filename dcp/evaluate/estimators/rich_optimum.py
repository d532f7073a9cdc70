"""How far a solution is from the optimum in one degree more, where that must be found outright.

Load cases, limits and extreme values have rows that become active elsewhere in the rich space, which no single step
foresees. So the rich cases are joined as the coarse ones were, and optimised from the coarse solution.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dcp.discretize.cases import DiscreteCases, joint_of
from dcp.discretize.discretization import Discretization
from dcp.discretize.enrichment import Enrichment
from dcp.errors import errors_located_at
from dcp.evaluate.estimators.two_level import (
    Improved,
    Solvers,
    gains_of,
    improved,
    residuals_in,
    response_of,
    state_and_control_cost,
)
from dcp.evaluate.figures.control_figures import control_costs
from dcp.joint.layout import Place
from dcp.linalg.matrices import times
from dcp.model.iterate import Iterate, Start
from dcp.model.model import Model
from dcp.model.peaks import Peak
from dcp.parallel import Array
from dcp.solvers.optimizer import minimize_joint, with_state
from dcp.solvers.optimum import Optimum
from dcp.solvers.quadratic.faces.metric_inverse import metric_inverse


class CaseErrors(NamedTuple):
    """One case's part in the errors. The vectors are those of its rich model."""

    maps: Enrichment
    weight: float
    control_weights: Array
    """The factor on each of its controls' unknowns in the joint cost. It is 0 if an earlier case has that too."""
    best: Improved
    smooth_error: Array
    """The part of the controls' error that their own space holds."""
    rough_error: Array
    gains: Array
    """How much the rough error changes the cost. It has the `control_weights` in it."""
    unprojected: Array
    """The rich controls less their gradient over alpha, before the bounds and the sparsity act."""
    state_bound_terms: Array | None
    """With rows on the state: their rich multipliers times the state's error."""


class Errors(NamedTuple):
    """The errors of an optimum."""

    cases: list[CaseErrors]
    cost: float
    control_cost: float
    """The controls' part of the `cost`."""
    cost_error: float
    state_size: float
    response_norm: float
    responses: Callable[[Sequence[Array]], list[Improved]]
    """Takes a further load on each case's coarse controls, and returns the optimum's response in each rich space."""


def errors_by_rich_optimum(
    coarse: DiscreteCases, maps: Sequence[Enrichment], solvers: Solvers, optimum: Optimum
) -> Errors:
    """Return the errors of a joint optimum. The matrices that this takes belong to the active arena.

    Args:
        maps: For each case, those to its rich discretisation.
    """
    joint = joint_of([each.rich for each in maps], with_slacks=True)
    rich = joint.model
    settings = solvers.settings
    places = joint.layout.places
    points = coarse.joint.points(optimum.iterate)
    raised = [each.raised_iterate(at) for each, at in zip(maps, points, strict=True)]
    u = joint.controls_from([at.u for at in raised], [at.y for at in raised])
    guess = rich.controls.constraints.without_l1.project(u, rich.controls.metric.weights)
    with errors_located_at(f"adapt.goal needs the problem in degree {maps[0].rich.formulation.degree}"):
        found = with_state(rich, settings, minimize_joint(solvers.rich, joint, settings, Start(u, guess.active)))
    best = found.iterate
    optima = joint.points(best)

    smooth = [_smooth_part(each, new.u - old.u) for each, new, old in zip(maps, optima, raised, strict=True)]
    start = u + joint.layout.gathered(smooth)
    gradient = rich.gradient(replace(best, u=start))
    gains = gains_of(rich, start, found.constraints._replace(u=best.u), gradient)
    unprojected = best.u - rich.gradient(best) / rich.controls.metric.weights
    row_loads = _row_loads(rich, best)
    factors = joint.layout.cost_factors()
    cases = []
    linear = [_without_peaks(each.rich.model).linearized_at(at) for each, at in zip(maps, raised, strict=True)]
    for number, (each, place, old, new) in enumerate(zip(maps, places, raised, optima, strict=True)):
        missed = residuals_in(each, linear[number], points[number])
        cases.append(
            CaseErrors(
                maps=each,
                weight=place.weight,
                control_weights=place.brought * factors[place.controls],
                best=missed._replace(y=new.y, z=new.z),
                smooth_error=smooth[number],
                rough_error=new.u - old.u - smooth[number],
                gains=place.brought * gains[place.controls],
                unprojected=unprojected[place.controls],
                state_bound_terms=None
                if row_loads is None
                else row_loads[place.state] / place.weight * (old.y - new.y),
            )
        )
    cost, control_cost = _joint_costs([each.coarse for each in maps], coarse.joint.layout.places, points)
    rich_cost, _ = _joint_costs([each.rich for each in maps], places, optima)
    responses = partial(_responses, coarse, maps, linear, solvers, optimum)
    state_size = coarse.model.misfit.state_size(optimum.iterate.y)
    return Errors(
        cases, cost, control_cost, rich_cost - cost, state_size, coarse.model.physics.response_norm, responses
    )


def _responses(
    coarse: DiscreteCases,
    maps: Sequence[Enrichment],
    rich: Sequence[Model],
    solvers: Solvers,
    optimum: Optimum,
    loads: Sequence[Array],
) -> list[Improved]:
    """Return `Errors.responses`.

    Args:
        rich: Each case's rich model, linearised at the optimum.
    """
    layout = coarse.joint.layout
    load = layout.weighted_controls(own / place.weight for own, place in zip(loads, layout.places, strict=True))
    model = coarse.model.linearized_at(optimum.iterate)
    response = response_of(solvers, model, optimum, load, np.zeros(layout.state_size))
    return [
        improved(each, own.without_loads(), place.point(response), solvers.settings, solves=2 * len(maps))
        for each, own, place in zip(maps, rich, layout.places, strict=True)
    ]


def _smooth_part(maps: Enrichment, error: Array) -> Array:
    """Return the part of an error of the rich controls that the coarse ones hold."""
    load = times(maps.control_map, maps.rich.model.controls.metric.gram.apply(error), transpose=True)
    return times(maps.control_map, metric_inverse(maps.coarse.model.controls.metric)(load))


def _without_peaks(model: Model) -> Model:
    return replace(model, coupled_terms=tuple(term for term in model.coupled_terms if not isinstance(term, Peak)))


def _row_loads(model: Model, at: Iterate) -> Array | None:
    """Return the load that the rows' multipliers put on the adjoint; None if no row depends on the state."""
    rows = model.inequalities
    if rows is None or not rows.bound_the_state:
        return None
    assert at.multipliers is not None
    return rows.add_state_load(np.zeros(len(at.y)), at.multipliers)


def _joint_costs(
    cases: Sequence[Discretization], places: Sequence[Place], points: Sequence[Iterate]
) -> tuple[float, float]:
    """Return the joint cost of each case's point, and the controls' part of it."""
    first = cases[0]
    per_case = np.array([control.table.per_case for control in first.formulation.spec.controls])
    functions = [space.zero_function() for space in first.formulation.controls]
    shared = float(np.dot(~per_case, control_costs(first, points[0].u, functions)))
    control_term = sum(term.value(points[0].u) for term in first.model.control_terms)
    of_states = control_term
    of_controls = shared
    for case, place, at in zip(cases, places, points, strict=True):
        state_cost, control_cost = state_and_control_cost(case, at)
        of_states += place.weight * (state_cost - control_term)
        of_controls += place.weight * (control_cost - shared)
    return of_states + of_controls, of_controls
