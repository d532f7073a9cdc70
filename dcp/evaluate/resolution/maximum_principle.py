"""Finding a state in time that leaves the range that its data allow, as it does ahead of a layer within one cell.

By the maximum principle, a number m is a lower bound for the exact state if it is one for the initial and the Dirichlet
values, and if the constant m satisfies each other equation with ≤: reaction m ≤ source, and robin m ≤ neumann. Where a
sink breaks the first of these, m falls at the rate of the deficit over the capacity. Upper bounds are lower ones of −y.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from dcp.binding.control_kinds import INITIAL, ON_INTERFACE, SOURCE
from dcp.binding.data_ranges import DatumRange
from dcp.binding.data_records import ControlData
from dcp.discretize.formulation import Formulation
from dcp.errors import told_apart
from dcp.levels import History, Level
from dcp.problem.intervals import UNBOUNDED, Interval, add, divide, multiply, negative

_NOTABLE = 0.01
"""An excess gets a warning from this share of the state's range on."""
_NOISE = 1e-6
"""The share of the state's size that an iterative solver's error may reach."""
_NOTHING = Interval(0.0, 0.0)


class _Balance(NamedTuple):
    """The ranges of one equation's data at one node: `coefficient` y + derivatives = `load`."""

    coefficient: Interval
    load: Interval


class _DataRanges:
    """The ranges of the data that drive the state, with the controls that a solution has.

    Args:
        history: The solution's figures over time, with each control's nodal range in each frame.
        ranges: Each control's true range over all places and times, by its name.
    """

    def __init__(self, formulation: Formulation, history: History, ranges: dict[str, Interval]) -> None:
        self.data = formulation.data
        self.history = history
        self.overall_ranges = ranges
        # A bound that the solution breaks is first reached at one of the solution's own values.
        states = Interval(min(history["state"]["min"]), max(history["state"]["max"]))
        self._range_of = cache(lambda key: DatumRange(self.data.binder, self.data.stated[key], states))

    def of(self, key: str) -> Interval:
        """Return a datum's range at the clock's time. An "auto" one has no known range."""
        if key not in self.data.stated:
            return UNBOUNDED
        return self._range_of(key).now()

    def of_control(self, control: ControlData, node: int) -> Interval:
        """Return the range of gain u + offset at a node."""
        spec = control.spec
        values = self.overall_ranges[spec.name]
        if spec.varies and (spec.constant or values == self._nodal_range(spec.name)):
            columns = self.history["controls"][spec.name]
            values = Interval(columns["min"][node + 1], columns["max"][node + 1])
        offset = add(self.of(f"{spec.key}.offset"), self._from_surroundings(spec.key))
        return add(multiply(self.of(f"{spec.key}.gain"), values), offset)

    def _from_surroundings(self, table: str) -> Interval:
        """Return the range of robin × ambient, for the table with this dotted key."""
        if f"{table}.ambient" not in self.data.stated:
            return _NOTHING
        return multiply(self.of(f"{table}.robin"), self.of(f"{table}.ambient"))

    def _nodal_range(self, name: str) -> Interval:
        """Return a control's range at its nodes. From degree 2 on, its true range is wider."""
        columns = self.history["controls"][name]
        return Interval(min(columns["min"]), max(columns["max"]))

    def initial(self) -> list[Interval]:
        """Return the ranges of the pieces of the initial value."""
        controls = [self.of_control(each, 0) for each in self.data.controls if each.kind is INITIAL]
        if len(controls) > 1:  # they may overlap, and then add up
            controls = [_sum_of_some(controls)]
        if self.data.uncontrolled_start.empty:
            return controls
        return [*controls, self.of("state.initial")]

    def in_cells(self, node: int) -> _Balance:
        """Return the ranges of the reaction and of all sources, at a node of the time steps."""
        controls = [each for each in self.data.controls if each.kind is SOURCE]
        load = add(self.of("state.source"), _sum_of_some([self.of_control(each, node) for each in controls]))
        if self.data.point_sources is not None:
            strengths = self.data.point_sources.strength
            load = add(load, multiply(Interval(strengths.min(), strengths.max()), Interval(0, np.inf)))
        return _Balance(self.of("state.reaction"), load)

    def on_sides(self, node: int) -> list[_Balance]:
        """Return each boundary condition. A Dirichlet value is a load with the coefficient 1."""
        one = Interval(1.0, 1.0)
        sides = []
        for condition in self.data.conditions:
            if not condition.part.empty:
                table = condition.key.rpartition(".")[0]
                robin = one if condition.kind.is_value else self.of(f"{table}.robin")
                sides.append(_Balance(robin, add(self.of(condition.key), self._from_surroundings(table))))
        for side in self.data.sides:
            if side.controls:
                robin = _NOTHING
                load = _NOTHING
                for control in (self.data.controls[i] for i in side.controls):
                    robin = add(robin, self.of(f"{control.spec.key}.robin"))
                    load = add(load, self.of_control(control, node))
                coefficient = one if side.kind.is_value else robin
                sides.append(_Balance(coefficient, load))
        for interface in self.data.interfaces:
            sides.append(_Balance(_NOTHING, self.of(f"interfaces.{interface.name}.source")))
        sides += [
            _Balance(_NOTHING, self.of_control(each, node)) for each in self.data.controls if each.kind is ON_INTERFACE
        ]
        # Radiation draws the state towards its surroundings, and so no further than a Dirichlet value there would.
        sides += [_Balance(one, self.of(f"{each.table}.ambient")) for each in self.data.radiation]
        return sides


def _sum_of_some(ranges: list[Interval]) -> Interval:
    """Return the range of a sum whose terms each act in only some places."""
    return Interval(sum(min(each.low, 0) for each in ranges), sum(max(each.high, 0) for each in ranges))


def broken_maximum_principle(formulation: Formulation, level: Level) -> Iterator[str]:
    """Yield a warning if the state falls below what its data allow, and one if it rises above. This is collective.

    The bounds start from the initial value, so a steady state gets no warning. Nor does one with a nonlinearity.

    Args:
        level: The solution's figures, which hold the ranges of the state and of the controls.
    """
    grid = formulation.time
    has_other_terms = len(formulation.data.nonlinear_terms) > len(formulation.data.radiation)
    if grid is None or has_other_terms:
        return
    history = level["history"]
    control_ranges = {name: Interval(each["true_min"], each["true_max"]) for name, each in level["controls"].items()}
    lowest = np.array(history["state"]["min"])
    highest = np.array(history["state"]["max"])
    size = max(abs(lowest.min()), abs(highest.max()))
    tolerance = max(_NOTABLE * (highest.max() - lowest.min()), _NOISE * size)
    data = _DataRanges(formulation, history, control_ranges)
    clock = formulation.clock
    for sign, extremes, verb, side in ((1, lowest, "undershoots", "below"), (-1, highest, "overshoots", "above")):
        signed = sign * extremes[1 : grid.count + 1]
        with clock.at(clock.time):  # the search moves the clock from node to node
            bounds = _lower_bounds(formulation, data, sign, signed + tolerance)
        node = int(np.argmax(bounds - signed))
        if bounds[node] - signed[node] > tolerance:
            reached, allowed = told_apart(sign * signed[node], sign * bounds[node])
            yield (
                f"the state {verb}: it reaches {reached} at t = {grid.times[node]:.4g}, where its data "
                f"allow nothing {side} {allowed}. A layer or a front is thinner than the cells, "
                "or a change is quicker than a step. Refine the mesh where the data jump, or let them change "
                "gradually. If a finer mesh does not help, take more steps or time.degree = 0."
            )


def _lower_bounds(formulation: Formulation, data: _DataRanges, sign: int, of_interest: np.ndarray) -> np.ndarray:
    """Return at each node a lower bound for `sign` times the exact state; −inf where none is known.

    Args:
        sign: 1 for the state's lower bounds, and −1 for minus its upper ones.
        of_interest: A value for each node. The search ends when the bound, which never rises, is below all later ones.
    """
    grid = formulation.time
    assert grid is not None

    def signed(values: Interval) -> Interval:
        return values if sign > 0 else negative(values)

    bounds = np.full(grid.count, -np.inf)
    later_least = np.minimum.accumulate(of_interest[::-1])[::-1]
    bound = min(signed(each).low for each in data.initial())
    for node in range(grid.count):
        if not bound > later_least[node]:
            break
        formulation.clock.set_node(node)
        for robin, load in data.on_sides(node):
            if _deficit(robin, signed(load), bound) > 0:
                bound = -np.inf
                if robin.low > 0:
                    bound = float(divide(signed(load), robin).low)
        reaction, load = data.in_cells(node)
        deficit = _deficit(reaction, signed(load), bound)
        if deficit > 0:
            capacity = data.of("state.capacity").low
            # A whole step for each node is generous, as the scheme's first stage reaches beyond its share of it.
            if capacity > 0 and reaction.low >= 0:
                bound -= deficit * grid.lengths[node // grid.per_step] / capacity
            else:
                bound = -np.inf
        bounds[node] = bound
    return bounds


def _deficit(coefficient: Interval, load: Interval, state: float) -> float:
    """Return by how much a constant state may break coefficient × state ≤ load."""
    if state == -np.inf:
        return 0.0
    return float(multiply(coefficient, Interval(state, state)).high - load.low)
