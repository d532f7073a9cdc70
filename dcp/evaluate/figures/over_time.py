"""The figures of a solution in time: those of a steady one at each frame, as a history and summed up over the nodes."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from dcp.assembly.assembler import owned_size
from dcp.binding.control_kinds import INITIAL
from dcp.discretize.solution import Solution
from dcp.discretize.time_discretization import TimeDiscretization
from dcp.discretize.trajectory import Trajectory
from dcp.evaluate.errors.exact_errors import squared_errors
from dcp.evaluate.figures.control_figures import figures_of, present_cost
from dcp.evaluate.figures.cost import has_cancelled
from dcp.evaluate.figures.findings import Findings, cost_parts_of, sum_of
from dcp.evaluate.figures.flows import Boundary, flows_and_balance
from dcp.evaluate.figures.misfits import State, compared, comparers_of, squares_and_size
from dcp.levels import Balance, ControlFigures, History, Misfit, ObservationFigures, StateFigures
from dcp.parallel import Array, largest, smallest
from dcp.time_stepping.time_grid import TimeGrid


class _Frame(NamedTuple):
    """The figures at one time. Outside the nodes, the controls and the flows are those of the nearest one."""

    state: StateFigures
    observations: dict[str, ObservationFigures]
    weights: dict[str, float]
    """The observations' total weights."""
    controls: dict[str, ControlFigures]
    flows: dict[str, float]
    balance: Balance

    @property
    def of_the_node(self) -> tuple[dict[str, ControlFigures], dict[str, float], Balance]:
        """The figures that only nodes have."""
        return self.controls, self.flows, self.balance


def findings_over_time(discretization: TimeDiscretization, trajectory: Trajectory) -> tuple[Findings, History]:
    """Return a solution's figures over the whole time, and their history.

    The frames are gone through once. The state without control is swept alongside, and is not kept.
    """
    formulation, grid, solution = trajectory.formulation, trajectory.grid, trajectory.solution(0)
    boundary, without = Boundary(formulation), _states(discretization, np.zeros(trajectory.schedule.size))
    initial_heat = list[float]()

    def at_node(node: int) -> _Frame:
        present = trajectory.solution(node + 1, solution)
        if impulse := grid.impulse(node):
            initial_heat.append(impulse * _initial_heat(present))
        seen = _seen(present, next(without), discretization.target_squares[node])
        controls = _present_controls(trajectory, node, present)
        return _Frame(*seen, controls, *flows_and_balance(present, boundary))

    nodes = formulation.at_nodes_in_time("Measuring", at_node)
    start = trajectory.solution(0, solution)
    frames = [_Frame(*_seen(start, _start_without_control(trajectory, start)), *nodes[0].of_the_node), *nodes]
    heat_at_start = _initial_heat(start) if formulation.data.moving.capacity else 0.0
    end = trajectory.solution(-1, solution)
    heat_at_end = _heat_at(end, grid.end) if formulation.data.moving.capacity else 0.0
    end_without = next(without)
    frames += [_Frame(*_seen(end, end_without), *nodes[-1].of_the_node)] * grid.degree
    observations = {name: _observation(name, frames, grid) for name in nodes[0].observations}
    for name, comparer in comparers_of(formulation, {}, final=True).items():
        observations[name] = compared(comparer, end.state, end_without)
    costs = _control_costs(discretization, trajectory, solution)
    controls = {
        space.name: _control(
            [each.controls[space.name] for each in nodes[:copies]], duration, cost, space.data.spec.varies
        )
        for space, copies, duration, cost in zip(
            formulation.controls, trajectory.schedule.copies, trajectory.schedule.durations, costs, strict=True
        )
    }
    balance = _integrals([each.balance for each in nodes], grid.weight)
    balance["stored"] = grid.weight * (math.fsum(trajectory.storage) - math.fsum(initial_heat))
    balance["imbalance"] = balance.pop("imbalance") - balance["stored"]
    if formulation.data.moving.capacity:  # capacity y′ is (capacity y)′ less capacity′ y, and that acts as a reaction
        balance["absorbed"] += balance["stored"] - (heat_at_end - heat_at_start)
        balance["stored"] = heat_at_end - heat_at_start
    state = StateFigures(min=min(each.state["min"] for each in frames), max=max(each.state["max"] for each in frames))
    flows = _integrals([each.flows for each in nodes], grid.weight)
    parts = cost_parts_of(observations, controls, discretization.further_terms(trajectory.held.u))
    cost = trajectory.cost
    if has_cancelled(cost, discretization.evolution.constant + sum(discretization.reference_costs)):
        cost = sum_of(parts)
    found = Findings(cost, parts, state, controls, observations, flows, cast(Balance, balance))
    return found, _history(trajectory, frames)


def _start_without_control(trajectory: Trajectory, start: Solution) -> State:
    """Return the state at the time 0 where all controls are 0. `start` is the solution at that time."""
    formulation = trajectory.formulation
    if not any(control.kind is INITIAL for control in formulation.data.controls):
        return start.state
    values = trajectory.initial_state(np.zeros(trajectory.schedule.size))
    return formulation.state.assign(formulation.state.functions(), values)


def _control_costs(discretization: TimeDiscretization, trajectory: Trajectory, reused: Solution) -> list[float]:
    """Return what each control costs. The functions of the `reused` solution are overwritten."""
    formulation, schedule = trajectory.formulation, trajectory.schedule
    costs = discretization.control_costs(trajectory.held.u)

    def at_node(number: int, node: int) -> float:
        u = formulation.split_controls(trajectory.held.u[schedule.places(node)])[number]
        return present_cost(formulation, trajectory.solution(node + 1, reused).controls[number], u)

    for number, at_zero in enumerate(discretization.reference_costs):
        if has_cancelled(costs[number], at_zero):
            at_nodes = formulation.at_nodes_in_time("Measuring", partial(at_node, number))
            costs[number] = schedule.shares[number] * math.fsum(at_nodes)
    return costs


def _states(discretization: TimeDiscretization, u: Array) -> Iterator[State]:
    """Yield the state of some controls at each node, and then at the end, always in the same functions."""
    space, evolution, grid = discretization.formulation.state, discretization.evolution, discretization.schedule.grid
    functions, last = space.functions(), list[Array]()
    driven = evolution.drives(u)
    for y in discretization.sweeps.forward(u, evolution.f) if driven else ():
        last = [*last, discretization.matrices.nodes[0].unknowns.expand(y)][-grid.per_step :]
        yield space.assign(functions, last[-1])
    while True:
        yield space.assign(functions, grid.at_end @ last) if driven else functions


def _seen(
    solution: Solution, uncontrolled: State | None = None, squares: Mapping[str, float] | None = None
) -> tuple[StateFigures, dict[str, ObservationFigures], dict[str, float]]:
    """Return a frame's `state`, `observations` and `weights`, at the clock's time."""
    formulation, comm = solution.formulation, solution.formulation.domain.comm
    y = solution.state[formulation.state.index].x.array[: owned_size(formulation.state.scalar)]
    state = StateFigures(min=smallest(comm, y), max=largest(comm, y))
    comparers = comparers_of(formulation, squares or {})
    observations = {name: compared(each, solution.state, uncontrolled) for name, each in comparers.items()}
    return state, observations, {name: each.total_weight for name, each in comparers.items()}


def _present_controls(trajectory: Trajectory, node: int, solution: Solution) -> dict[str, ControlFigures]:
    """Return the controls' figures at a node. One that does not vary in time has them only at the first."""
    held, split = trajectory.held.among(trajectory.schedule.places(node)), solution.formulation.split_controls
    return {
        each.space.name: figures_of(each, u, flags, 0.0)
        for each, u, flags in zip(solution.controls, split(held.u), split(held.flags), strict=True)
        if each.space.data.spec.varies or not node
    }


def _heat_at(solution: Solution, time: float) -> float:
    """Return ∫ capacity y, with the capacity at this time."""
    formulation = solution.formulation
    y = solution.state[formulation.state.index]
    with formulation.clock.at(time):
        return formulation.assembler.scalar(formulation.data.capacity * y * formulation.method.geometry.dx)


def _initial_heat(solution: Solution) -> float:
    """Return ∫ capacity y(0), with the capacity at the clock's time, by the rules that made it a load."""
    formulation = solution.formulation
    form = sum(value * measure for _, value, measure in formulation.initial_loads())
    for control, degree in zip(solution.controls, formulation.coupling_degrees, strict=True):
        if (data := control.space.data).kind is INITIAL:
            form += formulation.data.capacity * data.gain * control.function * control.space.acting(degree)
    return formulation.assembler.scalar(form)


def _integrals(rows: Sequence[Mapping[str, Any]], weight: float) -> dict[str, float]:
    """Return each key's integral over time, from a row for each node. All nodes have the same weight."""
    return {key: weight * math.fsum(row[key] for row in rows) for key in rows[0]}


def _control(copies: list[ControlFigures], duration: float, cost: float, varies: bool) -> ControlFigures:
    """Return a control's figures over space and time, from those of its copies."""
    columns: dict[str, list[Any]] = _columns(copies)
    figures = {key: values[0] for key, values in columns.items() if not (key == "value" and varies)}
    figures |= {key: min(columns[key]) for key in ("min", "true_min")}
    figures |= {key: max(columns[key]) for key in ("max", "true_max")}
    figures |= {key: duration * math.fsum(columns[key]) for key in ("integral", "l1_norm")}
    figures |= {key: sum(columns[key]) for key in ("nodes", "at_lower", "at_upper", "at_zero") if key in columns}
    figures |= {"norm": math.sqrt(duration) * math.hypot(*columns["norm"]), "cost": max(cost, 0.0)}
    return cast(ControlFigures, figures)


def _observation(name: str, frames: list[_Frame], grid: TimeGrid) -> ObservationFigures:
    """Return an observation's figures over the whole time.

    The rms counts each node by the observation's weight then. The largest misfit is that of all frames with a weight,
    the time 0 and the end included. Sensors' values are those at the end.
    """
    each = [frame.observations[name] for frame in frames]
    nodes = slice(1, grid.count + 1)
    weights = np.array([frame.weights[name] for frame in frames])
    if not weights[nodes].any():
        weights = np.ones(len(weights))

    def overall(misfits: Sequence[Any]) -> Misfit:
        rms, most = (np.array([misfit[key] for misfit in misfits]) for key in ("rms", "largest"))
        return Misfit(
            rms=math.sqrt(np.average(rms[nodes] ** 2, weights=weights[nodes])), largest=float(most[weights > 0].max())
        )

    figures = {**each[-1], **overall(each), "cost": grid.weight * math.fsum(one["cost"] for one in each[nodes])}
    return cast(ObservationFigures, figures | {"uncontrolled": overall([one["uncontrolled"] for one in each])})


def _columns(rows: Sequence[Mapping[str, Any]], keys: Sequence[str] | None = None) -> dict[str, list[Any]]:
    """Turn rows into a list for each of these keys that they have; by default, for all."""
    return {key: [row[key] for row in rows] for key in keys or rows[0] if key in rows[0]}


def _history(trajectory: Trajectory, frames: list[_Frame]) -> History:
    varying = [each.name for each in trajectory.formulation.spec.controls if each.varies]
    return History(
        t=trajectory.times.tolist(),
        state=_columns([frame.state for frame in frames]),
        controls={
            name: _columns([frame.controls[name] for frame in frames], ("min", "max", "integral", "value"))
            for name in varying
        },
        observations={
            name: _columns([frame.observations[name] for frame in frames], ("rms", "largest", "values", "targets"))
            for name in frames[0].observations
        },
        flows=_columns([frame.flows for frame in frames]),
    )


def misfit_over_time(discretization: TimeDiscretization, u: Array) -> Array:
    """Return `squares_and_size` over the whole time, with the final target's, for the state of some controls."""
    formulation, states = discretization.formulation, _states(discretization, u)
    shares = formulation.at_nodes_in_time("Measuring", lambda _: squares_and_size(formulation, next(states)))
    final = squares_and_size(formulation, next(states), final=True)
    return discretization.schedule.grid.weight * np.sum(shares, axis=0) + final


def errors_over_time(trajectory: Trajectory) -> dict[str, Array]:
    """Return each error's square on each owned cell, integrated over time; and the state's at the end."""
    if trajectory.formulation.data.exact is None:
        return {}
    solution, squares = trajectory.solution(-1), defaultdict[str, Any](float)
    final = squared_errors(solution)["state_l2"]

    def add(node: int) -> None:
        for name, values in squared_errors(trajectory.solution(node + 1, solution)).items():
            squares[name] += trajectory.grid.weight * values

    trajectory.formulation.at_nodes_in_time("Measuring", add)
    return {**squares, "final_state_l2": final}
