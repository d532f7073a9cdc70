"""Graphs of a sweep: its figures over the swept values, and the L-curve."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from dcp.levels import Level
from dcp.parallel import Array
from dcp.results.contents import (
    Summary,
    constants_of,
    controls_of,
    curves_of,
    field_controls_of,
    is_basic,
    observations_with_target,
    observed_values,
)
from dcp.results.pictures.graphs import graph_parts as parts
from dcp.results.pictures.graphs.runs import Run, require, settings_text
from dcp.results.pictures.picture import Picture, as_text, wrapped_label
from dcp.results.text.columns import figure

_MOST_RANGES = 3
"""So many controls get a panel with their least and greatest value."""
_LOGARITHMIC_X = 10
"""Swept values that span this factor get a logarithmic axis."""
_LOGARITHMIC_Y = 30
"""A cost or a misfit that spans more than this factor gets a logarithmic axis."""
_MOST_IN_LEGEND = 10
"""A panel with more curves than this has no legend."""
_LABELS_APART = 0.07
"""The least distance between two labelled points of an L-curve, as a share of the axes."""


class _Panel(NamedTuple):
    """One panel of a sweep's graph."""

    title: str
    curves: dict[str, str]
    """Each curve's label, by the dotted path of its figure in a level."""
    may_be_logarithmic: bool = False


class _LCurvePoint(NamedTuple):
    alpha: float
    misfit: float
    norm: float


def _sweep_panels(summary: Summary) -> list[_Panel]:
    """Return the panels that a sweep's graph has: the cost, the misfits, the observed values and the controls."""
    level = summary["levels"][0]
    found = [_Panel(parts.axis_text(summary, "cost", "cost"), {"cost": ""}, may_be_logarithmic=True)]
    if "alpha" in level:
        found.append(_Panel("alpha found", {"alpha": ""}, may_be_logarithmic=True))
    if not is_basic(level) and observations_with_target(level):
        curves = {f"observations.{name}.rms": name for name in observations_with_target(level)}
        found.append(_Panel(parts.misfit_text(summary, "rms misfit"), curves, may_be_logarithmic=True))
    if observed_values(level):
        found.append(_Panel("observed", {f"observations.{name}.value": name for name in observed_values(level)}))
    constants = constants_of(level)
    if constants:
        curves = {f"controls.{name}.value": name for name in constants}
        found.append(_Panel(parts.controls_text(summary, constants, "constants"), curves))
    several = len(controls_of(level)) > 1
    for name in list(curves_of(level) | field_controls_of(level))[:_MOST_RANGES]:
        default = f"control: {as_text(name)}" if several else "control"
        title = parts.axis_text(summary, f"controls.{name}", default)
        path = f"controls.{name}" if several else "control"
        found.append(_Panel(title, {f"{path}.{end}": end for end in ("max", "min")}))
    return found


def _first_swept_key(run: Run) -> str:
    return next(iter(run.levels[0]["settings"]))


def sweep(runs: Sequence[Run]) -> Picture:
    """Draw the cost, the misfits and the controls over the first swept key, with lines for each value of the others."""
    require(runs, lambda run: run.summary["command"] == "sweep", "this result is no sweep.")
    key = _first_swept_key(runs[0])
    message = f'this sweep does not run over "{key}" first, as the other does.'
    require(runs, lambda run: _first_swept_key(run) == key, message)
    lines = [line for run in runs for line in run.split(partial(settings_text, but=key))]
    values = [level["settings"][key] for run in runs for level in run.levels]
    numeric = all(isinstance(value, int | float) for value in values)
    panels = [panel for panel in _sweep_panels(runs[0].summary) if all(_has_panel(run, panel) for run in runs)]
    picture, all_axes = parts.panels(len(panels))
    for axes, panel in zip(all_axes, panels, strict=True):
        entries = _draw_curves(axes, panel, lines, key, numeric)
        low, high = axes.dataLim.intervaly
        if panel.may_be_logarithmic and 0 < _LOGARITHMIC_Y * low < high:
            parts.make_logarithmic(axes, "y")
        if numeric and 0 < _LOGARITHMIC_X * min(values) <= max(values):
            parts.make_logarithmic(axes, "x")
        axes.set(xlabel=as_text(key), ylabel=wrapped_label(panel.title, 32))
        if len(entries) <= _MOST_IN_LEGEND:
            parts.legend(axes, entries, loc="best")
    if len(lines) > 1:
        samples = [parts.legend_line(color=colour) for colour in parts.colours(len(lines))]
        parts.shared_legend(picture, {line.label: sample for line, sample in zip(lines, samples, strict=True)})
    return picture


def _has_panel(run: Run, panel: _Panel) -> bool:
    return figure(run.levels[0], next(iter(panel.curves))) is not None


def _draw_curves(axes: Axes, panel: _Panel, lines: Sequence[Run], key: str, numeric: bool) -> dict[str, Line2D]:
    """Draw each of a panel's curves for each line, and return the entries of the panel's legend.

    Args:
        lines: A run for each group of levels that differ only in `key`.
        key: The swept key along the x axis.
        numeric: Whether the key's values are numbers, which are sorted. Words keep the sweep's order.
    """
    entries = {}
    curve_colours = parts.colours(len(panel.curves))
    for i, (path, name) in enumerate(panel.curves.items()):
        style = parts.line_style(i, curve_colours[i])
        if len(lines) > 1:  # the colours are the lines', so the dashes tell the curves apart
            style |= {"color": "0.25", "linestyle": parts.DASHES[i % len(parts.DASHES)]}
        if name:
            entries[as_text(name)] = parts.legend_line(**style)
        for line, colour in zip(lines, parts.colours(len(lines)), strict=True):
            if numeric:
                levels = sorted(line.levels, key=lambda level: level["settings"][key])
                x = [level["settings"][key] for level in levels]
            else:
                levels = line.levels
                x = [as_text(level["settings"][key]) for level in levels]
            y = np.array([figure(level, path) for level in levels], dtype=float)
            if len(lines) > 1:
                style["color"] = colour
            axes.plot(x, y, label=line.label, **style)
    return entries


def _alphas(level: Level) -> dict[str, float | None]:
    return {name: control.get("alpha") for name, control in controls_of(level).items()}


def _controls_with_varied_alpha(levels: Sequence[Level]) -> list[str]:
    """Return the controls whose alpha differs between the levels."""
    return [name for name in _alphas(levels[0]) if len({_alphas(level).get(name) for level in levels}) > 1]


def alpha_key(summary: Summary) -> str | None:
    """Return the first swept key that changes a control's alpha, with the other keys held."""
    if summary["command"] != "sweep":
        return None
    level = summary["levels"][0]
    for key in level["settings"]:
        if "alpha" in level and not key.endswith("noise"):  # alpha is found from the noise, and any key changes it
            continue
        first_line = Run("", summary).split(partial(settings_text, but=key))[0]
        if _controls_with_varied_alpha(first_line.levels):
            return key
    return None


def _l_curve_misfit(level: Level, alone: bool) -> float:
    """Return the misfit that an L-curve shows.

    Args:
        alone: Whether there is only one observation, whose rms misfit it then is. Otherwise it is the root of the
            sum of all observations' weighted squares.
    """
    observations = list(level["observations"].values())
    if alone:
        return observations[0]["rms"]
    return math.sqrt(2 * sum(each["cost"] for each in observations))


def _l_curve_points(levels: Sequence[Level], names: Sequence[str], alone: bool) -> list[_LCurvePoint]:
    """Return the points that logarithmic axes can show, in the order of alpha.

    Args:
        levels: The levels that lie on one curve.
        names: The controls whose alpha is swept. The norm is that of them all.
        alone: Whether there is only one observation.
    """
    points = []
    for level in levels:
        controls = [controls_of(level)[name] for name in names]
        norm = math.hypot(*(each.get("alpha_norm", each["norm"]) for each in controls))
        points.append(_LCurvePoint(controls[0]["alpha"] or 0.0, _l_curve_misfit(level, alone), norm))
    return sorted(point for point in points if min(point.misfit, point.norm) > 0)


def l_curve(runs: Sequence[Run]) -> Picture:
    """Draw the norm that alpha weighs over the misfit, with each point's alpha."""
    require(
        runs, lambda run: alpha_key(run.summary), "an L-curve needs a sweep over alpha, as in alpha=1e-2,1e-4,1e-6."
    )
    require(runs, lambda run: run.levels[0].get("observations"), "an L-curve needs a target or an observation.")
    lines = [line for run in runs for line in run.split(partial(settings_text, but=alpha_key(run.summary)))]
    alone = all(len(line.levels[0]["observations"]) == 1 for line in lines)
    varied = _controls_with_varied_alpha(runs[0].levels)
    picture, (axes,) = parts.panels(1)
    entries = {}
    marks = []
    for i, (line, colour) in enumerate(zip(lines, parts.colours(len(lines)), strict=True)):
        names = _controls_with_varied_alpha(line.levels) or varied
        points = _l_curve_points(line.levels, names, alone)
        misfits = [point.misfit for point in points]
        norms = [point.norm for point in points]
        (entries[line.label],) = axes.plot(misfits, norms, label=line.label, **parts.line_style(i, colour))
        text_colour = colour if len(lines) > 1 else "0.15"
        marks += [(point, text_colour) for point in reversed(points)]
    if marks:
        parts.make_logarithmic(axes, "xy")
    axes.margins(0.06, 0.1)
    x_label = parts.misfit_text(runs[0].summary, "rms misfit") if alone else "weighted misfit"
    y_label = "norm of the controls" if len(varied) > 1 else "norm of the control"
    axes.set(xlabel=x_label, ylabel=y_label)
    _write_alphas(axes, marks)
    if len(lines) > 1:
        parts.shared_legend(picture, entries)
    return picture


def _write_alphas(axes: Axes, marks: Sequence[tuple[_LCurvePoint, ColorType]]) -> None:
    """Label each point of an L-curve with its alpha, unless it crowds a point that has a label.

    Args:
        marks: Each point with the colour of its label. The earlier ones take precedence.
    """
    axes.autoscale_view()
    left, right = axes.get_xlim()
    if marks:
        right *= (right / left) ** 0.2  # room for the last label
    axes.set_xlim(left, right)
    taken: list[Array] = []
    for point, colour in marks:
        position = (point.misfit, point.norm)
        place = (axes.transScale + axes.transLimits).transform(position)
        if all(np.max(np.abs(place - other) * [0.6, 1.4]) > _LABELS_APART for other in taken):
            text = parts.number_text(point.alpha, 3, plain=False)
            if not taken:
                text = rf"$\alpha$ = {text}"
            axes.annotate(text, position, (4, 4), textcoords="offset points", size=8, color=colour)
            taken.append(place)
