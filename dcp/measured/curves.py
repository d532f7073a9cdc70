"""Readings over time, which are interpolated linearly between their times. Units are not converted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcp.errors import InputError, warn
from dcp.parallel import Array

_FAR = 10
"""If most readings are later than this many times the problem's end, their times seem to be in another unit."""
_ROUNDED = 1e-3
"""How far a time may be off for having few digits, as a share of the sampling interval."""
_SAME_VALUE = 1e-9
"""Two readings at one time are the same if they differ by less than this share of their size."""


class Curve(NamedTuple):
    """One sensor's or column's readings, at ascending times. `label` is what a message calls it."""

    label: str
    times: Array
    values: Array

    def slope(self, time: float) -> float:
        """Return the slope at a time: from the left at a reading, and 0 before the first or after the last."""
        i = int(np.searchsorted(self.times, time))
        if not 0 < i < len(self.times):
            return 0.0
        return float((self.values[i] - self.values[i - 1]) / (self.times[i] - self.times[i - 1]))

    def gaps(self, end: float) -> list[tuple[float, float]]:
        """Return the spans at either end of [0, end] that have no readings, and are longer than the usual interval."""
        interval = 0.0
        if len(self.times) > 1:
            interval = float(np.median(np.diff(self.times)))
        before = (0.0, min(self.times[0], end))
        after = (max(self.times[-1], 0.0), end)
        return [(start, stop) for start, stop in (before, after) if stop - start > (1 + _ROUNDED) * interval]


def curve_of(label: str, times: Array, values: Array, lines: Array) -> Curve:
    """Return the curve of some rows of a file, which may come in any order, and may be repeated.

    Args:
        label: What a message calls the curve.
        times: Each row's time.
        values: Each row's reading, or NaN for a missing one.
        lines: Each row's line number, for messages.
    """
    rows = np.flatnonzero(~np.isnan(values))
    if not len(rows):
        raise InputError(f"{label} has no readings.")
    rows = rows[np.argsort(times[rows], kind="stable")]
    times = times[rows]
    values = values[rows]
    lines = lines[rows]
    repeated = np.diff(times) == 0
    conflicts = np.flatnonzero(repeated & ~np.isclose(values[1:], values[:-1], rtol=_SAME_VALUE, atol=0))
    if len(conflicts):
        i = conflicts[0]
        raise InputError(
            f"lines {lines[i]} and {lines[i + 1]} give {label} two values at t = {times[i]:.12g}: {values[i]:.12g} and "
            f"{values[i + 1]:.12g}. Keep one, or for a jump give two times that are close together."
        )
    kept = np.r_[True, ~repeated]
    return Curve(label, times[kept], values[kept])


class Curves:
    """The curves of one file.

    Args:
        curves: One for each sensor or column.
        unit: The unit of the times, if the file states one.
        first_moment: The date or clock time that is t = 0 only because it is the file's earliest.
    """

    def __init__(self, curves: Sequence[Curve], unit: str, first_moment: str | None = None) -> None:
        self.curves = curves
        self.unit = unit
        self.first_moment = first_moment

    def at(self, time: float) -> Array:
        """Return each curve's value. Before its first time and after its last, the nearest reading holds."""
        return np.array([np.interp(time, each.times, each.values) for each in self.curves])

    def slopes(self, time: float) -> Array:
        """Return each curve's slope at a time, as `Curve.slope` defines it."""
        return np.array([each.slope(time) for each in self.curves])

    def warn_of_time_mismatch(self, name: str, end: float) -> None:
        """Warn once of readings that do not cover the problem's time, or that seem to be in another unit.

        Args:
            name: The file's name.
            end: The problem's end time. It starts at 0.
        """
        hint = "Do the file's times start at 0, and have the unit of time.end?"
        if self.unit:
            hint += f" They are in {self.unit}."
        hint += " Times are not converted."
        gaps = self._describe_gaps(end)
        if gaps:
            warn(
                f"the readings in {name} do not cover the time from 0 to {end:.6g}: {gaps} "
                f"The nearest reading holds there. {hint}"
            )
        elif all(np.quantile(each.times, 0.5, method="lower") > _FAR * end for each in self.curves):
            last = max(each.times[-1] for each in self.curves)
            warn(f"the readings in {name} go on to t = {last:.6g}, and the problem ends at {end:.6g}. {hint}")

    def _describe_gaps(self, end: float) -> str:
        """Return sentences on the curve that misses most of the time from 0 to `end`, or nothing if none has a gap."""
        gaps_of_curves = [(curve, curve.gaps(end)) for curve in self.curves]
        short = [(curve, gaps) for curve, gaps in gaps_of_curves if gaps]
        if not short:
            return ""
        worst, gaps = max(short, key=lambda pair: sum(stop - start for start, stop in pair[1]))
        spans = " and ".join(f"from t = {start:.6g} to {stop:.6g}" for start, stop in gaps)
        description = f"{worst.label} has none {spans}."
        if len(short) > 1:
            description += f" {len(short)} of the {len(self.curves)} have such a gap."
        return description
