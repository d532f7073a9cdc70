"""A logger's clock: times of day that start again at midnight, and the signs of a clock that was changed."""

import re

import numpy as np

from dcp.errors import InputError
from dcp.measured.loggers.stamps import DAY, HOUR, Stamp, StampColumn
from dcp.parallel import Array

_END_OF_NIGHT = 4 * HOUR
"""A jump by an hour is put down to daylight saving time only if the clock shows at most this after it."""
_LARGEST_JITTER = 60
"""A step may be off by half the usual one, but by at most so many seconds, plus one, and still count as regular."""


def refuse_doubtful_clocks(column: StampColumn, stamps: list[Stamp]) -> None:
    """Refuse elapsed times whose fields may be in either of two units. Times of day such as 12:30 are not refused.

    Args:
        column: Stamps without dates, as they are written.
        stamps: Their parts.
    """
    doubtful = [row for row, stamp in enumerate(stamps) if stamp.is_doubtful]
    if not doubtful:
        return
    row = doubtful[-1]
    if column.cells[row].count(":") > 1:
        choices = '"%d:%H:%M:%S" or "%H:%M:%S:%f"'
    else:
        if len(doubtful) == len(stamps) and _are_times_of_day(stamps):
            return
        choices = '"%H:%M" or "%M:%S"'
    raise InputError(f"{column.at(row)} does not show the units of its fields. Add time_format = {choices}.")


def _are_times_of_day(stamps: list[Stamp]) -> bool:
    """Tell whether stamps such as 12:30 are hours and minutes of a day. Elapsed times would start near zero."""
    clocks = [stamp.clock or 0 for stamp in stamps]
    starts_near_zero = min(clocks) < HOUR and max(clocks) < DAY - HOUR  # and not because it passes midnight
    return max(clocks) <= DAY and clocks[0] > 0 and not starts_near_zero


def clock_period(first: str, is_hours: bool) -> float:
    """Return the seconds after which a clock starts again: an hour if it shows only minutes and seconds, or a day.

    Args:
        first: The first row's stamp.
        is_hours: Whether a stamp of two fields is hours and minutes.
    """
    has_two_fields = re.fullmatch(r"\d+:\d+(?:[.,]\d+)?", first)
    if has_two_fields and not is_hours:
        return HOUR
    return DAY


def unwrap_clocks(column: StampColumn, clocks: Array, period: float, in_order: bool) -> Array:
    """Return clock times without dates so that they run on where the clock starts again, as at midnight.

    Args:
        column: The stamps as they are written.
        clocks: The seconds that each row's clock shows.
        period: The seconds after which the clock starts again.
        in_order: Whether the rows must follow each other in time, forwards or backwards.
    """
    if clocks.max() > period:  # they are elapsed times
        return clocks
    steps = np.diff(clocks)
    rises = int(np.count_nonzero(steps > 0))
    falls = int(np.count_nonzero(steps < 0))
    direction = -1 if falls > max(rises, 1) else 1
    restarts = direction * steps < -period / 2
    times = clocks + direction * period * np.r_[0, np.cumsum(restarts)]
    backward = np.flatnonzero(direction * np.diff(times) < 0)
    if in_order and not len(backward):
        return times
    if not in_order:  # a row for each sensor and time: right in any order, if all lie within half a period
        nearest = clocks[0] + (clocks - clocks[0] + period / 2) % period - period / 2
        if np.ptp(nearest) < period / 2:
            return nearest
        if not restarts.any() and (clocks.min() == 0 or not len(backward)):
            return clocks
    row = _first(direction * steps < 0) or 0
    if len(backward):
        row = int(backward[0])
    raise InputError(
        f"{_describe_step(column, row)}, and without dates the time between them is not known. "
        "Give the times with their dates, and with AM and PM or in 24 hours."
    )


def nearest_start(clock: float, times: Array, period: float) -> float:
    """Return a start that has no date: on the earliest row's day, or on the day after or before if that is nearer.

    Args:
        clock: The seconds that the clock shows at the start.
        times: The rows' times, in seconds since some midnight. So is the result.
        period: The seconds after which the clock starts again.
    """
    candidates = clock + period * (np.floor(times.min() / period) + np.array([0, 1, -1]))
    distances = np.maximum(times.min() - candidates, candidates - times.max()).clip(min=0)
    return float(candidates[distances.argmin()])


def check_order(column: StampColumn, times: Array, clocks: Array, has_zone: bool, notes: list[str]) -> None:
    """Refuse, or warn of, a clock that was changed during the log, or that counts 12 hours without AM and PM.

    Args:
        column: Stamps with dates, as they are written.
        times: Each row's seconds from the start.
        clocks: The seconds since midnight that each row's clock shows.
        has_zone: Whether the stamps state their zone, so that daylight saving time does no harm.
        notes: Warnings are appended to this.
    """
    steps = np.diff(times)
    if not steps.any():
        return
    if np.median(steps[steps != 0]) < 0:  # the latest row comes first
        steps = -steps
    usual = float(np.median(steps[steps > 0]))
    jumps = steps - usual
    tolerance = min(usual / 2, _LARGEST_JITTER) + 1
    backward = steps < 0

    def is_jump(seconds: float) -> Array:
        return np.abs(jumps - seconds) <= tolerance

    row = _first(is_jump(-12 * HOUR) & backward)
    if row is not None and clocks.max() < 13 * HOUR:
        raise InputError(
            f"{_describe_step(column, row)}, so the clock seems to count 12 hours. "
            "Give the times with AM and PM, or in 24 hours."
        )

    if not has_zone:
        at_night = clocks[1:] % DAY <= _END_OF_NIGHT
        cure = "Export the log in UTC, in standard time, or with each row's offset such as +01:00."
        row = _first(is_jump(-HOUR) & backward & at_night)
        if row is not None:
            raise InputError(f"{_describe_step(column, row)}, as when daylight saving time ends. {cure}")
        row = _first(is_jump(HOUR) & at_night)
        irregular_steps = np.count_nonzero(np.abs(jumps) > tolerance)
        if row is not None and irregular_steps == 1:
            notes.append(
                f"{_describe_step(column, row)}. If daylight saving time began there, the later times are wrong by "
                f"an hour. {cure}"
            )

    row = _first(backward)
    if row is not None:
        notes.append(
            f"{_describe_step(column, row)}. The rows were sorted by time, which is wrong if the logger's clock was "
            "set back."
        )


def _first(flags: Array) -> int | None:
    """Return the index of the first flag that is set, or None."""
    return int(flags.argmax()) if flags.any() else None


def _describe_step(column: StampColumn, row: int) -> str:
    """Return the start of a message about the step from a row to the next."""
    return f'{column.at(row + 1)} follows "{column.cells[row]}"'
