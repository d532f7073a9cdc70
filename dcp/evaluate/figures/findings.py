"""What a level says of its solution, whether that is steady or in time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from dcp.discretize.discretization import Discretization
from dcp.discretize.trajectory import Trajectory
from dcp.evaluate.figures.cost import accurate_cost
from dcp.evaluate.figures.frames import Frames
from dcp.evaluate.figures.limit_figures import add_limit_histories, limit_figures
from dcp.evaluate.figures.over_time import summed_over_time
from dcp.evaluate.figures.readings import add_steady_readings
from dcp.evaluate.figures.row_figures import add_row_figures
from dcp.levels import Balance, ControlFigures, CostParts, ObservationFigures, StateFigures, TimeFigures
from dcp.model.iterate import Iterate
from dcp.parallel import Array


class Findings(NamedTuple):
    """A level's figures that describe the solution, and not how it was found."""

    cost: float
    cost_parts: CostParts
    state: StateFigures
    controls: dict[str, ControlFigures]
    observations: dict[str, ObservationFigures]
    flows: dict[str, float]
    balance: Balance
    further: dict[str, object]
    """The keys of a level that only some problems have."""


def findings_of(
    discretization: Discretization, at: Iterate, trajectory: Trajectory, idle_states: Iterator[Array]
) -> Findings:
    """Return the figures of a solution.

    Args:
        at: The solution as the solvers' vectors.
        trajectory: That solution as functions, at each node in time.
        idle_states: Yields the state without control at each node, or raises a `SolverError`.
    """
    frames = Frames(discretization, at, trajectory, idle_states)
    grid = discretization.formulation.time
    further: dict[str, object] = {}
    if grid is None:
        whole = frames.at_node(0)
        add_steady_readings(discretization.formulation, whole.observations)
    else:
        whole, history = summed_over_time(frames, grid)
        frames.sensor_log.complete(whole.observations, history)
        add_row_figures(discretization, at, whole, history)
        add_limit_histories(discretization.formulation.settings, whole.controls, history)
        time = TimeFigures(end=grid.end, steps=grid.steps, degree=grid.degree)
        table = discretization.formulation.settings.time
        if table is not None and table.breaks:
            time["breaks"] = list(table.breaks)
            time["interval_steps"] = list(table.interval_steps)
        further = {"time": time, "history": history}
    if whole.interfaces:
        further["interfaces"] = whole.interfaces
    if discretization.formulation.settings.limits:
        further["limits"] = limit_figures(discretization.model, at)
    parts = CostParts(
        observations=math.fsum(figures["cost"] for figures in whole.observations.values()),
        controls=math.fsum(figures["cost"] for figures in whole.controls.values()),
        further_terms=discretization.further_terms(at),
    )
    sum_of_parts = parts["observations"] + parts["controls"] + parts["further_terms"]
    cost = accurate_cost(discretization.model, at, lambda: sum_of_parts)
    return Findings(cost, parts, whole.state, whole.controls, whole.observations, whole.flows, whole.balance, further)
