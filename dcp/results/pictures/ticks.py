"""Ticks whose labels do not run into each other."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis

from dcp.parallel import Array
from dcp.results.pictures.picture import POINTS_PER_INCH

_DIGIT_WIDTH = 0.64
"""The width of a digit, as a share of the font's size."""
_LABEL_GAP = 1.2
"""The least space between two labels side by side, in font sizes."""
_LINE_HEIGHT = 1.7
"""The least distance between two labels one above the other, in font sizes."""
_MOST_INTERVALS = 8
_ROUND_OFF = 1e-9
"""A tick this near to an end of its axis or to 0, as a share of the axis' values, is taken to be there."""


def number_format() -> ticker.ScalarFormatter:
    """Return a format that writes 450.2 in full, not as 0.2 beside +450, and 2e6 with a common power of ten."""
    numbers = ticker.ScalarFormatter(useOffset=False, useMathText=True)
    numbers.set_powerlimits((-3, 5))
    return numbers


def round_values(low: float, high: float, intervals: int) -> Array:
    """Return the round values that cut a range into at most so many intervals."""
    locator = ticker.MaxNLocator(intervals, steps=[1, 2, 2.5, 5, 10], min_n_ticks=1)
    values = np.asarray(locator.tick_values(low, high))
    slack = _ROUND_OFF * (high - low)
    return values[(values >= low - slack) & (values <= high + slack)]


def as_decimals(values: Array) -> list[str]:
    """Return evenly spaced round values as text, all with the same number of decimals.

    If they are very large or very small, each has just the digits that it needs, and perhaps an exponent.
    """
    largest = np.abs(values).max(initial=0)
    if 1e-4 <= largest < 1e6:
        exact = (n for n in range(12) if np.allclose(values.round(n), values, rtol=0, atol=1e-11 * largest))
        decimals = next(exact, 12)
        texts = [f"{value + 0:.{decimals}f}" for value in values.round(decimals)]  # the sum turns -0 into 0
    else:
        without_round_off = np.where(np.abs(values) > _ROUND_OFF * largest, values, 0.0)
        texts = [f"{value:.8g}" for value in without_round_off]
    return [text.replace("-", "−") for text in texts]


def fitting_ticks(low: float, high: float, room: Array, font: float) -> Array:
    """Return as many round values from `low` to `high` as have room for their labels.

    Args:
        room: The axis as a vector on the page, in points. In a 3D picture it may be oblique.
        font: The size of the labels' font, in points.
    """
    choices = [round_values(low, high, intervals) for intervals in range(_MOST_INTERVALS, 0, -1)]
    finest = choices[0]
    candidates = [values for values in choices if len(values) > 1]
    candidates.append(finest[[0, -1]])
    for values in candidates:
        across, up = np.abs(room) * (values[1] - values[0]) / (high - low)
        letters = max(map(len, as_decimals(values)))
        if across >= font * (_DIGIT_WIDTH * letters + _LABEL_GAP) or up >= _LINE_HEIGHT * font:
            return values
    return finest[-1:]


class _RoomyLocator(ticker.AutoLocator):
    """Ticks that leave room for their labels. Matplotlib's own choice takes each label to be four digits long."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = self.nonsingular(*sorted(axis.get_view_interval()))
        size = axis.axes.bbox.size * POINTS_PER_INCH / axis.axes.figure.dpi
        direction = [1, 0] if axis.axis_name == "x" else [0, 1]
        font = axis.get_major_ticks(1)[0].label1.get_size()
        return fitting_ticks(low, high, size * direction, font)


def keep_apart(axis: Axis) -> None:
    """Make a linear axis choose its ticks by the room that their labels need, unless its ticks were set."""
    if type(axis.get_major_locator()) is ticker.AutoLocator:
        axis.set_major_locator(_RoomyLocator())
