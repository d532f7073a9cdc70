"""Ticks whose labels do not run into each other."""

from typing import Any

import numpy as np
from matplotlib import ticker

from dcp.parallel import Array

_DIGIT = 0.64
"""The width of a digit, as a share of the font's size."""


def number_format() -> ticker.ScalarFormatter:
    """Return a format that writes 450.2 in full, not as 0.2 beside +450, and 2e6 with a common power of ten."""
    numbers = ticker.ScalarFormatter(useOffset=False, useMathText=True)
    numbers.set_powerlimits((-3, 5))
    return numbers


def round_values(low: float, high: float, intervals: int) -> Array:
    """Return the round values that cut a range into at most so many intervals."""
    values = np.asarray(ticker.MaxNLocator(intervals, steps=[1, 2, 2.5, 5, 10], min_n_ticks=1).tick_values(low, high))
    slack = 1e-9 * (high - low)
    return values[(values >= low - slack) & (values <= high + slack)]


def as_decimals(values: Array) -> list[str]:
    """Return evenly spaced round values as text, all with the same number of decimals."""
    largest = np.abs(values).max(initial=0)
    if not 1e-4 <= largest < 1e6:
        return [f"{value * (abs(value) > 1e-9 * largest) + 0:.8g}".replace("-", "−") for value in values]
    decimals = next((n for n in range(12) if np.allclose(values.round(n), values, 0, 1e-11 * largest)), 12)
    return [f"{value + 0:.{decimals}f}".replace("-", "−") for value in values.round(decimals)]


def fitting_ticks(low: float, high: float, room: Array, font: float) -> Array:
    """Return round values whose labels have room. `room` is the axis as a vector on the page, in points."""
    choices = [round_values(low, high, intervals) for intervals in range(8, 0, -1)]
    for values in [*(each for each in choices if len(each) > 1), choices[0][[0, -1]]]:
        step = np.abs(room) * (values[1] - values[0]) / (high - low)
        if step[0] >= font * (_DIGIT * max(map(len, as_decimals(values))) + 1.2) or step[1] >= 1.7 * font:
            return values
    return choices[0][-1:]


class _Roomy(ticker.AutoLocator):
    """Ticks that leave room for their labels. Matplotlib's own choice takes each label to be four digits long."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = self.nonsingular(*sorted(axis.get_view_interval()))
        room = axis.axes.bbox.size * 72 / axis.axes.figure.dpi * ([1, 0] if axis.axis_name == "x" else [0, 1])
        return fitting_ticks(low, high, room, axis.get_major_ticks(1)[0].label1.get_size())


def keep_apart(axis: Any) -> None:
    """Make a linear axis choose its ticks by the room that their labels need, unless its ticks were set."""
    if type(axis.get_major_locator()) is ticker.AutoLocator:
        axis.set_major_locator(_Roomy())
