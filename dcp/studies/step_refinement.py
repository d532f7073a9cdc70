"""Halving some of a problem's time steps. So all lengths are those of the first steps over powers of two."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from dcp.levels import TimeFigures
from dcp.parallel import Array
from dcp.problem.model import Problem
from dcp.results.time_steps import step_edges

_SAME_LENGTH = 1e-6
"""Two steps in a row are equally long within this share. Halving tells them apart by far more."""


def with_steps_of(problem: Problem, time: TimeFigures) -> Problem:
    """Return a problem with the time steps of a level."""
    return problem.replace({"time.breaks": time.get("breaks"), "time.steps": time.get("interval_steps", time["steps"])})


def with_halved(problem: Problem, time: TimeFigures, marked: Array, kept: Sequence[float]) -> Problem:
    """Return a problem with the time steps of a level, of which the marked ones are halved.

    Args:
        kept: Breaks that stay, even between equal steps. They are the user's, where data may jump.
    """
    edges = step_edges(time)
    lengths = np.diff(edges) / (1 + marked)
    breaks = []
    counts = [1 + int(marked[0])]
    for edge, is_marked, (before, after) in zip(edges[1:-1], marked[1:], itertools.pairwise(lengths), strict=True):
        stated = next((each for each in kept if abs(each - edge) < _SAME_LENGTH * after), None)
        if stated is not None or not math.isclose(before, after, rel_tol=_SAME_LENGTH):
            breaks.append(float(edge) if stated is None else stated)
            counts.append(0)
        counts[-1] += 1 + int(is_marked)
    return problem.replace({"time.breaks": breaks or None, "time.steps": counts if breaks else counts[0]})
