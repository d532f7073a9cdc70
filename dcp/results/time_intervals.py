"""The intervals of equal time steps of a result. The summary's text needs them, and loads no NumPy."""

import itertools
from typing import NamedTuple

from dcp.levels import TimeFigures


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


def node_weights(time: TimeFigures) -> list[float]:
    """Return each node's weight in an integral over time."""
    per_step = time["degree"] + 1
    weights = []
    for interval in intervals_of(time):
        weights += [interval.length / per_step] * (interval.steps * per_step)
    return weights
