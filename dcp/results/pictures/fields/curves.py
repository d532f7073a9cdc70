"""Fields on intervals: those of a 1D problem, and those along the boundary of a 2D one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes

from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.pictures.fields.faces import regions_of
from dcp.results.pictures.fields.sensor_marks import SensorMarks, write_labels
from dcp.results.pictures.picture import Picture, Span, new_figure
from dcp.results.pictures.ticks import number_format

COMPANIONS = {"state": ["target"], "control": ["upper", "lower"]}
"""The arrays that are drawn beside a field."""
_SAMPLES = np.linspace(0, 1, 13)
"""Where the polynomial of each cell is evaluated, on the reference interval."""
_TOUCHING = 1e-3
"""Two cells' ends are one point if they are within this share of the shortest cell's length."""


def along_cells(grid: Grid, values: Array) -> Array:
    """Evaluate nodal values at equidistant points of each interval.

    Args:
        grid: Its cells are intervals, with VTK's order of nodes: the ends, then the inner ones. Or they are points.
        values: A number or a row for each of the grid's points.

    Returns:
        A row of samples for each cell. A cell that is a point has just its own value.
    """
    count = grid.cells.shape[1]
    if count == 1:
        return values[grid.cells]
    nodes = np.array([0, 1, *np.linspace(0, 1, count)[1:-1]])
    weights = np.vander(_SAMPLES, count) @ np.linalg.inv(np.vander(nodes))
    return np.einsum("sn,cn...->cs...", weights, values[grid.cells])


def arc_lengths(grid: Grid) -> tuple[Array, list[float]]:
    """Return the arc length at the points of `along_cells`, and where each connected piece ends.

    A piece starts at its lowest end, or if it is closed at its lowest point, and then runs anticlockwise.
    """
    points = along_cells(grid, grid.points[:, :2])
    steps = np.linalg.norm(np.diff(points, axis=1), axis=2)
    within = np.column_stack([np.zeros(len(points)), np.cumsum(steps, axis=1)])
    ends = points[:, [0, -1]].reshape(-1, 2)  # of cell i, 2i and 2i + 1
    partner = _touching_ends(ends, _TOUCHING * within[:, -1].min())
    lengths = np.full(within.shape, np.nan)
    breaks = [0.0]
    for end in _starting_order(ends, partner):
        reached = breaks[-1]
        while end >= 0 and np.isnan(lengths[end // 2, 0]):
            cell, backwards = divmod(end, 2)
            along = within[cell, -1] - within[cell] if backwards else within[cell]
            lengths[cell] = reached + along
            reached += within[cell, -1]
            end = partner[end ^ 1]  # the end that touches this cell's other end
        if reached > breaks[-1]:
            breaks.append(reached)
    return lengths, breaks[1:]


def _touching_ends(ends: Array, distance: float) -> Array:
    """Return for each of the cells' ends the index of another within `distance`, or -1 for a loose end."""
    partner = np.full(len(ends), -1)
    for one, other in sorted(scipy.spatial.KDTree(ends).query_pairs(distance)):
        if partner[one] < 0 and partner[other] < 0:
            partner[one] = other
            partner[other] = one
    return partner


def _starting_order(ends: Array, partner: Array) -> Array:
    """Return the order in which ends may start a piece: loose ones first, then by y, by x and by direction.

    Args:
        ends: The coordinates of the cells' ends. Those of cell i are the rows 2i and 2i + 1.
        partner: For each end, the index of the end that it touches, or -1.
    """
    heading = ends[np.arange(len(ends)) ^ 1] - ends
    rounded = np.round((ends - ends.min(axis=0)) / np.ptp(ends, axis=0).max(), 9)
    angles = np.arctan2(np.abs(heading[:, 1]), heading[:, 0])
    return np.lexsort([angles, *rounded.T, partner >= 0])


def _draw_by_cell(axes: Axes, x: Array, y: Array, **style: Any) -> None:
    """Draw each cell by itself, so that jumps stay jumps.

    Args:
        x: A row of samples for each cell.
        y: The values at those samples.
        style: Matplotlib's properties of the line.
    """
    gaps = np.full((len(x), 1), np.nan)
    cells_are_points = x.shape[1] == 1
    style.setdefault("marker", "o" if cells_are_points else "")
    axes.plot(np.hstack([x, gaps]).ravel(), np.hstack([y, gaps]).ravel(), **style)


def _draw_companions(axes: Axes, grid: Grid, name: str, x: Array, values: Array) -> None:
    """Draw what goes with a field: its target or its bounds, and its active set.

    Args:
        name: The field's array in the grid.
        x: A row of samples for each cell.
        values: The field at those samples, on which the active set is marked.
    """
    for other in COMPANIONS.get(name, []):
        if other in grid.point_data and np.isfinite(grid.point_data[other]).any():
            label = other if other == "target" else f"{other} bound"
            samples = along_cells(grid, grid.point_data[other])
            _draw_by_cell(axes, x, samples, color="0.55", linewidth=0.9, label=label)
    flags = {"control": "active_set", "state": "contact"}.get(name)
    if flags not in grid.point_data:
        return
    active = np.isclose(np.abs(along_cells(grid, grid.point_data[flags])), 1)
    if active.any():
        style = {"color": "C3", "linewidth": 4, "marker": "o", "markersize": 3, "solid_capstyle": "butt"}
        _draw_by_cell(axes, x, np.where(active, values, np.nan), label=flags.replace("_", " "), **style)


def curve(
    grid: Grid, name: str, mesh: Grid, titles: Sequence[str], arc: bool, sensors: SensorMarks | None, span: Span | None
) -> Picture:
    """Draw a field as a graph; a control with its bounds and active set, a state with its target.

    Args:
        grid: The whole grid that has the field. Its cells are intervals or points.
        name: The field's array, or "mesh" for the cells' sizes.
        mesh: The whole domain, over which single points are shown.
        titles: The labels of the horizontal and the vertical axis.
        arc: Whether to draw over the arc length, and not over x.
        sensors: Marks to draw beside the field.
        span: What the vertical axis covers in place of these values alone.
    """
    picture = Picture(new_figure(6.4, 3.4))
    axes = picture.figure.subplots()
    if arc:
        x, breaks = arc_lengths(grid)
    else:
        x = along_cells(grid, grid.points[:, 0])
        breaks = []
    if name == "mesh":
        name = "cell size"
        values = np.ptp(x, axis=1)[:, None] + 0 * x
    elif name in grid.cell_data:
        values = grid.cell_data[name][:, None] + 0 * x
    else:
        values = along_cells(grid, grid.point_data[name].reshape(len(grid.points), -1)[:, 0])
    _draw_by_cell(axes, x, values, linewidth=1.6, label=name, zorder=3)
    _draw_companions(axes, grid, name, x, values)
    if x.shape[1] == 1:  # single points, which are shown over the whole domain
        axes.update_datalim(mesh.points[:, :2], updatey=False)
        if name == "misfit":
            axes.axhline(0, color="0.55", linewidth=0.9)
    elif sensors is not None and sensors.shown is not None:
        axes.plot(sensors.points[:, 0], sensors.shown, "o", color="C1", markersize=5, label="sensors", zorder=4)
    if span is not None:
        axes.dataLim.intervaly = span
        axes.autoscale_view()
    if sensors is not None and sensors.shown is not None:
        axes.margins(y=0.25)
        write_labels(axes, np.column_stack([sensors.points[:, 0], sensors.shown]), sensors.labels())
    for position in breaks[:-1]:
        axes.axvline(position, color="0.3", linestyle=":", linewidth=1)
    axes.set(xlabel=titles[0], ylabel=titles[1])
    by_cell = name in grid.cell_data or name == "cell size"
    if by_cell and name != "rank" and np.any(values > 0):
        axes.set_yscale("log")
    else:
        axes.yaxis.set_major_formatter(number_format())
    axes.grid(color="0.92", linewidth=0.6)
    if len(axes.get_legend_handles_labels()[0]) > 1:
        axes.legend(fontsize=8, frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return picture


def mark_regions(picture: Picture, mesh: Grid) -> None:
    """Draw an upright line wherever two regions of an interval meet."""
    starts = mesh.points[mesh.cells, 0].min(axis=1)
    order = np.argsort(starts)
    for position in starts[order][1:][np.diff(regions_of(mesh)[order]) != 0]:
        picture.figure.axes[0].axvline(position, color="0.3", linewidth=0.8)
