"""Turning a column of dates and clock times into seconds from the start.

One stamp is often ambiguous, and the whole column seldom is. So every reading of the column is tried, and the user is
asked only if two readings give different times.
"""

import re
from datetime import date, datetime

import numpy as np

from dcp.errors import InputError
from dcp.measured.loggers.clocks import check_order, clock_period, nearest_start, refuse_doubtful_clocks, unwrap_clocks
from dcp.measured.loggers.stamps import (
    DAY,
    HOUR,
    Stamp,
    StampColumn,
    date_orders,
    day_number,
    split_stamp,
    zone_in_title,
)
from dcp.parallel import Array
from dcp.problem.file_options import FileOptions

_YEAR = 360 * DAY
"""A gap this long shows that a day of the month was taken for a year of two digits."""
_DIGITS = 9
"""Times are rounded to nanoseconds, which removes the round-off of subtracting the start."""
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_FIELD_OF_DIRECTIVE = {"d": "d", "j": "d", "H": "H", "I": "H", "M": "M"}
"""Whether a directive of `datetime.strptime` counts days, hours or minutes."""
_EPOCHS = {"unix": (date(1970, 1, 1), 1), "spreadsheet": (date(1899, 12, 30), DAY)}
"""For dates that are written as numbers: the day of the number 0, and the seconds in the number 1."""


def counts_from_epoch(options: FileOptions) -> bool:
    """Tell whether the user has said that the numbers in the time's column are dates."""
    return options.time_format in _EPOCHS


def times_of_numbers(numbers: Array, title: str, options: FileOptions) -> Array:
    """Return the problem's times for a column of numbers.

    Args:
        numbers: The column's values.
        title: Its title, for messages.
        options: Its `start` is subtracted. If its `time_format` says that the numbers are dates, the times are seconds
            from `start`, or else from the earliest row.
    """
    if options.time_format not in _EPOCHS:
        if isinstance(options.start, str):
            raise InputError(
                f'start is "{options.start}", but column "{title}" holds plain numbers. Give start as a number. '
                'If the numbers are dates, add time_format = "unix" or "spreadsheet".'
            )
        return numbers - (options.start or 0)
    epoch, unit = _EPOCHS[options.time_format]
    if isinstance(options.start, str):
        origin = _seconds_since(epoch, options.start, in_utc=options.time_format == "unix") / unit
    else:
        origin = numbers.min() if options.start is None else options.start
    # A spreadsheet keeps milliseconds, and a double holds the seconds since 1970 to better than a microsecond.
    digits = 3 if unit == DAY else 6
    return np.round((numbers - origin) * unit, digits)


def _seconds_since(epoch: date, start: str, in_utc: bool) -> float:
    """Return the seconds from the beginning of a day to the user's `start`. Its zone counts only if `in_utc`."""
    stamp = _start_stamp(start, time_format=None)
    day = day_number(stamp.date, "ymd")
    if day is None or isinstance(stamp.zone, str):
        raise InputError(f'start is "{start}". Write it as in "2025-03-04 12:00:00".')
    seconds = (day - epoch.toordinal()) * DAY + (stamp.clock or 0)
    if in_utc and stamp.zone:
        seconds -= stamp.zone
    return seconds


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
    stamps = _split_stamps(column, options.time_format, first_field)
    start = None if options.start is None else _start_stamp(options.start, options.time_format, first_field)
    clocks = np.array([stamp.clock or 0.0 for stamp in stamps]) + fractions
    offsets, start_offset = _zone_offsets(column, stamps, start)
    start_clock = 0.0
    if start is not None:
        start_clock = (start.clock or 0.0) - start_offset
    if stamps[0].date:
        times = _times_with_dates(column, stamps, clocks - offsets, start, start_clock, options.time_format)
        if in_order:
            check_order(column, times, clocks, has_zone=stamps[0].zone is not None, notes=notes)
    else:
        refuse_doubtful_clocks(column, stamps)
        period = clock_period(column.cells[0], is_hours=first_field == "H" or stamps[0].is_doubtful)
        times = unwrap_clocks(column, clocks, period, in_order) - offsets
        if start is None:
            times -= times.min()
        else:
            times -= nearest_start(start_clock, times, period)
    return np.round(times, _DIGITS)


def _first_field(title: str, time_format: str | None) -> str | None:
    """Return what a time without a date starts with, "d", "H" or "M", if the format or the title says so."""
    if time_format is not None:
        found = re.match(r"%([djHIM]):", time_format)
        return _FIELD_OF_DIRECTIVE[found[1]] if found else None
    found = re.search(r"\b(?:(?P<d>d+:h)|(?P<H>h+:m)|(?P<M>m+(?:in)?:s))", title, re.IGNORECASE)
    return found.lastgroup if found else None


def _by_format(text: str, time_format: str) -> Stamp | None:
    """Return the parts of a stamp that fits a format exactly, and else None."""
    try:
        moment = datetime.strptime(text, time_format)
    except (ValueError, re.error):
        return None
    day = moment.date().isoformat() if re.search("%[djxc]", time_format) else ""
    clock = moment.hour * HOUR + moment.minute * 60 + moment.second + moment.microsecond / 1e6
    offset = moment.utcoffset()
    zone = None if offset is None else offset.total_seconds()
    return Stamp(day, clock, zone)


def _format_order(time_format: str | None) -> str | None:
    """Return the order of day, month and year in a format, such as "dmy", if it has all three as numbers."""
    order = "".join(re.findall("%([dmyY])", time_format or "")).lower()
    return order if sorted(order) == ["d", "m", "y"] else None


def _split_stamps(column: StampColumn, time_format: str | None, first_field: str | None) -> list[Stamp]:
    """Return the parts of each stamp. Either all of them have a date, or none has.

    A format need not fit every row, as loggers leave out a fraction that is 0 and spreadsheets the time at midnight.
    It then still settles the order of the fields.

    Args:
        column: The stamps.
        time_format: The user's format, if any.
        first_field: What a time without a date starts with, from `_first_field`.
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
        stamp = None
        if time_format and is_exact:
            stamp = _by_format(cell, time_format)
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
    """Return the error for a row whose stamp is no date or time, or does not fit the user's format."""
    if time_format is not None:
        return InputError(f'{column.at(row)} does not fit time_format = "{time_format}". Mend one of the two.')
    return InputError(
        f"{column.at(row)} cannot be read as a date or a time. Mend it, or say how the times are written, as in "
        'time_format = "%d/%m/%Y %H:%M:%S".'
    )


def _start_stamp(text: str, time_format: str | None, first_field: str | None = None) -> Stamp:
    """Return the parts of `start`, which is written as the file's stamps are, or as ISO 8601 has it."""
    stamp = None
    if time_format and first_field != "d":
        stamp = _by_format(text, time_format)
    if stamp is None:
        stamp = split_stamp(text.strip(), first_field)
    if stamp is None or (stamp.date and not any(day_number(stamp.date, order) for order in _ORDER_NAMES)):
        raise InputError(f'start is "{text:.60}", which is no date or time. Write it as in "2025-03-04 12:00:00".')
    return stamp


def _zone_offsets(column: StampColumn, stamps: list[Stamp], start: Stamp | None) -> tuple[Array, float]:
    """Return how many seconds each row's zone is ahead of the first row's, and how many the start's zone is."""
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


def _times_with_dates(
    column: StampColumn,
    stamps: list[Stamp],
    clocks: Array,
    start: Stamp | None,
    start_clock: float,
    time_format: str | None,
) -> Array:
    """Return the seconds from the start of stamps that have dates.

    Every possible order of day, month and year is tried, and all orders that fit must give the same times.

    Args:
        column: The stamps as they are written.
        stamps: Their parts.
        clocks: Each row's seconds since midnight, in the first row's zone.
        start: The parts of the user's `start`. Without one the earliest row is the start.
        start_clock: The start's seconds since midnight, in the first row's zone.
        time_format: The user's format, if any.
    """
    numbers: dict[str, int] = {}
    date_of_row = np.array([numbers.setdefault(stamp.date, len(numbers)) for stamp in stamps])
    dates = list(numbers)
    times_by_order: dict[str, Array] = {}
    most_dates_read = 0  # by any order that fails. The date after these is the one to blame.
    for order in _possible_orders(dates, time_format):
        days = [day_number(text, order) for text in dates]
        if None in days:
            most_dates_read = max(most_dates_read, days.index(None))
            continue
        first_day = days[0] or 0
        times = (np.array(days)[date_of_row] - first_day) * float(DAY) + clocks
        if start is None:
            origin = times.min()
        elif not start.date:
            origin = nearest_start(start_clock, times, DAY)
        else:
            start_day = day_number(start.date, order)
            if start_day is None:
                most_dates_read = len(dates)
                continue
            origin = (start_day - first_day) * DAY + start_clock
        times_by_order[order] = times - origin

    if not times_by_order:
        if start is not None and most_dates_read == len(dates):
            raise InputError(
                f'the date of start, "{start.date}", is not written as the file\'s are. Write it year first.'
            )
        raise _unreadable(column, int(np.argmax(date_of_row == most_dates_read)), time_format)
    if "ymd" in times_by_order and len(dates) < len(stamps):
        times_by_order = _without_leaps_of_years(times_by_order)
    times, *others = times_by_order.values()
    if any(not np.array_equal(times, other) for other in others):
        raise _ambiguous(column, stamps[0].date, list(times_by_order))
    return times


def _possible_orders(dates: list[str], time_format: str | None) -> list[str]:
    """Return the orders of day, month and year to try: the format's, or else those of the first date in doubt."""
    stated = _format_order(time_format)
    if stated:
        return [stated]
    for text in dates:
        orders = date_orders(text)
        if orders != ["ymd"]:
            return orders
    return ["ymd"]


def _without_leaps_of_years(times_by_order: dict[str, Array]) -> dict[str, Array]:
    """Leave out the orders of a date's fields under which a log pauses for a year, unless it does under all.

    This settles the order where years have two digits, and so may stand first.
    """
    unbroken = {}
    for order, times in times_by_order.items():
        longest_pause = np.diff(np.sort(np.r_[0, times])).max()
        if longest_pause < _YEAR:
            unbroken[order] = times
    return unbroken or times_by_order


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
