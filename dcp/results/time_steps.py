"""The time steps of a result, from the figures that it stores."""

import itertools
from typing import NamedTuple

import numpy as np

from dcp.levels import TimeFigures
from dcp.parallel import Array


class EqualSteps(NamedTuple):
    """An interval of time that is divided into equal steps."""

    start: float
    stop: float
    steps: int

    @property
    def length(self) -> float:
        """The length of one step."""
        return (self.stop - self.start) / self.steps


def intervals_of(time: TimeFigures) -> list[EqualSteps]:
    """Return the intervals between the breaks. A result without breaks has one."""
    spans = itertools.pairwise([0.0, *time.get("breaks", []), time["end"]])
    counts = time.get("interval_steps", [time["steps"]])
    return [EqualSteps(start, stop, count) for (start, stop), count in zip(spans, counts, strict=True)]


def step_edges(time: TimeFigures) -> Array:
    """Return the times at which the steps begin, and the end."""
    starts = [np.linspace(start, stop, count, endpoint=False) for start, stop, count in intervals_of(time)]
    return np.concatenate([*starts, [time["end"]]])


def node_weights(time: TimeFigures) -> Array:
    """Return each node's weight in an integral over time."""
    per_step = time["degree"] + 1
    return np.repeat(np.diff(step_edges(time)) / per_step, per_step)


def on_even_scale(time: TimeFigures, times: Array) -> Array:
    """Return some times on a scale on which all steps are equally long."""
    if "breaks" not in time:
        return times
    return np.interp(times, step_edges(time), np.arange(time["steps"] + 1))


def spread_over_steps(time: TimeFigures, count: int) -> Array:
    """Return `count` times from 0 to the end, with equally many steps between each and the next."""
    return np.interp(np.linspace(0, time["steps"], count), np.arange(time["steps"] + 1), step_edges(time))
