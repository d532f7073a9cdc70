"""Graphs of the last level's figures over time. Every line has a label, by which `overlay` finds its like."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dcp.levels import Level
from dcp.parallel import Array
from dcp.results.contents import Summary, drawn_as_curves, node_frames, sensor_names, sensors_over_time
from dcp.results.pictures.graphs import graph_parts as parts
from dcp.results.pictures.picture import Picture, as_text, new_figure, wrapped

type Panel = Callable[[Any], None]
"""It draws into Matplotlib's axes."""

_MOST_PANELS = 4
"""Of controls, whose units may differ. More curves share one panel."""
_MOST_LINES = 10
_MOST_DOTS = 100
"""More nodes are not marked, as their dots would merge."""


def histories(summary: Summary) -> dict[str, Callable[[], Picture]]:
    """Return what draws each of a result's graphs over time, by its name. `curves` needs the fields too."""
    if "history" not in (level := summary["levels"][-1]):
        return {}
    history, state = level["history"], parts.axis_text(summary, "state", "state")
    controls = [name for name in history["controls"] if name not in drawn_as_curves(level)][:_MOST_PANELS]
    ranges = [
        (parts.axis_text(summary, f"controls.{name}", as_text(name)), history["controls"][name]) for name in controls
    ]
    single: dict[str, list[Panel]] = {
        "history.misfit": [partial(_misfits, level, parts.misfit_text(summary, "misfit"))]
        * bool(history["observations"]),
        "history.state": [partial(_range, level, state, history["state"])],
        "history.controls": [partial(_range, level, *each) for each in ranges],
        "history.flows": [partial(_flows, level)] * bool(history["flows"]),
    }
    graphs = {"history": [panel for panels in single.values() for panel in panels]} | single
    for name in sensors_over_time(level):
        graphs[f"sensors.{name}"] = [
            partial(_readings, level, name, state),
            partial(_residuals, level, name, parts.misfit_text(summary, "residual")),
        ]
        graphs.setdefault("sensors", graphs[f"sensors.{name}"])
    return {name: partial(_stacked, summary, panels) for name, panels in graphs.items() if panels}


def usual_histories(level: Level) -> list[str]:
    """Return the graphs over time that `dcp plot` and the report draw."""
    if "history" not in level:
        return []
    sensors = [f"sensors.{name}" for name in sensors_over_time(level)][:_MOST_PANELS]
    return [*["curves"] * bool(drawn_as_curves(level)), "history", *sensors]


def curves(summary: Summary, bounds: Mapping[str, Mapping[str, Array]]) -> Picture:
    """Draw the curves that `bounds` names. It has those of lower and upper that each has, frame by frame."""
    groups = [{name: own} for name, own in bounds.items()] if len(bounds) <= _MOST_PANELS else [bounds]
    return _stacked(summary, [partial(_curves, summary, group) for group in groups])


def _stacked(summary: Summary, panels: Sequence[Panel]) -> Picture:
    """Draw panels one above the other, over one axis of time."""
    picture = Picture(new_figure(6.8, max(3.4, 0.6 + 1.7 * len(panels))))
    rows = picture.figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, panel in zip(rows, panels, strict=True):
        panel(axes)
        axes.set_ylabel(wrapped(axes.get_ylabel(), 20 if len(panels) > 1 else 40))
        axes.grid(color="0.92", linewidth=0.6)
    rows[-1].set(xlabel=parts.axis_text(summary, "t", "$t$"), xlim=(0, summary["levels"][-1]["time"]["end"]))
    return picture


def _legend(axes: Any, lines: Mapping[str, Any]) -> None:
    """Label the lines, and show the labels unless there are too many."""
    for label, line in lines.items():
        line.set_label(as_text(label))
    parts.legend(axes, {line.get_label(): line for line in lines.values()} if len(lines) <= _MOST_LINES + 2 else {})


def _line(axes: Any, level: Level, values: Any, **style: Any) -> Any:
    """Join the frames' values. A stored one is None if it was not finite."""
    return axes.plot(level["history"]["t"], np.array(values, dtype=float), **{"linewidth": 1.5, **style})[0]


def _control_line(axes: Any, level: Level, values: Any, dots: bool = True, **style: Any) -> Any:
    """Draw what the scheme knows of a control: one value for each step at degree 0, and else those at the nodes."""
    time, nodes = level["time"], node_frames(level)
    if time["degree"] == 0:
        edges, heights = np.linspace(0, time["end"], time["steps"] + 1), np.array(values, dtype=float)[nodes]
        return axes.plot(np.repeat(edges, 2)[1:-1], np.repeat(heights, 2), **{"linewidth": 1.5, **style})[0]
    marker = "o" * (dots and nodes.stop - 1 <= _MOST_DOTS)
    return _line(axes, level, values, marker=marker, markevery=nodes, markersize=3, **style)


def _curves(summary: Summary, bounds: Mapping[str, Mapping[str, Array]], axes: Any) -> None:
    level, lines, limits, alone = summary["levels"][-1], {}, {}, len(bounds) == 1
    for name, own in bounds.items():
        lines[name] = _control_line(axes, level, level["history"]["controls"][name]["max"], zorder=3, label=name)
        for values in own.values():
            style = {"color": "0.45" if alone else lines[name].get_color(), "linewidth": 0.9, "linestyle": "--"}
            label = "bounds" if len(own) > 1 else "bound"
            limits[label] = _control_line(axes, level, values, dots=False, label=label, gid=parts.GIVEN, **style)
    name = next(iter(bounds))
    axes.set_ylabel(
        parts.axis_text(summary, f"controls.{name}", as_text(name))
        if alone
        else parts.controls_text(summary, bounds, "controls")
    )
    _legend(axes, lines | limits if limits or not alone else {})


def _range(level: Level, title: str, history: Mapping[str, Any], axes: Any) -> None:
    """Draw the least and the greatest value in space."""
    draw = _line if history is level["history"]["state"] else partial(_control_line, dots=False)
    lines = {end: draw(axes, level, history[end], color=colour) for end, colour in (("max", "C3"), ("min", "C0"))}
    axes.fill_between(lines["min"].get_xdata(), *(line.get_ydata() for line in lines.values()), color="0.5", alpha=0.1)
    axes.set_ylabel(title)
    _legend(axes, lines)


def _misfits(level: Level, title: str, axes: Any) -> None:
    lines, observations = {}, level["history"]["observations"]
    for i, (name, history) in enumerate(observations.items()):
        prefix = f"{name}: " * (list(observations) != ["target"])
        lines[f"{prefix}rms"] = _line(axes, level, history["rms"], color=f"C{i}")
        lines[f"{prefix}largest"] = _line(axes, level, history["largest"], color=f"C{i}", linestyle=":", linewidth=1.2)
    axes.set(ylabel=title, ylim=(0, None))
    _legend(axes, lines)


def _flows(level: Level, axes: Any) -> None:
    axes.set_ylabel("inflow")
    _legend(axes, {name: _line(axes, level, values) for name, values in level["history"]["flows"].items()})


def _worst_sensors(level: Level, name: str) -> list[tuple[str, Array, Array]]:
    """Return the name, the values and the targets of each sensor. Of many, those with the largest residuals."""
    history, names = level["history"]["observations"][name], sensor_names(level["observations"][name])
    values, targets = (np.array(history[key], dtype=float).T for key in ("values", "targets"))
    worst = np.argsort(-np.nan_to_num(np.abs(values - targets)).max(axis=1), kind="stable")[:_MOST_LINES]
    return [(names[i], values[i], targets[i]) for i in sorted(worst)]


def _readings(level: Level, name: str, title: str, axes: Any) -> None:
    lines, sensors, count = {}, _worst_sensors(level, name), len(level["observations"][name]["points"])
    for i, (label, values, targets) in enumerate(sensors):
        lines[label] = _line(axes, level, values, color=f"C{i}")
        _line(axes, level, targets, color=f"C{i}", linestyle="--", linewidth=1, label="targets", gid=parts.GIVEN)
    lines["targets"] = parts.sample(linestyle="--", linewidth=1)
    chosen = f": the {len(sensors)} of {count:,} sensors with the largest residuals" * (count > len(sensors))
    axes.set_title(as_text(name) + chosen, fontsize=10)
    axes.set_ylabel(title)
    _legend(axes, lines)


def _residuals(level: Level, name: str, title: str, axes: Any) -> None:
    axes.axhline(0, color="0.55", linewidth=0.9)
    for i, (label, values, targets) in enumerate(_worst_sensors(level, name)):
        _line(axes, level, values - targets, color=f"C{i}", label=as_text(label))
    axes.set_ylabel(title)
