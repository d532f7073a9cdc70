"""Turning a column of dates and clock times into seconds from the start.

One stamp is often ambiguous, and the whole column seldom is. So every reading of the column is tried, and the user is
asked only if two readings give different times.
"""

import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from dcp.errors import InputError
from dcp.measured.loggers.stamps import DAY, HOUR, Stamp, date_orders, day_number, split_stamp, zone_in_title
from dcp.parallel import Array
from dcp.problem.file_options import FileOptions

_YEAR = 360 * DAY
"""A gap this long shows that a day of the month was taken for a year of two digits."""
_DIGITS = 9
"""Times are rounded to nanoseconds, which removes the round-off of subtracting the start."""
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_EPOCHS = {"unix": (date(1970, 1, 1), 1), "spreadsheet": (date(1899, 12, 30), DAY)}
"""For dates that are written as numbers: the day of the number 0, and the seconds in the number 1."""


class StampColumn(NamedTuple):
    """The cells of a column of time stamps, with what messages need to point at one."""

    title: str
    cells: Sequence[str]
    lines: Sequence[int]

    def at(self, row: int) -> str:
        """Return the start of a message about one row."""
        return f'line {self.lines[row]}: "{self.cells[row]:.60}" in column "{self.title}"'


def counts_from_epoch(options: FileOptions) -> bool:
    """Tell whether the user has said that the numbers in the time's column are dates."""
    return options.time_format in _EPOCHS


def times_of_numbers(numbers: Array, title: str, options: FileOptions) -> Array:
    """Return the times of a column of numbers. Without `start` and `time_format` they are the numbers themselves."""
    if options.time_format not in _EPOCHS:
        if isinstance(options.start, str):
            raise InputError(
                f'start is "{options.start}", but column "{title}" holds plain numbers. Give start as a number. '
                'If the numbers are dates, add time_format = "unix" or "spreadsheet".'
            )
        return numbers - (options.start or 0)
    epoch, unit = _EPOCHS[options.time_format]
    if isinstance(options.start, str):
        start = _start_stamp(options.start, None)
        day = day_number(start.date, "ymd")
        if day is None or isinstance(start.zone, str):
            raise InputError(f'start is "{options.start}". Write it as in "2025-03-04 12:00:00".')
        offset = start.zone if start.zone and options.time_format == "unix" else 0
        origin = ((day - epoch.toordinal()) * DAY + (start.clock or 0) - offset) / unit
    else:
        origin = numbers.min() if options.start is None else options.start
    # A spreadsheet keeps milliseconds, and a double holds the seconds since 1970 to better than a microsecond.
    return np.round((numbers - origin) * unit, 3 if unit == DAY else 6)


def times_of_stamps(
    column: StampColumn, options: FileOptions, fractions: Array | float, in_order: bool, notes: list[str]
) -> Array:
    """Return the seconds from `options.start`, or else from the earliest row.

    Args:
        column: The stamps.
        options: Its `start` and `time_format` count here.
        fractions: Seconds to add to each row, from a column of their own.
        in_order: Whether the rows are a logger's scans, and so are expected to follow each other in time.
        notes: Warnings are appended to this.
    """
    if options.start is not None and not isinstance(options.start, str):
        raise InputError(
            f'start is a number, but column "{column.title}" holds dates or clock times. '
            f'Give it as one, such as start = "{column.cells[0]:.60}".'
        )
    first_field = _first_field(column.title, options.time_format)
    stamps = _split(column, options.time_format, first_field)
    start = None if options.start is None else _start_stamp(options.start, options.time_format, first_field)
    clocks = np.array([stamp.clock or 0.0 for stamp in stamps]) + fractions
    offsets, start_offset = _zone_offsets(column, stamps, start)
    start_clock = 0.0 if start is None else (start.clock or 0.0) - start_offset
    if stamps[0].date:
        times = _dated(column, stamps, clocks - offsets, start, start_clock, options.time_format)
        if in_order:
            _check_order(column, times, clocks, stamps[0].zone is not None, notes)
    else:
        _refuse_doubtful_clocks(column, stamps)
        period = _clock_period(column.cells[0], is_hours=first_field == "H" or stamps[0].is_doubtful)
        times = _across_midnight(column, clocks, period, in_order) - offsets
        times -= times.min() if start is None else _nearest_start(start_clock, times, period)
    return np.round(times, _DIGITS)


def _first_field(title: str, time_format: str | None) -> str | None:
    """Return what a time without a date starts with, "d", "H" or "M", if the format or the title says so."""
    if time_format is not None:
        found = re.match(r"%([djHIM]):", time_format)
        return {"j": "d", "I": "H"}.get(found[1], found[1]) if found else None
    found = re.search(r"\b(?:(d+:h)|(h+:m)|m+(?:in)?:s)", title, re.IGNORECASE)
    if found is None:
        return None
    return "d" if found[1] else "H" if found[2] else "M"


def _by_format(text: str, time_format: str) -> Stamp | None:
    """Return the parts of a stamp that fits a format exactly, and else None."""
    try:
        moment = datetime.strptime(text, time_format)
    except (ValueError, re.error):
        return None
    day = moment.date().isoformat() if re.search("%[djxc]", time_format) else ""
    clock = moment.hour * HOUR + moment.minute * 60 + moment.second + moment.microsecond / 1e6
    offset = moment.utcoffset()
    return Stamp(day, clock, None if offset is None else offset.total_seconds())


def _format_order(time_format: str | None) -> str | None:
    """Return the order of day, month and year in a format, such as "dmy", if it has all three as numbers."""
    order = "".join(re.findall("%([dmyY])", time_format or "")).lower()
    return order if sorted(order) == ["d", "m", "y"] else None


def _split(column: StampColumn, time_format: str | None, first_field: str | None) -> list[Stamp]:
    """Return the parts of each stamp. Either all of them have a date, or none has.

    A format need not fit every row, as loggers leave out a fraction that is 0 and spreadsheets the time at midnight.
    It then still settles the order of the fields.
    """
    stamps = []
    is_exact = time_format is not None and first_field != "d"
    settles_order = time_format is None or first_field is not None or _format_order(time_format) is not None
    for row, cell in enumerate(column.cells):
        if not cell:
            raise InputError(
                f'line {column.lines[row]}: the value in column "{column.title}" is missing. '
                "Fill it in, or remove the row."
            )
        stamp = _by_format(cell, time_format) if time_format and is_exact else None
        if stamp is None and settles_order:
            stamp = split_stamp(cell, first_field)
        if stamp is None:
            raise _unreadable(column, row, time_format)
        stamps.append(stamp)
    for row, stamp in enumerate(stamps):
        if bool(stamp.date) != bool(stamps[0].date):
            if stamp.clock is None:
                raise _unreadable(column, row, time_format)
            raise InputError(
                f'{column.at(row)} is not written as "{column.cells[0]}" is. Give all rows a date, or none.'
            )
    return stamps


def _unreadable(column: StampColumn, row: int, time_format: str | None) -> InputError:
    if time_format is not None:
        return InputError(f'{column.at(row)} does not fit time_format = "{time_format}". Mend one of the two.')
    return InputError(
        f"{column.at(row)} cannot be read as a date or a time. Mend it, or say how the times are written, as in "
        'time_format = "%d/%m/%Y %H:%M:%S".'
    )


def _start_stamp(text: str, time_format: str | None, first_field: str | None = None) -> Stamp:
    """Return the parts of `start`, which is written as the file's stamps are, or as ISO 8601 has it."""
    stamp = _by_format(text, time_format) if time_format and first_field != "d" else None
    stamp = stamp or split_stamp(text.strip(), first_field)
    if stamp is None or (stamp.date and not any(day_number(stamp.date, order) for order in _ORDER_NAMES)):
        raise InputError(f'start is "{text:.60}", which is no date or time. Write it as in "2025-03-04 12:00:00".')
    return stamp


def _zone_offsets(column: StampColumn, stamps: list[Stamp], start: Stamp | None) -> tuple[Array, float]:
    """Return how many seconds each row's zone is ahead of the first row's, and the same for the start's zone."""
    first = stamps[0].zone
    offsets = np.zeros(len(stamps))
    for row, stamp in enumerate(stamps):
        if stamp.zone == first:
            continue
        if not isinstance(stamp.zone, int | float) or not isinstance(first, int | float):
            raise InputError(
                f'{column.at(row)} is in another time zone than "{column.cells[0]}", and the difference is not known. '
                "Give each row its offset from UTC, such as +01:00."
            )
        offsets[row] = stamp.zone - first
    if start is None or start.zone is None or start.zone == first:
        return offsets, 0.0
    if first is None:
        first = zone_in_title(column.title)
    if not isinstance(start.zone, int | float) or not isinstance(first, int | float):
        raise InputError(
            f'start has a time zone, and it is not known how that of column "{column.title}" differs from it. '
            "Give start as the logger's clock showed it, without a zone."
        )
    return offsets, start.zone - first


def _dated(
    column: StampColumn,
    stamps: list[Stamp],
    clocks: Array,
    start: Stamp | None,
    start_clock: float,
    time_format: str | None,
) -> Array:
    """Return the times of stamps that have dates. `clocks` and `start_clock` are in the first row's zone."""
    numbers: dict[str, int] = {}
    date_of_row = np.array([numbers.setdefault(stamp.date, len(numbers)) for stamp in stamps])
    dates = list(numbers)
    stated = _format_order(time_format)
    orders = [stated] if stated else max(map(date_orders, dates), key=lambda orders: orders != ["ymd"])
    readings: dict[str, Array] = {}
    furthest = 0
    for order in orders:
        days = [day_number(text, order) for text in dates]
        if None in days:
            furthest = max(furthest, days.index(None))
            continue
        times = (np.array(days)[date_of_row] - days[0]) * float(DAY) + clocks
        if start is None:
            readings[order] = times - times.min()
        elif not start.date:
            readings[order] = times - _nearest_start(start_clock, times, DAY)
        elif (start_day := day_number(start.date, order)) is not None:
            readings[order] = times - ((start_day - (days[0] or 0)) * DAY + start_clock)
        else:
            furthest = len(dates)
    if start is not None and not readings and furthest == len(dates):
        raise InputError(f'the date of start, "{start.date}", is not written as the file\'s are. Write it year first.')
    if not readings:
        raise _unreadable(column, int(np.argmax(date_of_row == furthest)), time_format)
    if "ymd" in readings and len(dates) < len(stamps):
        readings = _without_leaps_of_years(readings)
    times, *others = readings.values()
    if any(not np.array_equal(times, other) for other in others):
        raise _ambiguous(column, stamps[0].date, list(readings))
    return times


def _without_leaps_of_years(readings: dict[str, Array]) -> dict[str, Array]:
    """Leave out the readings in which a log pauses for a year, where years have two digits and may stand first."""
    unbroken = {order: times for order, times in readings.items() if np.diff(np.sort(np.r_[0, times])).max() < _YEAR}
    return unbroken or readings


def _ambiguous(column: StampColumn, first_date: str, orders: list[str]) -> InputError:
    """Return the error that asks for the order of day and month, with a format for each order that fits."""
    mark = re.findall(r"\D", first_date)[0]
    year = "Y" if re.search(r"\d{4}", first_date) else "y"
    formats = [mark.join(f"%{letter}" for letter in order).replace("y", year) for order in orders]
    choices = [f'"{text}" ({_ORDER_NAMES[order]})' for text, order in zip(formats, orders, strict=True)]
    return InputError(
        f"{column.at(0)} does not show which number is the day and which the month, and the times depend on it. "
        f"Add time_format = {' or '.join(choices)}."
    )


def _refuse_doubtful_clocks(column: StampColumn, stamps: list[Stamp]) -> None:
    """Refuse elapsed times whose fields may be in either of two units. Times of day such as 12:30 are not refused."""
    doubtful = [row for row, stamp in enumerate(stamps) if stamp.is_doubtful]
    if not doubtful:
        return
    row = doubtful[-1]
    if column.cells[row].count(":") > 1:
        choices = '"%d:%H:%M:%S" or "%H:%M:%S:%f"'
    else:
        clocks = [stamp.clock or 0 for stamp in stamps]
        starts_near_zero = min(clocks) < HOUR and max(clocks) < DAY - HOUR  # and not because it passes midnight
        if len(doubtful) == len(stamps) and max(clocks) <= DAY and clocks[0] > 0 and not starts_near_zero:
            return
        choices = '"%H:%M" or "%M:%S"'
    raise InputError(f"{column.at(row)} does not show the units of its fields. Add time_format = {choices}.")


def _clock_period(first: str, is_hours: bool) -> float:
    """Return the seconds after which a clock starts again: an hour if it shows only minutes and seconds, or a day."""
    return HOUR if re.fullmatch(r"\d+:\d+(?:[.,]\d+)?", first) and not is_hours else DAY


def _across_midnight(column: StampColumn, clocks: Array, period: float, in_order: bool) -> Array:
    """Return clock times without dates so that they run on where the clock starts again, after `period` seconds."""
    if clocks.max() > period:  # they are elapsed times
        return clocks
    steps = np.diff(clocks)
    direction = -1 if np.count_nonzero(steps < 0) > max(int(np.count_nonzero(steps > 0)), 1) else 1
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
    row = int(np.argmax(direction * steps < 0)) if not len(backward) else int(backward[0])
    raise InputError(
        f'{column.at(row + 1)} follows "{column.cells[row]}", and without dates the time between them is not known. '
        "Give the times with their dates, and with AM and PM or in 24 hours."
    )


def _nearest_start(clock: float, times: Array, period: float) -> float:
    """Return a start that has no date: on the first row's day, or on the day after or before if that is nearer."""
    candidates = clock + period * (np.floor(times.min() / period) + np.array([0, 1, -1]))
    distances = np.maximum(times.min() - candidates, candidates - times.max()).clip(min=0)
    return float(candidates[distances.argmin()])


def _check_order(column: StampColumn, times: Array, clocks: Array, has_zone: bool, notes: list[str]) -> None:
    """Look for the signs of a clock that was changed during the log, or that counts 12 hours without AM and PM."""
    steps = np.diff(times)
    if not steps.any():
        return
    direction = np.sign(np.median(steps[steps != 0])) or 1
    steps = direction * steps
    usual = float(np.median(steps[steps > 0]))
    jumps = steps - usual
    tolerance = min(usual / 2, 60) + 1

    def is_jump(seconds: float) -> Array:
        return np.abs(jumps - seconds) <= tolerance

    at_night = clocks[1:] % DAY <= 4 * HOUR
    for row in np.flatnonzero(is_jump(-12 * HOUR) & (steps < 0) & (clocks.max() < 13 * HOUR))[:1]:
        raise InputError(
            f'{column.at(row + 1)} follows "{column.cells[row]}", so the clock seems to count 12 hours. '
            "Give the times with AM and PM, or in 24 hours."
        )
    cure = "Export the log in UTC, in standard time, or with each row's offset such as +01:00."
    if not has_zone:
        for row in np.flatnonzero(is_jump(-HOUR) & (steps < 0) & at_night)[:1]:
            raise InputError(
                f'{column.at(row + 1)} follows "{column.cells[row]}", as when daylight saving time ends. {cure}'
            )
        for row in np.flatnonzero(is_jump(HOUR) & at_night & (np.sum(np.abs(jumps) > tolerance) == 1))[:1]:
            notes.append(
                f'{column.at(row + 1)} follows "{column.cells[row]}". If daylight saving time began there, the later '
                f"times are wrong by an hour. {cure}"
            )
    for row in np.flatnonzero(steps < 0)[:1]:
        notes.append(
            f'{column.at(row + 1)} follows "{column.cells[row]}". The rows were sorted by time, which is wrong if '
            "the logger's clock was set back."
        )
