"""Graphs of the last level's figures over time. Every line has a label, by which `overlay` finds its like."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dcp.levels import Level
from dcp.parallel import Array
from dcp.results.contents import (
    Summary,
    drawn_as_curves,
    knots_of,
    node_frames,
    observations_with_sigma,
    observations_with_target,
    observed_values_over_time,
    sensor_names,
    sensors_over_time,
)
from dcp.results.knots import between_knots
from dcp.results.pictures.graphs import graph_parts as parts
from dcp.results.pictures.graphs.readings import draw_fit_over_time, draw_residuals_over_time, steady_fit
from dcp.results.pictures.picture import Picture, as_text, new_figure, wrapped_label
from dcp.results.time_steps import step_edges

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

type Panel = Callable[[Axes], None]
"""A function that draws one panel of a graph."""

_MOST_PANELS = 4
"""So many controls get a panel each, as their units may differ. More curves share one panel."""
_MOST_LINES = 10
"""A panel shows so many sensors. A legend has room for two more lines."""
_MOST_DOTS = 100
"""More nodes are not marked, as their dots would merge."""


def histories(summary: Summary) -> dict[str, Callable[[], Picture]]:
    """Return a function that draws each of a result's graphs over time, by the graph's name.

    The graph "curves" is not among them, as it needs the fields too. A steady result has only those of its readings.
    """
    level = summary["levels"][-1]
    if "history" not in level:
        fits: dict[str, Callable[[], Picture]] = {}
        for name in observations_with_sigma(level):
            fits[f"sensors.{name}"] = partial(steady_fit, summary, name)
            fits.setdefault("sensors", fits[f"sensors.{name}"])
        return fits
    history = level["history"]
    state_title = parts.axis_text(summary, "state", "state")
    single: dict[str, list[Panel]] = {}
    if _misfit_histories(level):
        single["history.misfit"] = [partial(_draw_misfits, level, parts.misfit_text(summary, "misfit"))]
    if observed_values_over_time(level):
        single["history.observed"] = [partial(_draw_observed_values, level)]
    single["history.state"] = [partial(_draw_range, level, state_title, history["state"], _draw_line)]
    single["history.controls"] = []
    field_controls = [name for name in history["controls"] if name not in drawn_as_curves(level)]
    for name in field_controls[:_MOST_PANELS]:
        title = parts.axis_text(summary, f"controls.{name}", as_text(name))
        draw_line = _draw_line if name in knots_of(level) else partial(_draw_control_line, dots=False)
        single["history.controls"].append(partial(_draw_range, level, title, history["controls"][name], draw_line))
    if history["flows"]:
        single["history.flows"] = [partial(_draw_flows, level)]

    graphs = {"history": [panel for panels in single.values() for panel in panels]} | single
    for name in _with_sensors(level):
        if name in observations_with_sigma(level):
            panels: list[Panel] = [
                partial(draw, summary, name) for draw in (draw_fit_over_time, draw_residuals_over_time)
            ]
        else:
            panels = [
                partial(_draw_readings, level, name, state_title),
                partial(_draw_residuals, level, name, parts.misfit_text(summary, "residual")),
            ]
        graphs[f"sensors.{name}"] = panels
        graphs.setdefault("sensors", graphs[f"sensors.{name}"])
    return {name: partial(_stacked_graph, summary, panels) for name, panels in graphs.items() if panels}


def usual_histories(level: Level) -> list[str]:
    """Return the graphs over time that `dcp plot` and the report draw."""
    sensors = [f"sensors.{name}" for name in _with_sensors(level)[:_MOST_PANELS]]
    if "history" not in level:
        return sensors
    names = []
    if drawn_as_curves(level):
        names.append("curves")
    return [*names, "history", *sensors]


def _with_sensors(level: Level) -> list[str]:
    """Return the observations that have a graph of their own: those with a sigma, and those at points in time."""
    return list(dict.fromkeys([*observations_with_sigma(level), *sensors_over_time(level)]))


def curves(summary: Summary, bounds: Mapping[str, Mapping[str, Array]]) -> Picture:
    """Draw controls that are one number at each time, with their bounds.

    Args:
        bounds: For each control to draw: its "lower" and "upper" bound in each frame, as far as it has them.
    """
    groups = [bounds]
    if len(bounds) <= _MOST_PANELS:
        groups = [{name: bounds[name]} for name in bounds]
    return _stacked_graph(summary, [partial(_draw_curves, summary, group) for group in groups])


def stacked_height(panel_count: int) -> float:
    """Return the inches that so many panels need, one above the other."""
    return max(3.4, 0.6 + 1.7 * panel_count)


def _stacked_graph(summary: Summary, panels: Sequence[Panel]) -> Picture:
    """Draw panels one above the other, over one axis of time."""
    picture = Picture(new_figure(6.8, stacked_height(len(panels))))
    rows = picture.figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    label_width = 20 if len(panels) > 1 else 40
    for axes, panel in zip(rows, panels, strict=True):
        panel(axes)
        axes.set_ylabel(wrapped_label(axes.get_ylabel(), label_width))
        axes.grid(color="0.92", linewidth=0.6)
    rows[-1].set(xlabel=parts.axis_text(summary, "t", "$t$"), xlim=(0, summary["levels"][-1]["time"]["end"]))
    return picture


def _label_lines(axes: "Axes", lines: Mapping[str, "Line2D"]) -> None:
    """Label the lines, and show the labels unless there are too many."""
    for label, line in lines.items():
        line.set_label(as_text(label))
    entries = {}
    if len(lines) <= _MOST_LINES + 2:
        entries = {str(line.get_label()): line for line in lines.values()}
    parts.legend(axes, entries)


def _draw_line(axes: "Axes", level: Level, values: ArrayLike, **style: Any) -> "Line2D":
    """Draw a line through one value for each frame. A stored value is None if it was not finite."""
    style.setdefault("linewidth", 1.5)
    return axes.plot(level["history"]["t"], np.array(values, dtype=float), **style)[0]


def _draw_control_line(axes: "Axes", level: Level, values: ArrayLike, dots: bool = True, **style: Any) -> "Line2D":
    """Draw what the scheme knows of a control: one value for each step at degree 0, and else those at the nodes.

    Args:
        values: One for each frame.
        dots: Mark the time steps' nodes, unless there are too many.
        style: Matplotlib's properties of the line.
    """
    time = level["time"]
    nodes = node_frames(level)
    if time["degree"] == 0:
        edges = step_edges(time)
        heights = np.array(values, dtype=float)[nodes]
        style.setdefault("linewidth", 1.5)
        return axes.plot(np.repeat(edges, 2)[1:-1], np.repeat(heights, 2), **style)[0]
    marked = dots and nodes.stop - 1 <= _MOST_DOTS
    marker = "o" if marked else ""
    return _draw_line(axes, level, values, marker=marker, markevery=nodes, markersize=3, **style)


def _draw_knots_line(axes: "Axes", level: Level, knots: dict[str, list[float]], **style: Any) -> "Line2D":
    """Draw a curve as the lines between its knots, and mark those unless there are too many.

    Args:
        knots: The control's entry in `knots_of`.
        style: Matplotlib's properties of the line.
    """
    times = np.union1d(knots["t"], [0.0, level["time"]["end"]])
    marker = "s" if len(knots["t"]) <= _MOST_DOTS else ""
    marked = np.isin(times, knots["t"]).tolist()
    values = between_knots(knots, times, "max")
    return axes.plot(times, values, linewidth=1.5, marker=marker, markevery=marked, markersize=4, **style)[0]


def _draw_curves(summary: Summary, bounds: Mapping[str, Mapping[str, Array]], axes: "Axes") -> None:
    """Draw controls that are one number at each time into one panel.

    Args:
        bounds: For each control to draw: its "lower" and "upper" bound in each frame, as far as it has them.
    """
    level = summary["levels"][-1]
    alone = len(bounds) == 1
    lines = {}
    bound_lines = {}
    bands = {}
    for name, own_bounds in bounds.items():
        history = level["history"]["controls"][name]
        knots = knots_of(level).get(name)
        if knots is None:
            lines[name] = _draw_control_line(axes, level, history["max"], zorder=3, label=name)
        else:
            lines[name] = _draw_knots_line(axes, level, knots, zorder=3, label=name)
        band = _draw_band(axes, level, name, lines[name].get_color())
        if band is not None and alone:
            bands[r"$\pm 2$ standard errors"] = band
        colour = "0.45" if alone else lines[name].get_color()
        label = "bounds" if len(own_bounds) > 1 else "bound"
        style: dict[str, Any] = {
            "color": colour,
            "linewidth": 0.9,
            "linestyle": "--",
            "label": label,
            "gid": parts.GIVEN,
        }
        for values in own_bounds.values():
            if knots is None:
                bound_lines[label] = _draw_control_line(axes, level, values, dots=False, **style)
            else:
                bound_lines[label] = _draw_line(axes, level, values, **style)
    if alone:
        (name,) = bounds
        axes.set_ylabel(parts.axis_text(summary, f"controls.{name}", as_text(name)))
    else:
        axes.set_ylabel(parts.controls_text(summary, bounds, "controls"))
    if bands:
        parts.legend(axes, {as_text(label): line for label, line in (lines | bound_lines).items()} | bands)
    elif alone and not bound_lines:
        _label_lines(axes, {})
    else:
        _label_lines(axes, lines | bound_lines)


def _draw_band(axes: "Axes", level: Level, control: str, colour: "ColorType") -> "Artist | None":
    """Shade two standard errors around a curve, if it has those."""
    history = knots_of(level).get(control) or {"t": level["history"]["t"], **level["history"]["controls"][control]}
    errors = history.get("standard_error") or history.get("largest_standard_error")
    if errors is None:
        return None
    values = np.array(history["max"], dtype=float)
    reach = 2 * np.array(errors, dtype=float)
    return axes.fill_between(history["t"], values - reach, values + reach, color=colour, alpha=0.25, linewidth=0)


def _draw_range(
    level: Level, title: str, history: Mapping[str, list[float]], draw_line: Callable[..., "Line2D"], axes: "Axes"
) -> None:
    """Draw a field's least and greatest value in space over time, and shade the band between them.

    Args:
        title: The label of the vertical axis.
        history: The field's "min" and "max" in each frame.
        draw_line: Draws one of the two, as `_draw_line` does.
    """
    greatest = draw_line(axes, level, history["max"], color="C3")
    least = draw_line(axes, level, history["min"], color="C0")
    axes.fill_between(least.get_xdata(), greatest.get_ydata(), least.get_ydata(), color="0.5", alpha=0.1)
    axes.set_ylabel(title)
    _label_lines(axes, {"max": greatest, "min": least})


def _misfit_histories(level: Level) -> dict[str, dict[str, list]]:
    """Return the history of each observation that has a target at all times, by its name."""
    with_target = set(observations_with_target(level)) - set(observations_with_sigma(level))
    return {name: history for name, history in level["history"]["observations"].items() if name in with_target}


def _draw_misfits(level: Level, title: str, axes: "Axes") -> None:
    """Draw each observation's rms misfit over time, and its largest misfit dotted.

    Args:
        title: The label of the vertical axis.
    """
    observations = _misfit_histories(level)
    needs_names = list(observations) != ["target"]
    lines = {}
    for i, (name, history) in enumerate(observations.items()):
        prefix = f"{name}: " if needs_names else ""
        draw = partial(_draw_line, axes, level, color=f"C{i}")
        lines[f"{prefix}rms"] = draw(history["rms"])
        lines[f"{prefix}largest"] = draw(history["largest"], linestyle=":", linewidth=1.2)
    axes.set(ylabel=title, ylim=(0, None))
    _label_lines(axes, lines)


def _draw_observed_values(level: Level, axes: "Axes") -> None:
    axes.set_ylabel("observed")
    observed = observed_values_over_time(level)
    _label_lines(axes, {name: _draw_line(axes, level, values) for name, values in observed.items()})


def _draw_flows(level: Level, axes: "Axes") -> None:
    axes.set_ylabel("inflow")
    flows = level["history"]["flows"]
    _label_lines(axes, {name: _draw_line(axes, level, values) for name, values in flows.items()})


def _worst_sensors(level: Level, observation: str) -> list[tuple[str, Array, Array]]:
    """Return the name, the values and the targets of each sensor. Of many, those with the largest residuals."""
    history = level["history"]["observations"][observation]
    names = sensor_names(level["observations"][observation])
    values = np.array(history["values"], dtype=float).T
    targets = np.array(history["targets"], dtype=float).T
    largest_residuals = np.nan_to_num(np.abs(values - targets)).max(axis=1)
    worst = np.argsort(-largest_residuals, kind="stable")[:_MOST_LINES]
    return [(names[i], values[i], targets[i]) for i in sorted(worst)]


def _draw_readings(level: Level, observation: str, title: str, axes: "Axes") -> None:
    """Draw what an observation's sensors read over time, with their targets dashed.

    Args:
        observation: The name of an observation at points.
        title: The label of the vertical axis.
    """
    sensors = _worst_sensors(level, observation)
    lines = {}
    for i, (label, values, targets) in enumerate(sensors):
        lines[label] = _draw_line(axes, level, values, color=f"C{i}")
        _draw_line(axes, level, targets, color=f"C{i}", linestyle="--", linewidth=1, label="targets", gid=parts.GIVEN)
    lines["targets"] = parts.legend_line(linestyle="--", linewidth=1)
    heading = as_text(observation)
    count = len(level["observations"][observation]["points"])
    if count > len(sensors):
        heading += f": the {len(sensors)} of {count:,} sensors with the largest residuals"
    axes.set_title(heading, fontsize=10)
    axes.set_ylabel(title)
    _label_lines(axes, lines)


def _draw_residuals(level: Level, observation: str, title: str, axes: "Axes") -> None:
    """Draw the readings less the targets over time, for the sensors that `_worst_sensors` chooses.

    Args:
        observation: The name of an observation at points.
        title: The label of the vertical axis.
    """
    axes.axhline(0, color="0.55", linewidth=0.9)
    for i, (label, values, targets) in enumerate(_worst_sensors(level, observation)):
        _draw_line(axes, level, values - targets, color=f"C{i}", label=as_text(label))
    axes.set_ylabel(title)
