"""Graphs of a sweep: its figures over the swept values, and the L-curve."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcp.levels import Level
from dcp.results.contents import (
    Summary,
    constants_of,
    controls_of,
    curves_of,
    field_controls_of,
    is_basic,
    observed_values,
)
from dcp.results.pictures.graphs import graph_parts as parts
from dcp.results.pictures.graphs.runs import Run, require, settings_text
from dcp.results.pictures.picture import Picture, as_text, wrapped
from dcp.results.text.columns import figure

_MOST_RANGES = 3
_MOST_IN_LEGEND = 10
_LABELS_APART = 0.07
"""The least distance between two labelled points of an L-curve, as a share of the axes."""


class _Panel(NamedTuple):
    title: str
    curves: dict[str, str]
    """Their labels, by the paths of their figures in a level."""
    may_be_logarithmic: bool = False


def _panels(summary: Summary) -> list[_Panel]:
    level = summary["levels"][0]
    found = [_Panel(parts.axis_text(summary, "cost", "cost"), {"cost": ""}, True)]
    if "alpha" in level:
        found.append(_Panel("alpha found", {"alpha": ""}, True))
    if not is_basic(level):
        curves = {f"observations.{name}.rms": name for name in level["observations"]}
        found.append(_Panel(parts.misfit_text(summary, "rms misfit"), curves, True))
    if observed_values(level):
        found.append(_Panel("observed", {f"observations.{name}.value": name for name in observed_values(level)}))
    constants = constants_of(level)
    if constants:
        curves = {f"controls.{name}.value": name for name in constants}
        found.append(_Panel(parts.controls_text(summary, constants, "constants"), curves))
    several = len(controls_of(level)) > 1
    for name in list(curves_of(level) | field_controls_of(level))[:_MOST_RANGES]:
        title = parts.axis_text(summary, f"controls.{name}", f"control: {as_text(name)}" if several else "control")
        path = f"controls.{name}" if several else "control"
        found.append(_Panel(title, {f"{path}.{end}": end for end in ("max", "min")}))
    return found


def _first_key(run: Run) -> str:
    return next(iter(run.levels[0]["settings"]))


def sweep(runs: Sequence[Run]) -> Picture:
    """Draw the cost, the misfits and the controls over the first swept key, with lines for each value of the others."""
    require(runs, lambda run: run.summary["command"] == "sweep", "this result is no sweep.")
    key, panels = _first_key(runs[0]), _panels(runs[0].summary)
    require(runs, lambda run: _first_key(run) == key, f'this sweep does not run over "{key}" first, as the other does.')
    lines = [line for run in runs for line in run.split(partial(settings_text, but=key))]
    values = [level["settings"][key] for run in runs for level in run.levels]
    numeric = all(isinstance(value, int | float) for value in values)
    panels = [
        panel for panel in panels if all(figure(run.levels[0], next(iter(panel.curves))) is not None for run in runs)
    ]
    picture, every = parts.panels(len(panels))
    colours = parts.colours(len(lines))
    for axes, (title, curves, may_be_logarithmic) in zip(every, panels, strict=True):
        entries: dict[str, Any] = {}
        for j, ((path, name), own) in enumerate(zip(curves.items(), parts.colours(len(curves)), strict=True)):
            style = parts.look(j, own)
            if len(lines) > 1:  # the colours are the lines', so the dashes tell the curves apart
                style |= {"color": "0.25", "linestyle": parts.DASHES[j % len(parts.DASHES)]}
            entries |= {as_text(name): parts.sample(**style)} if name else {}
            for line, colour in zip(lines, colours, strict=True):
                levels = sorted(line.levels, key=lambda level: level["settings"][key]) if numeric else line.levels
                x = [level["settings"][key] if numeric else as_text(level["settings"][key]) for level in levels]
                y = np.array([figure(level, path) for level in levels], dtype=float)
                axes.plot(x, y, label=line.label, **(style | {"color": colour} if len(lines) > 1 else style))
        low, high = axes.dataLim.intervaly
        parts.logarithmic(axes, "y" * bool(may_be_logarithmic and 0 < 30 * low < high))
        parts.logarithmic(axes, "x" * (numeric and 0 < 10 * min(values) <= max(values)))
        axes.set(xlabel=as_text(key), ylabel=wrapped(title, 32))
        parts.legend(axes, entries if len(entries) <= _MOST_IN_LEGEND else {}, loc="best")
    if len(lines) > 1:
        parts.shared_legend(
            picture, {line.label: parts.sample(color=c) for line, c in zip(lines, colours, strict=True)}
        )
    return picture


def _alphas(level: Level) -> dict[str, Any]:
    return {name: control.get("alpha") for name, control in controls_of(level).items()}


def _varied(levels: Sequence[Level]) -> list[str]:
    """Return the controls whose alpha differs between the levels."""
    return [name for name in _alphas(levels[0]) if len({_alphas(level).get(name) for level in levels}) > 1]


def alpha_key(summary: Summary) -> str | None:
    """Return the first swept key that changes a control's alpha, with the other keys held."""
    if summary["command"] != "sweep":
        return None
    run, level = Run("", summary), summary["levels"][0]
    keys = [key for key in level["settings"] if "alpha" not in level or key.endswith("noise")]
    return next((key for key in keys if _varied(run.split(partial(settings_text, but=key))[0].levels)), None)


def _misfit(level: Level, alone: bool) -> float:
    """The rms misfit of the only observation; of several, the root of their weighted squares."""
    observations = level["observations"].values()
    return next(iter(observations))["rms"] if alone else math.sqrt(2 * sum(each["cost"] for each in observations))


def l_curve(runs: Sequence[Run]) -> Picture:
    """Draw the norm that alpha weighs over the misfit, with each point's alpha."""
    require(
        runs, lambda run: alpha_key(run.summary), "an L-curve needs a sweep over alpha, as in alpha=1e-2,1e-4,1e-6."
    )
    require(runs, lambda run: run.levels[0].get("observations"), "an L-curve needs a target or an observation.")
    lines = [line for run in runs for line in run.split(partial(settings_text, but=alpha_key(run.summary)))]
    alone = all(len(line.levels[0]["observations"]) == 1 for line in lines)
    (picture, (axes,)), entries, marks = parts.panels(1), {}, []
    for i, (line, colour) in enumerate(zip(lines, parts.colours(len(lines)), strict=True)):
        names = _varied(line.levels) or _varied(runs[0].levels)
        points = []
        for level in line.levels:
            controls = [controls_of(level)[name] for name in names]
            norm = math.hypot(*(each.get("alpha_norm", each["norm"]) for each in controls))
            points.append((controls[0]["alpha"] or 0.0, _misfit(level, alone), norm))
        points = sorted(point for point in points if min(point[1:]) > 0)
        (entries[line.label],) = axes.plot(
            *np.reshape(points, (-1, 3)).T[1:], label=line.label, **parts.look(i, colour)
        )
        marks += [(point, colour if len(lines) > 1 else "0.15") for point in points[::-1]]
    parts.logarithmic(axes, "xy" * bool(marks))
    axes.margins(0.06, 0.1)
    x_label = parts.misfit_text(runs[0].summary, "rms misfit") if alone else "weighted misfit"
    axes.set(xlabel=x_label, ylabel="norm of the control" + "s" * (len(_varied(runs[0].levels)) > 1))
    _write_alphas(axes, marks)
    parts.shared_legend(picture, entries if len(lines) > 1 else {})
    return picture


def _write_alphas(axes: Any, marks: Sequence[tuple[tuple[float, float, float], Any]]) -> None:
    """Label each point with its alpha, but for those that crowd one with a label."""
    axes.autoscale_view()
    left, right = axes.get_xlim()
    axes.set_xlim(left, right * (right / left) ** 0.2 if marks else right)  # room for the last label
    taken: list[Any] = []
    for (alpha, *point), colour in marks:
        place = (axes.transScale + axes.transLimits).transform(point)
        if all(np.max(np.abs(place - other) * [0.6, 1.4]) > _LABELS_APART for other in taken):
            text = r"$\alpha$ = " * (not taken) + parts.number_text(alpha, 3, plain=False)
            axes.annotate(text, point, (4, 4), textcoords="offset points", size=8, color=colour)
            taken.append(place)
