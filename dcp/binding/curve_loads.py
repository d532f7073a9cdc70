"""Values at the nodes in time that deliver what a file's curve delivers, however many readings lie in a step."""

import numpy as np

from dcp.measured.curves import Curve
from dcp.parallel import Array
from dcp.time_stepping.time_grid import TimeGrid

_ROUND_OFF = 1e-9
"""What a file's few digits may change: of a value, as a share of the curve's range, and of a time, of the span."""


def delivering_values(curve: Curve, grid: TimeGrid) -> Array:
    """Return a value for each node, such that the scheme's integral over each step is the curve's own.

    In each step the curve is projected onto the scheme's polynomials, and the slope is limited so that no value leaves
    the curve's range in that step. A curve that the nodes describe as it is, because it is linear in every step or has
    its readings at the nodes, keeps its own values there.
    """
    at_nodes = np.interp(grid.times, curve.times, curve.values)
    inner = (curve.times > 0) & (curve.times < grid.end)
    if _is_linear_in_steps(curve, inner, grid) or _are_nodes(curve.times[inner], grid):
        return at_nodes

    # Between neighbouring knots the curve is linear, and stays within one step.
    knots = np.union1d(grid.edges, curve.times[inner])
    values = np.interp(knots, curve.times, curve.values)
    first_knots = np.searchsorted(knots, grid.edges[:-1])
    step_of_piece = np.searchsorted(grid.edges, knots[:-1], side="right") - 1
    lengths = np.diff(grid.edges)[step_of_piece]
    widths = np.diff(knots) / lengths
    heights = (values[:-1] + values[1:]) / 2
    highest = np.maximum.reduceat(np.maximum(values[:-1], values[1:]), first_knots)
    lowest = np.minimum.reduceat(np.minimum(values[:-1], values[1:]), first_knots)
    # The clip removes round-off where the curve is flat, so that such steps share their matrices.
    means = np.clip(np.add.reduceat(widths * heights, first_knots), lowest, highest)
    if grid.degree == 0:
        return means

    # With s from -1/2 to 1/2 in a step, the projection is mean + slope s, and slope = 12 ∫ curve s ds.
    centres = (knots[:-1] - grid.edges[step_of_piece]) / lengths + widths / 2 - 0.5
    moments = widths * (heights * centres + np.diff(values) * widths / 12)
    slopes = 12 * np.add.reduceat(moments, first_knots)
    room = np.minimum(highest - means, means - lowest)
    second_node = grid.in_step[1] - 0.5
    rise = np.clip(slopes * second_node, -room, room)
    return np.column_stack([means - rise, means + rise]).ravel()


def _is_linear_in_steps(curve: Curve, inner: Array, grid: TimeGrid) -> bool:
    """Tell whether a curve's readings lie on the lines between its values at the steps' ends.

    Args:
        inner: The mask of the readings that lie strictly within the time span. Only those are tested.
    """
    at_edges = np.interp(grid.edges, curve.times, curve.values)
    deviations = curve.values[inner] - np.interp(curve.times[inner], grid.edges, at_edges)
    return bool(np.all(np.abs(deviations) <= _ROUND_OFF * np.ptp(at_edges)))


def _are_nodes(times: Array, grid: TimeGrid) -> bool:
    """Tell whether these times are the nodes before the end, as those of a result's curves.csv are."""
    nodes = grid.times[grid.times < grid.end]
    return len(times) == len(nodes) and np.allclose(times, nodes, rtol=0, atol=_ROUND_OFF * grid.end)
