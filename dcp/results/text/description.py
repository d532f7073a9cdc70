"""A result's last level in words and small tables. The terminal, the report and Jupyter all show this description."""

import itertools
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

from dcp.levels import Balance, ControlFigures, Level, ObservationFigures, StateFigures
from dcp.results.contents import (
    Summary,
    axis_labels,
    constants_of,
    controls_of,
    curves_of,
    field_controls_of,
    is_final,
    node_frames,
    sensor_names,
)

_ROUND_OFF = 1e-6
"""A control passes its nodes' range if it does so by more than this share of its size."""
_MOST_SENSORS = 10_000
"""A listing has at most this many sensors. A browser could not show a million."""


class Listing(NamedTuple):
    """A small table, with names in its first column. It needs no head if its rows read as phrases."""

    rows: Sequence[Sequence[str]]
    head: Sequence[str] = ()
    unlisted: int = 0
    """The number of further rows, which only result.json has."""


class Entry(NamedTuple):
    """One fact. Its label is never a user's name, so it is short."""

    label: str
    content: str | Listing


def description(summary: Summary) -> list[Entry]:
    """Return all about the last level: how it was solved, its answers, their accuracy and the time."""
    level: Level = summary["levels"][-1]
    seconds = level["seconds"]
    time = "{total:.2f} s: mesh {mesh:.2f}, assembly {assembly:.2f}, solve {solve:.2f}".format(**seconds)
    time += f"; {seconds['compiling']:.2f} of it compiling, once" * bool(seconds["compiling"])
    return [*_procedure(summary, level), *answers(summary), *_accuracy(level), Entry("time", time)]


def answers(summary: Summary) -> list[Entry]:
    """Return what the last level found: the cost, the controls, the state, the misfits and the flows."""
    level: Level = summary["levels"][-1]
    entries = [*_time_span(level), *_cost(level), *_extrapolation(summary), *_controls(level)]
    if "state" in level:
        entries += _state(level["state"])
    entries += _observations(level, axis_labels(summary))
    if flows := level.get("flows"):
        entries.append(Entry("inflow", Listing([(name, _number(flow)) for name, flow in flows.items()])))
    if "balance" in level:
        entries.append(Entry("balance", _balance(level["balance"])))
    return entries


def bound_reached(constant: ControlFigures) -> str:
    """Return the words for the bound that a constant control is at; none if it is free."""
    return "at its lower bound" if constant["at_lower"] else "at its upper bound" * bool(constant["at_upper"])


def _number(value: float | None, digits: int = 6) -> str:
    """Return a figure as text. A stored one is None if it was not finite."""
    return "nan" if value is None else f"{value + 0.0:.{digits}g}"  # the sum turns -0 into 0


def _procedure(summary: Summary, level: Level) -> Iterator[Entry]:
    steps, solver, count = level["iterations"], level["solver"], len(controls_of(level))
    controls = f"{count} controls" if count > 1 else f"{summary['control_kind']} control"
    yield Entry("method", f"{summary['method']}, degree {summary['degree']}, {controls}")
    ranks = f"{summary['ranks']} rank{'s' * (summary['ranks'] > 1)}"
    yield Entry("size", f"{level['cells']:,} cells, {level['unknowns']:,} unknowns, {ranks}")
    if solver["algorithm"] == "none":
        yield Entry("solver", f"{solver['state_solver']}; the controls are given, and not optimised")
        return
    kinds = [key for key in steps if steps[key] and key != "sweeps"]
    counts = ", ".join(f"{steps[key]} {key.capitalize() if key != 'gradient' else key}" for key in kinds)
    sweeps = f"; {steps['sweeps']:,} sweeps through time" if steps.get("sweeps") else ""
    text = f"{solver['algorithm']} with {solver['state_solver']}" + f"; steps: {counts}" * bool(counts)
    yield Entry("solver", text + sweeps)


def _time_span(level: Level) -> Iterator[Entry]:
    if time := level.get("time"):
        steps = f"{time['steps']:,} step{'s' * (time['steps'] > 1)} of {_number(time['end'] / time['steps'], 4)}"
        text = f"0 to {_number(time['end'])} in {steps}, degree {time['degree']}"
        yield Entry("time span", f"{text}; ranges and integrals cover all of it")


def _cost(level: Level) -> Iterator[Entry]:
    error = f", estimated error {level['cost_error']:+.2e}" if "cost_error" in level else ""
    yield Entry("cost", f"{level['cost']:.10g}{error}")
    if parts := level.get("cost_parts"):
        text = f"observations {_number(parts['observations'])}, controls {_number(parts['controls'])}"
        further = f", further terms {_number(parts['further_terms'])}" * bool(parts["further_terms"])
        yield Entry("of which", text + further)
    if (curvature := level.get("curvature")) is not None:
        verdict = "a minimum, but perhaps only a local one" if curvature > 0 else "a saddle point, and no minimum"
        yield Entry("curvature", f"{curvature:.2g}: {verdict}")
    if "alpha" in level:
        yield Entry("alpha", f"{level['alpha']:.6g}, found from cost.noise")
    elif any(control.get("alpha", 1) is None for control in controls_of(level).values()):
        yield Entry("alpha", "not known, as only a solve finds it from cost.noise; the cost leaves out its term")


def _extrapolation(summary: Summary) -> Iterator[Entry]:
    if (found := summary.get("extrapolation")) is None:
        return
    if found["cost"] is None:
        text = f"no cost, as {found['doubt']}"
    elif found["order"] is None:
        text = f"cost {found['cost']:.10g}, as the last three levels agree"
    else:
        step = found["cost"] - summary["levels"][-1]["cost"]
        text = f"cost {found['cost']:.10g}, which is {step:+.2e} from this level's, at order {found['order']:.2f}"
        if found["doubt"]:
            text += f"; not to be trusted: {found['doubt']}"
        elif len(summary["levels"]) == 3:
            text += "; a fourth level would show whether that order has settled"
    yield Entry("extrapolated", text)


def _controls(level: Level) -> Iterator[Entry]:
    if constants := constants_of(level):
        rows = [(name, _number(each["value"]), bound_reached(each)) for name, each in constants.items()]
        yield Entry("constants", Listing(rows))
    curves = curves_of(level)
    for name, control in (curves | field_controls_of(level)).items():
        prefix = f"{name}: " * (list(controls_of(level)) != ["control"])
        text = prefix + "from {min:.6g} to {max:.6g}".format(**control)
        if name in curves:
            mean = fmean(level["history"]["controls"][name]["value"][node_frames(level)])
            held = {"lower": control["at_lower"], "upper": control["at_upper"]}
            counts = ", ".join(f"{count:,} at the {side} bound" for side, count in held.items() if count)
            nodes = f"; of {control['nodes']:,} nodes, {counts}" * bool(counts)
            yield Entry("curve", f"{text}, mean {_number(mean)}{nodes}")
        else:
            yield Entry("control", f"{text}, integral {control['integral']:.6g}")
        low, high = control.get("true_min", control["min"]), control.get("true_max", control["max"])
        if max(control["min"] - low, high - control["max"]) > _ROUND_OFF * max(abs(low), abs(high)):
            yield Entry("true range", f"{prefix}from {_number(low)} to {_number(high)}, between the nodes")
        if name not in curves and (control["at_lower"] or control["at_upper"]):
            active = "{at_lower:,} nodes at the lower bound, {at_upper:,} at the upper, of {nodes:,}"
            yield Entry("active", prefix + active.format(**control))
        if "at_zero" in control:
            yield Entry(
                "sparsity", prefix + "0 at {at_zero:,} of {nodes:,} nodes, L1 norm {l1_norm:.6g}".format(**control)
            )


def _state(state: StateFigures) -> Iterator[Entry]:
    yield Entry("state", "from {min:.6g} to {max:.6g}".format(**state))
    if "nodes" in state:
        text = "{at_lower:,} nodes at the lower bound, {at_upper:,} at the upper, of {nodes:,}".format(**state)
        for name, multiplier in (("lower", state.get("lower_multiplier")), ("upper", state.get("upper_multiplier"))):
            text += f"; the cost falls by {_number(multiplier, 4)} a unit that the {name} bound widens" * bool(
                multiplier
            )
        yield Entry("contact", text)


def _observations(level: Level, axes: Sequence[str]) -> Iterator[Entry]:
    observations, in_time = level.get("observations", {}), "time" in level
    tracked = [name for name in observations if not is_final(level, name)]
    for name, observation in observations.items():
        if name not in tracked:
            yield Entry("final misfit", _misfit(observation, None))
            continue
        prefix = f"{name}: " * (tracked != ["target"])
        yield Entry("misfit", prefix + _misfit(observation, None if in_time else observation.get("residuals")))
        if "values" in observation:
            yield Entry("final sensors" if in_time else "sensors", _sensors(observation, axes))


def _misfit(observation: ObservationFigures, residuals: list[float] | None) -> str:
    """Return a misfit in words, which name the sensor with the largest of the `residuals`."""
    text = f"rms {_number(observation['rms'], 4)}, largest {_number(observation['largest'], 4)}"
    if residuals:
        text += f" at sensor {sensor_names(observation)[residuals.index(max(residuals, key=abs))]}"
    if without := observation["uncontrolled"]:
        text += f"; without control {_number(without['rms'], 4)} and {_number(without['largest'], 4)}"
    return text


def _sensors(observation: ObservationFigures, axes: Sequence[str]) -> Listing:
    figures = (observation["points"], observation["values"], observation["targets"], observation["residuals"])
    sensors = zip(sensor_names(observation), *figures, strict=True)
    rows = [
        (name, *(_number(x, 4) for x in point), _number(value), _number(target), _number(residual, 3))
        for name, point, value, target, residual in itertools.islice(sensors, _MOST_SENSORS)
    ]
    return Listing(rows, ("name", *axes, "reading", "target", "residual"), len(observation["values"]) - len(rows))


def _balance(balance: Balance) -> str:
    """Return the terms of sources + inflow − absorbed − convected − stored = imbalance, as far as there are such."""
    text = f"sources {_number(balance['sources'])}, inflow {_number(balance['flows'])}"
    for name, value in (("absorbed", balance["absorbed"]), ("convected", balance["convected"])):
        text += f", {name} {_number(value)}" * bool(value)
    stored = f"stored {_number(balance['stored'])}, " if "stored" in balance else ""
    return f"{text}; {stored}imbalance {_number(balance['imbalance'], 1)}"


def _accuracy(level: Level) -> Iterator[Entry]:
    for name in ("state", "adjoint", "control"):
        norms = {"L2": f"{name}_l2", "H1": f"{name}_h1_semi", "recovered": f"{name}_recovered_l2"}
        norms["L2 at the end"] = f"final_{name}_l2"
        if errors := [f"{level['errors'][key]:.4e} ({norm})" for norm, key in norms.items() if key in level["errors"]]:
            yield Entry(f"{name} error", ", ".join(errors))
    if "estimator" in level:
        effectivity = f", effectivity {level['effectivity']:.2f}" if "effectivity" in level else ""
        goal = f", the {level['goal']}'s relative error" if "goal" in level else ""
        yield Entry("estimator", f"{level['estimator']:.4e}{goal}{effectivity}")
