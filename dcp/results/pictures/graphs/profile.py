"""The graphs of a result's probed fields: along a line, or over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dcp.errors import place
from dcp.parallel import Array
from dcp.results.contents import Summary, axis_titles, label_of, with_length_unit
from dcp.results.pictures.picture import Picture, as_label, as_text, new_figure, wrapped_label
from dcp.results.pictures.ticks import keep_apart

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 10
"""A panel with more lines than this has no legend."""
_UNLABELLED: Summary = {"dimension": 3}
"""Stands in for a result's summary, and gives the axes their plain names."""


def profile(
    points: Array, columns: Mapping[str, Array], time: float | None = None, summary: Summary = _UNLABELLED
) -> Picture:
    """Draw the values along a line.

    Args:
        points: The probed points, in their order on the line.
        columns: Each field's values at the points.
        time: The time that the title names, for a result in time.
        summary: The result's summary, for its labels and units.
    """
    varying = np.flatnonzero(points[0] != points[-1])
    if len(varying) == 1:
        x = points[:, varying[0]]
        label = axis_titles(summary)[varying[0]]
    else:
        x = np.linalg.norm(points - points[0], axis=1)
        label = with_length_unit(summary, "distance")
    when = ""
    if time is not None:
        when = f", at {as_label(label_of(summary, 't', '$t$'))} = {time:.6g}"
    return _probed_graph(x, columns, label, f"From {place(points[0])} to {place(points[-1])}{when}", summary)


def time_course(times: Array, points: Array, columns: Mapping[str, Array], summary: Summary = _UNLABELLED) -> Picture:
    """Draw the probed values at some points over time.

    Args:
        columns: Each field's values, with a row for each of the `times` and a column for each of the `points`.
        summary: The result's summary, for its labels.
    """
    if len(points) == 1:
        title = f"At {place(points[0])}"
        endings = [""]
    else:
        title = ""
        endings = [f" at {place(point)}" for point in points]
    lines = {field + ending: values[:, i] for field, values in columns.items() for i, ending in enumerate(endings)}
    return _probed_graph(times, lines, label_of(summary, "t", "$t$"), title, summary)


def _probed_graph(x: Array, columns: Mapping[str, Array], label: str, title: str, summary: Summary) -> Picture:
    """Draw probed values, with a panel for each kind of field that has any.

    Args:
        x: The places or the times along the horizontal axis.
        columns: Each line's values at `x`, by a name that starts with its field's. NaN leaves a gap.
        label: The label of the horizontal axis.
        title: The text above the first panel.
    """
    panels: dict[str, dict[str, Array]] = {"state": {}, "misfit": {}, "control": {}, "flux": {}, "adjoint": {}}
    for name, values in columns.items():
        if name == "state" or np.isfinite(values).any():
            panel = next((panel for panel in panels if name.startswith(panel)), "state")
            panels[panel][name.removeprefix("controls.")] = values
    panels = {panel: curves for panel, curves in panels.items() if curves}
    picture = Picture(new_figure(6.4, 0.8 + 1.6 * len(panels)))
    rows = picture.figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (panel, curves) in zip(rows, panels.items(), strict=True):
        _draw_panel(axes, x, panel, curves, summary)
    rows[0].set_title(title, fontsize=10)
    rows[-1].set(xlabel=as_label(label), xlim=(x[0], x[-1]))
    keep_apart(rows[-1].xaxis)
    return picture


def _draw_panel(axes: "Axes", x: Array, panel: str, curves: Mapping[str, Array], summary: Summary) -> None:
    """Draw the curves of one kind of field. A value between two gaps gets a dot.

    Args:
        panel: The kind of field, such as "state" or "control".
        curves: Each line's values at `x`, by its label.
    """
    lines = []
    for name, values in curves.items():
        known = np.pad(np.isfinite(values), 1)
        alone = known[1:-1] & ~known[:-2] & ~known[2:]  # as where the line crosses a boundary
        marker = "o" if alone.any() else ""
        style: dict[str, Any] = {"linewidth": 1.6}
        if panel == "state" and name == "target":
            style = {"color": "0.55", "linewidth": 0.9}
        lines += axes.plot(x, values, marker=marker, markevery=alone, markersize=4, **style)
    axes.set_ylabel(wrapped_label(as_label(label_of(summary, panel, panel)), 22))
    axes.grid(color="0.92", linewidth=0.6)
    if list(curves) != [panel] and len(curves) <= _MOST_LABELS:
        names = list(map(as_text, curves))
        axes.legend(lines, names, fontsize=8, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
