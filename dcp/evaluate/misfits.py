"""How far a state is from what each observation wants."""

import math
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dcp.assembly.assembler import owned_size
from dcp.assembly.points import owned_columns
from dcp.binding.point_data import Sensors
from dcp.binding.problem_data import ObservationData
from dcp.discretize.formulation import Formulation
from dcp.discretize.nodal_dirichlet import at_nodes
from dcp.levels import Misfit, ObservationFigures
from dcp.parallel import Array, largest, totals

type State = list[fem.Function]  # one function for each of the method's blocks


class Squares(NamedTuple):
    """An observation's integrals, or its sums over points."""

    misfit: float
    """Of weight (y − target)²."""
    weight: float


def readings(formulation: Formulation, sensors: Sensors, state: State) -> Array:
    """Return the state at the sensors, on every rank."""
    space, y = formulation.state.scalar, state[formulation.state.index]
    values = owned_columns(sensors.located.evaluation(space), space) @ y.x.array[: owned_size(space)]
    return totals(formulation.domain.comm, values)


def _squares(formulation: Formulation, observation: ObservationData | Sensors, state: State, weighted: bool) -> Squares:
    if isinstance(observation, Sensors):
        weights = observation.weight if weighted else np.ones(len(observation.weight))
        return Squares(
            float(weights @ (readings(formulation, observation, state) - observation.target) ** 2), weights.sum()
        )
    weight = observation.weight if weighted else formulation.data.binder.constant(1.0)
    measure = observation.part.measure(max(formulation.load_degree, formulation.mass_degree))
    misfit = state[formulation.block_seen_on(observation.part)] - observation.target
    return Squares(*(formulation.assembler.scalar(f * measure) for f in (weight * misfit**2, weight)))


def overall_rms(formulation: Formulation, state: State) -> float:
    """Return the weighted root-mean-square misfit of all observations together; 0 if no weight is positive."""
    squares = [_squares(formulation, each, state, weighted=True) for each in formulation.data.all_observations]
    misfit, weight = map(sum, zip(*squares, strict=True))
    return math.sqrt(max(misfit, 0) / (weight or 1.0))


def observation_figures(
    formulation: Formulation, state: State, uncontrolled: State | None
) -> dict[str, ObservationFigures]:
    """Return each observation's figures by its name, in the problem's order."""
    observations = formulation.data.all_observations
    return {each.spec.name: _figures(formulation, each, state, uncontrolled) for each in observations}


def _figures(
    formulation: Formulation, observation: ObservationData | Sensors, state: State, uncontrolled: State | None
) -> ObservationFigures:
    comm = formulation.domain.comm
    if isinstance(observation, Sensors):
        kind, targets = "points", observation.target
    else:
        kind, block = (
            "boundary" if observation.part.on_boundary else "cells",
            formulation.block_seen_on(observation.part),
        )
        space = formulation.state.spaces[block]
        targets = formulation.assembler.nodal(observation.target, space, at_nodes(observation.part, space))

    def values_of(state: State) -> Array:
        if isinstance(observation, Sensors):
            return readings(formulation, observation, state)
        return state[block].x.array[: len(targets)]

    def misfit_of(state: State) -> tuple[float, Misfit]:
        """Return the cost and the misfit. An observation whose weight is 0 has a misfit all the same."""
        weighted = _squares(formulation, observation, state, True)
        squares = weighted if weighted.weight else _squares(formulation, observation, state, False)
        worst = largest(comm, np.abs(values_of(state) - targets)[np.isfinite(targets)])
        return weighted.misfit / 2, Misfit(rms=math.sqrt(max(squares.misfit, 0) / squares.weight), largest=worst)

    cost, misfit = misfit_of(state)
    figures = ObservationFigures(
        kind=kind, cost=cost, **misfit, uncontrolled=misfit_of(uncontrolled)[1] if uncontrolled else None
    )
    if isinstance(observation, Sensors):
        values = values_of(state)
        if observation.names is not None:
            figures["names"] = observation.names
        figures["points"], figures["targets"] = observation.located.points.tolist(), targets.tolist()
        figures["values"], figures["residuals"] = values.tolist(), (values - targets).tolist()
    return figures
