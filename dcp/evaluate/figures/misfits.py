"""How far a state is from what each observation wants."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from dolfinx import fem

from dcp.assembly.assembler import owned_size
from dcp.assembly.points import owned_columns
from dcp.binding.data_records import ObservationData
from dcp.binding.point_data import Sensors
from dcp.discretize.discretization import Discretization
from dcp.discretize.formulation import Formulation
from dcp.discretize.maps.nodal_dirichlet import at_nodes
from dcp.discretize.observations.tracking import squared_misfit
from dcp.levels import Misfit, ObservationFigures
from dcp.parallel import Array, anywhere, largest, totals

type State = list[fem.Function]  # one function for each of the method's blocks


def readings(formulation: Formulation, sensors: Sensors, state: State) -> Array:
    """Return the state at the sensors, on every rank."""
    space, y = formulation.state.scalar, state[formulation.state.index]
    values = owned_columns(sensors.located.evaluation(space), space) @ y.x.array[: owned_size(space)]
    return totals(formulation.domain.comm, values)


class _AtPoints:
    """Compares states with the target of sensors.

    `total_weight` is the sum of the weights. If that is 0, the `squares` are unweighted, and `size` is the count.
    """

    kind = "points"

    def __init__(self, formulation: Formulation, sensors: Sensors) -> None:
        self.formulation, self.sensors, self.targets = formulation, sensors, sensors.target
        self.total_weight = float(sensors.weight.sum())
        self.weight = sensors.weight if self.total_weight else np.ones(len(sensors.weight))
        self.size = float(self.weight.sum())

    def values(self, state: State) -> Array:
        return readings(self.formulation, self.sensors, state)

    def squares(self, state: State) -> float:
        return float(self.weight @ (self.values(state) - self.targets) ** 2)


class _OnPart:
    """Compares states with a target in cells or on a boundary.

    It has the members of `_AtPoints`, with integrals for the sums. The `values` are those at the state's nodes.
    """

    def __init__(self, formulation: Formulation, observation: ObservationData, at_zero: float | None) -> None:
        self.formulation, self.observation, part = formulation, observation, observation.part
        self.kind, self.block = "boundary" if part.on_boundary else "cells", formulation.block_seen_on(part)
        self.rule = max(formulation.load_degree, formulation.mass_degree)
        self.measure = part.measure(self.rule)
        self.total_weight = formulation.assembler.scalar(observation.weight * self.measure)
        self.weight = observation.weight if self.total_weight else formulation.data.binder.one
        self.size = self.total_weight or formulation.assembler.scalar(self.weight * self.measure)
        self.at_zero = at_zero if self.total_weight and self.rule == formulation.load_degree else None
        """The squares of the state 0, if they are known."""

    @cached_property
    def targets(self) -> Array:
        """The target at the state's owned nodes, and NaN at those that are not observed."""
        space, observation = self.formulation.state.spaces[self.block], self.observation
        return self.formulation.assembler.nodal(observation.target, space, at_nodes(observation.part, space))

    def values(self, state: State) -> Array:
        return state[self.block].x.array[: len(self.targets)]

    def squares(self, state: State) -> float:
        y = state[self.block]
        if self.at_zero is not None and not anywhere(self.formulation.domain.comm, y.x.array):
            return max(self.at_zero, 0.0)
        return max(squared_misfit(self.formulation, self.observation, self.weight, y, self.rule), 0.0)


type Comparer = _AtPoints | _OnPart


def comparers_of(formulation: Formulation, squares: Mapping[str, float], final: bool = False) -> dict[str, Comparer]:
    """Return a comparer for each observation at the present time, or only for the `final` target.

    `squares` holds the squared misfits of the state 0 that are known already, by the observation's name.
    """
    data = formulation.data
    return {
        each.spec.name: _AtPoints(formulation, each)
        if isinstance(each, Sensors)
        else _OnPart(formulation, each, squares.get(each.spec.name))
        for each in (filter(None, [data.final]) if final else data.all_observations)
    }


def squares_and_size(formulation: Formulation, state: State, final: bool = False) -> Array:
    """Return the weighted squared misfit of all observations together, and the sum of their weights."""
    counted = [each for each in comparers_of(formulation, {}, final).values() if each.total_weight]
    return np.array([sum(each.squares(state) for each in counted), sum(each.size for each in counted)])


def overall_rms(squares: float, size: float) -> float:
    """Return the root-mean-square misfit from `squares_and_size`; 0 if no weight is positive."""
    return math.sqrt(squares / (size or 1.0))


def observation_figures(
    discretization: Discretization, state: State, uncontrolled: State | None
) -> dict[str, ObservationFigures]:
    """Return each observation's figures by its name, in the problem's order."""
    comparers = comparers_of(discretization.formulation, discretization.target_squares)
    return {name: compared(comparer, state, uncontrolled) for name, comparer in comparers.items()}


def _misfit(comparer: Comparer, state: State) -> Misfit:
    gaps = np.abs(comparer.values(state) - comparer.targets)[np.isfinite(comparer.targets)]
    rms = math.sqrt(comparer.squares(state) / comparer.size)
    return Misfit(rms=rms, largest=largest(comparer.formulation.domain.comm, gaps))


def compared(comparer: Comparer, state: State, uncontrolled: State | None) -> ObservationFigures:
    """Return one observation's figures at one time, for a state and for the state without control."""
    misfit = _misfit(comparer, state)
    without = _misfit(comparer, uncontrolled) if uncontrolled else None
    cost = comparer.total_weight * misfit["rms"] ** 2 / 2
    figures = ObservationFigures(kind=comparer.kind, cost=cost, **misfit, uncontrolled=without)
    if isinstance(comparer, _AtPoints):
        sensors, values = comparer.sensors, comparer.values(state)
        if sensors.names is not None:
            figures["names"] = sensors.names
        figures["points"], figures["targets"] = sensors.located.points.tolist(), sensors.target.tolist()
        figures["values"], figures["residuals"] = values.tolist(), (values - sensors.target).tolist()
    return figures
