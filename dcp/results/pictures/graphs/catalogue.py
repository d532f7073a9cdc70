"""The graphs that need only the figures of one result or of several, by their names."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import BarContainer
from matplotlib.typing import ColorType

from dcp.results.contents import constants_of
from dcp.results.pictures.graphs import graph_parts as parts
from dcp.results.pictures.graphs.convergence import comparison, convergence, effectivity, work
from dcp.results.pictures.graphs.runs import Run, require
from dcp.results.pictures.graphs.sweeps import l_curve, sweep
from dcp.results.pictures.picture import Picture, as_text, new_figure
from dcp.results.text.fitted import bound_reached, with_error

type Graph = Callable[[Sequence[Run]], Picture]

_MOST_VALUES = 60
"""More bars get thinner, and have no room for their values."""


def constants(runs: Sequence[Run], marked: str = "") -> Picture:
    """Draw the last level's constant controls as bars, with their values and any two standard errors.

    Args:
        marked: The name of a constant beside which the others are pale.
    """
    picture = Picture(new_figure(6, constants_height(runs)))
    entries = draw_constants(picture.figure.subplots(), runs, parts.colours(len(runs)), marked)
    if len(runs) > 1:
        parts.shared_legend(picture, entries)
    return picture


def _constant_names(runs: Sequence[Run]) -> list[str]:
    """Return the names of all runs' constant controls, or refuse a run that has none."""
    message = 'this result has no constant control, which is one with space = "constant".'
    require(runs, lambda run: constants_of(run.levels[-1]), message)
    return list(dict.fromkeys(name for run in runs for name in constants_of(run.levels[-1])))


def constants_height(runs: Sequence[Run]) -> float:
    """Return the height in inches that the bars of the runs' constant controls need."""
    bars = len(_constant_names(runs)) * len(runs)
    roomy = bars <= 10 and len(runs) == 1
    inches_per_bar = 0.4 if roomy else 0.18
    return 0.9 + min(bars, _MOST_VALUES) * inches_per_bar


def draw_constants(
    axes: Axes, runs: Sequence[Run], colours: Sequence[ColorType], marked: str = ""
) -> dict[str, BarContainer]:
    """Draw a bar for each constant of each run, and return one bar of each run by its label, for a legend.

    Args:
        runs: Each must have a constant control.
        colours: One for each run. A single run's constants that are at a bound are red.
        marked: A constant beside which the others are pale.
    """
    names = _constant_names(runs)
    summary = runs[0].summary
    entries = {}
    height = 0.7 if len(runs) == 1 else 0.82 / len(runs)
    for i, (run, colour) in enumerate(zip(runs, colours, strict=True)):
        for name, control in constants_of(run.levels[-1]).items():
            value = control["value"]
            bound = bound_reached(control)
            place = names.index(name) + (i - (len(runs) - 1) / 2) * height
            fill = "C3" if bound and len(runs) == 1 else colour
            opacity = 1 if marked in ("", name) else 0.35
            entries[run.label] = axes.barh(place, value, height, color=fill, alpha=opacity)
            text = f"{parts.number_text(value, 5)}  {bound}".strip()
            error = control.get("standard_error") or 0.0
            if error:
                axes.errorbar(value, place, xerr=2 * error, color="0.15", linewidth=0.9, capsize=2)
                text = with_error(value, error).replace("-", "−")
            if len(names) * len(runs) <= _MOST_VALUES:
                end = (max(value + 2 * error, 0), place)
                axes.annotate(text, end, (4, 0), textcoords="offset points", va="center", size=8)
    shared = parts.controls_text(summary, names, "")
    labels = [as_text(name) for name in names]
    if not shared:
        for i, name in enumerate(names):
            label = parts.controls_text(summary, [name], "")
            if label:
                labels[i] += f": {label}"
    axes.axvline(0, color="0.25", linewidth=0.8)
    axes.set_yticks(np.arange(len(names)), labels, fontsize=min(9, 11 * _MOST_VALUES / len(names)))
    axes.set(xlabel=shared or "value", ylim=(len(names) - 0.4, -0.6))
    axes.spines[["top", "right"]].set_visible(False)
    return entries


GRAPHS: dict[str, Graph] = {
    "convergence": convergence,
    "work": work,
    "effectivity": effectivity,
    "comparison": comparison,
    "sweep": sweep,
    "l-curve": l_curve,
    "constants": constants,
}


def is_series_graph(name: str) -> bool:
    """Tell whether a picture is a graph over a result's levels."""
    return name != "constants" and graph_of(name) is not None


def graph_of(name: str) -> Graph | None:
    """Return one of `GRAPHS`. A name such as convergence.state_l2 chooses one of the errors."""
    graph, _, only = name.partition(".")
    if only and graph in ("convergence", "work"):
        draw = convergence if graph == "convergence" else work
        return partial(draw, only=only)
    return GRAPHS.get(name)
