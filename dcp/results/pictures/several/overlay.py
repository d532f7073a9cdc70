"""Several results' graphs in one: each is drawn by itself, and its lines are then copied into common axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from dcp.errors import InputError
from dcp.results.pictures.graphs import graph_parts as parts

_MARKS = ("active set", "contact")
"""The labels of thick lines that mark parts of another. They would hide the other results."""


def _is_given(line: Line2D) -> bool:
    """Tell whether a line shows a datum, such as a target or a bound. A field's graph has those in grey."""
    if line.get_gid() == parts.GIVEN:
        return True
    red, green, blue = to_rgb(line.get_color())
    return red == green == blue


def overlay(axes: Axes, sources: Sequence[Axes], colours: Sequence[ColorType]) -> None:
    """Copy the lines of several graphs into one. The colour tells the source, and the dashes the line's label.

    Args:
        axes: Matplotlib's axes to draw in.
        sources: The axes of each result's own graph. The first gives the titles.
        colours: A colour for each source.
    """
    data_lines = [[line for line in each.lines if line.get_transform() == each.transData] for each in sources]
    entries = _copy_answers(axes, data_lines, colours)
    entries |= _copy_given(axes, data_lines)
    first = sources[0]
    for line in first.lines:
        if line.get_transform() == first.get_xaxis_transform():  # between the pieces of a boundary
            axes.axvline(np.asarray(line.get_xdata())[0], color="0.3", linestyle=":", linewidth=1)
    axes.set(ylabel=first.get_ylabel(), xlabel=first.get_xlabel())
    axes.set_title(first.get_title("left"), fontsize=10, loc="left")
    has_markers = any(line.get_marker() not in ("", "None") for line in axes.lines)
    axes.margins(x=0.03 if has_markers else 0.0)
    axes.grid(color="0.92", linewidth=0.6)
    if all(each.get_yscale() == "log" for each in sources):
        parts.make_logarithmic(axes, "y")
    parts.legend(axes, entries)


def _copy_answers(
    axes: Axes, data_lines: Sequence[Sequence[Line2D]], colours: Sequence[ColorType]
) -> dict[str, Line2D]:
    """Copy what each result has computed, and return the legend's entries if the lines differ in kind.

    Args:
        data_lines: For each result, the lines of its own graph.
        colours: A colour for each result.
    """
    answers = [
        [line for line in lines if not _is_given(line) and line.get_label() not in _MARKS] for lines in data_lines
    ]
    kinds = list(dict.fromkeys(line.get_label() for lines in answers for line in lines))
    if len(kinds) > len(parts.DASHES):
        raise InputError(
            f"this graph has {len(kinds)} lines for each result, and only {len(parts.DASHES)} can be told apart. "
            "Draw each result by itself, or choose a graph with fewer lines, such as controls.NAME or history.state."
        )
    dashes = dict(zip(kinds, parts.DASHES, strict=False))
    for lines, colour in zip(answers, colours, strict=True):
        for line in lines:
            marker = line.get_marker() if line.get_markevery() is None else ""  # single points keep their dots
            label = line.get_label()
            style: dict[str, Any] = {"linestyle": dashes[label], "marker": marker, "markersize": 4, "linewidth": 1.4}
            if line.get_linestyle() == "None":  # readings are not joined
                style |= {"linestyle": "none", "markersize": line.get_markersize()}
            axes.plot(*line.get_data(), color=colour, zorder=3, label=label, **style)
    if len(kinds) == 1:
        return {}
    return {str(kind): parts.legend_line(linestyle=dashes[kind]) for kind in kinds}


def _copy_given(axes: Axes, data_lines: Sequence[Sequence[Line2D]]) -> dict[str, Line2D]:
    """Copy the targets and bounds in grey, and only once where results share them. Return the legend's entries."""
    given = {np.asarray(line.get_xydata()).tobytes(): line for lines in data_lines for line in lines if _is_given(line)}
    entries = {}
    for line in given.values():
        style: dict[str, Any] = {"color": "0.55", "linewidth": 0.9, "linestyle": "--", "markersize": 3}
        if line.get_linestyle() == "None":
            style["linestyle"] = "none"
        label = str(line.get_label())
        if "bound" in label:
            label = "bounds"
        (entries[label],) = axes.plot(*line.get_data(), label=label, marker=line.get_marker(), **style)
    return entries
