"""The graphs of a result's probed fields: along a line, or over time."""

from collections.abc import Mapping

import numpy as np

from dcp.errors import place
from dcp.parallel import Array
from dcp.results.contents import Summary, axis_titles, label_of, with_length_unit
from dcp.results.pictures.picture import Picture, as_label, as_text, new_figure, wrapped
from dcp.results.pictures.ticks import keep_apart

_MOST_LABELS = 10
_UNLABELLED: Summary = {"dimension": 3}


def profile(
    points: Array, columns: Mapping[str, Array], time: float | None = None, summary: Summary = _UNLABELLED
) -> Picture:
    """Draw the values along a line."""
    if len(varying := np.flatnonzero(points[0] != points[-1])) == 1:
        x, label = points[:, varying[0]], axis_titles(summary)[varying[0]]
    else:
        x, label = np.linalg.norm(points - points[0], axis=1), with_length_unit(summary, "distance")
    when = "" if time is None else f", at {as_label(label_of(summary, 't', '$t$'))} = {time:.6g}"
    return _panels(x, columns, label, f"From {place(points[0])} to {place(points[-1])}{when}", summary)


def course(times: Array, points: Array, columns: Mapping[str, Array], summary: Summary = _UNLABELLED) -> Picture:
    """Draw the values at points over time. Each column has a row for each time."""
    names = [f" at {place(point)}" * (len(points) > 1) for point in points]
    lines = {field + name: values[:, i] for field, values in columns.items() for i, name in enumerate(names)}
    return _panels(times, lines, label_of(summary, "t", "$t$"), f"At {place(points[0])}" * (len(points) == 1), summary)


def _panels(x: Array, columns: Mapping[str, Array], label: str, title: str, summary: Summary) -> Picture:
    """Draw probed values, with a panel for each kind of field that has any. NaN leaves a gap."""
    panels: dict[str, dict[str, Array]] = {"state": {}, "misfit": {}, "control": {}, "flux": {}, "adjoint": {}}
    for name, values in columns.items():
        if name == "state" or np.isfinite(values).any():
            panel = next((panel for panel in panels if name.startswith(panel)), "state")
            panels[panel][name.removeprefix("controls.")] = values
    panels = {panel: curves for panel, curves in panels.items() if curves}
    picture = Picture(new_figure(6.4, 0.8 + 1.6 * len(panels)))
    rows = picture.figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (panel, curves) in zip(rows, panels.items(), strict=True):
        lines = []
        for name, values in curves.items():
            known = np.pad(np.isfinite(values), 1)
            alone = known[1:-1] & ~known[:-2] & ~known[2:]  # as where the line crosses a boundary
            style = {"color": "0.55", "linewidth": 0.9} if (panel, name) == ("state", "target") else {"linewidth": 1.6}
            lines += axes.plot(x, values, marker="o" * bool(alone.any()), markevery=alone, markersize=4, **style)
        axes.set_ylabel(wrapped(as_label(label_of(summary, panel, panel)), 22))
        axes.grid(color="0.92", linewidth=0.6)
        if list(curves) != [panel] and len(curves) <= _MOST_LABELS:
            names = list(map(as_text, curves))
            axes.legend(lines, names, fontsize=8, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    rows[0].set_title(title, fontsize=10)
    rows[-1].set(xlabel=as_label(label), xlim=(x[0], x[-1]))
    keep_apart(rows[-1].xaxis)
    return picture
