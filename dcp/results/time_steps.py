"""The time steps of a result, from the figures that it stores."""

import numpy as np

from dcp.levels import TimeFigures
from dcp.parallel import Array
from dcp.results.time_intervals import intervals_of


def step_edges(time: TimeFigures) -> Array:
    """Return the times at which the steps begin, and the end."""
    starts = [np.linspace(start, stop, count, endpoint=False) for start, stop, count in intervals_of(time)]
    return np.concatenate([*starts, [time["end"]]])


def on_even_scale(time: TimeFigures, times: Array) -> Array:
    """Return some times on a scale on which all steps are equally long."""
    if "breaks" not in time:
        return times
    return np.interp(times, step_edges(time), np.arange(time["steps"] + 1))


def spread_over_steps(time: TimeFigures, count: int) -> Array:
    """Return `count` times from 0 to the end, with equally many steps between each and the next."""
    return np.interp(np.linspace(0, time["steps"], count), np.arange(time["steps"] + 1), step_edges(time))
