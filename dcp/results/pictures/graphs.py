"""Graphs of a result's figures."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.lines import Line2D

from dcp.errors import InputError
from dcp.levels import Level
from dcp.markup import error_in_math
from dcp.results.contents import (
    Summary,
    constants_of,
    controls_of,
    curves_of,
    field_controls_of,
    is_against_finest,
    is_basic,
)
from dcp.results.description import bound_reached
from dcp.results.pictures.picture import Picture, as_text, new_figure
from dcp.results.tables import ERROR_LABELS, figure

type Series = Mapping[str, Any]  # label, x and y

_MARKERS = "os^vDPX*<>"
_DASHES = ("--", ":", "-.")
_MOST_RANGES = 3
_MOST_IN_LEGEND = 10


def _draw_series(axes: Any, series: Sequence[Series], slopes: Sequence[float] = (), log_y: bool = True) -> None:
    """Draw against a logarithmic x. Each reference slope runs just below the series that is most like it."""
    drawn = []
    for line, marker in zip(series, itertools.cycle(_MARKERS)):
        x, y = np.array([line["x"], line["y"]], dtype=float)
        shown = np.isfinite(y) & ((y > 0) | (not log_y))
        axes.plot(x[shown], y[shown], marker=marker, markersize=4, linewidth=1.2, label=line["label"])
        if len(set(x[shown])) > 1:
            drawn.append((x[shown], y[shown]))
    for slope, dashes in zip(slopes if drawn else (), itertools.cycle(_DASHES)):
        x, y = min(drawn, key=lambda line: abs(_fitted_slope(*line) - slope))
        x, y = x[(len(x) - 1) // 2 :], y[(len(x) - 1) // 2 :]
        axes.plot(
            x,
            0.55 * np.min(y / x**slope) * x**slope,
            dashes,
            color="0.25",
            linewidth=1,
            label=f"slope {slope:.3g}".replace("-", "−"),
        )
    axes.set_yscale("log" if log_y else "linear")
    _logarithmic_x(axes)
    axes.legend(fontsize=8, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))


def _logarithmic_x(axes: Any) -> None:
    axes.set_xscale("log")
    axes.grid(color="0.9", linewidth=0.6)
    if np.ptp(np.log10(axes.get_xlim())) < 1.8:  # the decades' labels would be too few
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set(major_formatter=ticker.StrMethodFormatter("{x:,.8g}"), minor_formatter=ticker.NullFormatter())


def _fitted_slope(x: Any, y: Any) -> float:
    """Over the later half."""
    later = slice((len(x) - 1) // 2, None)
    return float(np.polyfit(np.log(x[later]), np.log(y[later]), 1)[0])


def _accuracy(levels: Sequence[Summary]) -> dict[str, str]:
    """Return the labels of the errors and the estimator by their paths."""
    labels = {f"errors.{key}": error_in_math(label) or label for key, label in ERROR_LABELS.items()} | {
        "estimator": "estimator"
    }
    return {key: label for key, label in labels.items() if all(figure(level, key) for level in levels)}


def convergence(summary: Summary) -> Picture:
    """Draw the errors and the estimator. With neither, show how far each cost is from the last."""
    if summary["command"] not in ("study", "adapt"):
        raise InputError("a graph of convergence needs the result of study or adapt.")
    if is_against_finest(summary):
        return _against_finest(summary["levels"])
    levels, by_h = summary["levels"], summary["command"] == "study"
    x = [level["h" if by_h else "unknowns"] for level in levels]
    series = [
        {"label": label, "x": x, "y": [figure(level, key) for level in levels]}
        for key, label in _accuracy(levels).items()
    ]
    step = 0.5 if by_h else 1 / summary["dimension"]
    slopes = {
        step * round(_fitted_slope(x, line["y"]) / step) for line in series if len(set(x[(len(x) - 1) // 2 :])) > 1
    }
    gaps = [abs(level["cost"] - levels[-1]["cost"]) for level in levels]
    picture = Picture(new_figure(6.8))
    axes = picture.figure.subplots()
    _draw_series(
        axes, series or [{"label": r"$|J - J_\mathrm{last}|$", "x": x, "y": gaps}], sorted(slopes - {0}, key=abs)[:3]
    )
    axes.set(xlabel="$h$" if by_h else "unknowns", ylabel="error")
    return picture


def _against_finest(levels: Sequence[Summary]) -> Picture:
    """The reference slopes are the observed orders, as errors against the finest level fall too fast at their end."""
    labels = {"errors.cost": "$|J - J_h|$"} | _accuracy(levels[:-1])
    x, rates = [level["h"] for level in levels], levels[-1].get("rates", {})
    series = [{"label": label, "x": x, "y": [figure(level, key) for level in levels]} for key, label in labels.items()]
    slopes = {round(2 * rates.get(key.removeprefix("errors."), 0)) / 2 for key in labels}
    picture = Picture(new_figure(6.8))
    axes = picture.figure.subplots()
    _draw_series(axes, series, sorted(slope for slope in slopes if slope > 0)[:3])
    axes.set(xlabel="$h$", ylabel="error against the finest level")
    return picture


def effectivity(summary: Summary) -> Picture:
    levels = [level for level in summary["levels"] if level.get("effectivity")]
    if not levels:
        raise InputError("the effectivity needs an exact solution and --estimate.")
    picture = Picture(new_figure(6, 3.4))
    axes = picture.figure.subplots()
    values = [level["effectivity"] for level in levels]
    axes.plot([level["unknowns"] for level in levels], values, "o-", markersize=4, linewidth=1.2)
    axes.axhline(1, color="0.25", linestyle="--", linewidth=1)
    axes.set(xlabel="unknowns", ylabel="estimator / error", ylim=(0, 1.2 * max(*values, 1)))
    _logarithmic_x(axes)
    return picture


def comparison(summary: Summary) -> Picture:
    """The time is shown without compiling, which only a first run pays."""
    if summary["command"] != "compare":
        raise InputError("this result is no comparison.")
    levels = [level | {"net": level["seconds"]["total"] - level["seconds"]["compiling"]} for level in summary["levels"]]
    errors = {key: label for key, label in _accuracy(levels).items() if key.endswith("_l2")}
    panels = (errors or {"cost": "cost"}) | {"unknowns": "unknowns", "nonzeros": "nonzeros", "net": "seconds"}
    columns = 3 if len(panels) > 4 else 2
    picture = Picture(new_figure(2.6 * columns, 4.4))
    for i, (key, label) in enumerate(panels.items()):
        axes = picture.figure.add_subplot(2, columns, i + 1)
        positions = range(len(levels))
        axes.bar(positions, [figure(level, key) for level in levels], color=[f"C{j}" for j in positions], width=0.7)
        axes.set_xticks(positions, [as_text(level["method"]) for level in levels])
        axes.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)
        axes.set_ylabel(label)
        axes.spines[["top", "right"]].set_visible(False)
    return picture


def _sweep_panels(level: Level) -> dict[str, dict[str, str]]:
    """Return each panel's curves by its title: their labels, by the paths of their figures."""
    panels = {"cost": {"cost": ""}}
    if "alpha" in level:
        panels["alpha found"] = {"alpha": ""}
    if not is_basic(level):
        panels["rms misfit"] = {f"observations.{name}.rms": name for name in level["observations"]}
    if constants_of(level):
        panels["constants"] = {f"controls.{name}.value": name for name in constants_of(level)}
    several = len(controls_of(level)) > 1
    for name in list(curves_of(level) | field_controls_of(level))[:_MOST_RANGES]:
        title, path = (f"control: {name}", f"controls.{name}") if several else ("control", "control")
        panels[title] = {f"{path}.{end}": end for end in ("max", "min")}
    return panels


def sweep(summary: Summary) -> Picture:
    """Draw the cost, the misfits and the controls over the first swept key, with lines for each value of the others."""
    if "settings" not in summary["levels"][0]:
        raise InputError("this result is no sweep.")
    key, lines = next(iter(summary["levels"][0]["settings"])), dict[str, list[Level]]()
    for level in summary["levels"]:
        others = ", ".join(f"{name} = {value}" for name, value in level["settings"].items() if name != key)
        lines.setdefault(others, []).append(level)
    values = [level["settings"][key] for level in summary["levels"]]
    numeric = all(isinstance(value, int | float) for value in values)
    panels = _sweep_panels(summary["levels"][0])
    columns = 2 if len(panels) in (2, 4) else 3
    rows = -(-len(panels) // columns)
    picture = Picture(new_figure(3.7 * columns, 3.2 * rows))
    for place, (title, curves) in enumerate(panels.items(), 1):
        axes, legend = picture.figure.add_subplot(rows, columns, place), dict[str, Line2D]()
        for (i, (others, levels)), (j, (path, name)) in itertools.product(
            enumerate(lines.items()), enumerate(curves.items())
        ):
            x = [level["settings"][key] if numeric else as_text(level["settings"][key]) for level in levels]
            style = {"color": f"C{i if len(lines) > 1 else j}", "marker": _MARKERS[j % len(_MARKERS)], "markersize": 4}
            label = as_text(others if place == 1 else name * (i == 0))
            (line,) = axes.plot(x, [figure(level, path) for level in levels], linewidth=1.2, label=label, **style)
            legend |= {label: line} if label else {}
        heights = np.concatenate([np.array(line.get_ydata(), dtype=float) for line in axes.lines])
        wide = title in ("cost", "alpha found", "rms misfit") and 0 < 30 * heights.min() < heights.max()
        axes.set(xlabel=as_text(key), ylabel=as_text(title), yscale="log" if wide else "linear")
        axes.grid(color="0.9", linewidth=0.6)
        if numeric and 0 < 10 * min(values) <= max(values):
            axes.set_xscale("log")
        if legend and len(curves) <= _MOST_IN_LEGEND:
            axes.legend(legend.values(), legend, fontsize=8, frameon=False)
    return picture


def constants(summary: Summary, marked: str = "") -> Picture:
    """Draw the last level's constant controls as bars, with their values. Beside a `marked` one the others are pale."""
    controls = constants_of(summary["levels"][-1])
    if not controls:
        raise InputError('this result has no constant control, which is one with space = "constant".')
    picture = Picture(new_figure(6, 0.9 + len(controls) * (0.4 if len(controls) <= 10 else 0.18)))
    axes, places = picture.figure.subplots(), range(len(controls))
    colours = ["C3" if bound_reached(each) else "C0" for each in controls.values()]
    bars = axes.barh(places, [each["value"] for each in controls.values()], color=colours, height=0.7)
    for bar, (name, each) in zip(bars, controls.items(), strict=True):
        bar.set_alpha(1 if marked in ("", name) else 0.35)
        text, middle = f"{each['value']:.5g}  {bound_reached(each)}".strip(), bar.get_center()[1]
        axes.annotate(text, (max(each["value"], 0), middle), (4, 0), textcoords="offset points", va="center", size=8)
    axes.axvline(0, color="0.25", linewidth=0.8)
    axes.set_yticks(places, [as_text(name) for name in controls], fontsize=9)
    axes.set(xlabel="value", ylim=(len(controls) - 0.4, -0.6))
    axes.spines[["top", "right"]].set_visible(False)
    return picture


def paper_figure(data: Mapping[str, Any]) -> Picture:
    """Draw one of the figures of `dcp reproduce`."""
    picture = Picture(new_figure(7.4))
    axes = picture.figure.subplots()
    _draw_series(axes, data["series"], data["slopes"], data["log_y"])
    axes.set(xlabel=data["x_label"], ylabel=data["y_label"])
    axes.set_title(f"{data['item']}: {data['title']}", fontsize=10)
    return picture


GRAPHS: dict[str, Callable[[Summary], Picture]] = {
    "convergence": convergence,
    "effectivity": effectivity,
    "comparison": comparison,
    "sweep": sweep,
    "constants": constants,
}
