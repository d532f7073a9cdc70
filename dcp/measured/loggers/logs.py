"""Reading a table of times and values without coordinates: one curve, or a data logger's column for each sensor."""

from collections import Counter
from pathlib import Path

import numpy as np

from dcp.errors import InputError, errors_located_at
from dcp.measured.curves import Curves, curve_of
from dcp.measured.limits import check_logged_sensors
from dcp.measured.loggers.channels import channels_in_order, find_channels
from dcp.measured.measurements import is_table
from dcp.measured.tables.csv_cache import parse_table_file
from dcp.measured.tables.csv_header import case_notes
from dcp.measured.tables.csv_layout import TableRequest
from dcp.measured.tables.csv_table import DataTable
from dcp.parallel import Array
from dcp.problem.file_options import NO_OPTIONS, FileOptions

_DATES_AS_NUMBERS = {
    "spreadsheet": ("a spreadsheet's numbers of days", 32_874, 73_051),
    "unix": ("seconds since 1970", 631_152_000, 4_102_444_800),
}
"""For each `time_format` of dates that are numbers: what they are, and their values in 1990 and in 2100."""


def read_curves(
    path: Path,
    column: str | None,
    dimension: int,
    count: int = 1,
    names: list[str] | None = None,
    options: FileOptions = NO_OPTIONS,
) -> Curves | None:
    """Return the curves of a table of times without coordinates. This does not communicate.

    Args:
        path: The file.
        column: The title of the one curve to read. With None, a curve is read for each point.
        dimension: The mesh's dimension.
        count: The number of points.
        names: The points' names, each of which must have a column. Without names, the columns of readings are matched
            with the points in order.
        options: The keys that stand beside `file`.

    Returns:
        The curves, or None if the file is no log of curves, because it has coordinates or is no table.
    """
    if not is_table(path):
        return None
    wanted: tuple[str, ...] = ()
    if names is not None and column is None:
        wanted = tuple(names)
    request = TableRequest(dimension, timed=True, reading=column, options=options, names=wanted)
    with errors_located_at(str(path)):
        return parse_table_file(path, request, _parse_curves, column, count, wanted)


def check_times(curves: Curves, path: Path, options: FileOptions, end: float) -> None:
    """Refuse dates that were read as plain numbers, and warn of readings that miss a part of the problem's time.

    Args:
        curves: What was read from a file.
        path: That file.
        options: The keys that it was read with. With `start`, no times are taken for dates.
        end: The problem's end time.
    """
    first = min(curve.times[0] for curve in curves.curves)
    for time_format, (meaning, lowest, highest) in _DATES_AS_NUMBERS.items():
        if max(lowest, end) < first < highest and options.start is None:
            raise InputError(
                f"{path}: its times start at {first:.12g}, after the problem's end, and seem to be dates written as "
                f'{meaning}. If so, add time_format = "{time_format}". Or else give the time of t = 0 as start.'
            )
    curves.warn_of_time_mismatch(path.name, end)


def _parse_curves(table: DataTable, column: str | None, count: int, names: tuple[str, ...]) -> Curves | None:
    """Return the curves in a table. The arguments are those of `read_curves`, with no `names` as an empty tuple."""
    if table.time is None or table.axes:
        return None
    if column is None:
        check_logged_sensors(count)
    if column is not None:
        chosen = [table.column_named(column)]
    elif names:
        chosen = _columns_by_name(table, names)
    else:
        chosen = channels_in_order(table, count)
        table.notes += case_notes([table.titles[i] for i in chosen])
    lines, numbers = table.numbers({table.time, *chosen}, readings=set(chosen))
    rows = np.array(lines)
    if table.has_dates:
        present = ~np.isnan(numbers[chosen[0]])
        _refuse_lost_seconds(numbers[table.time][present], rows[present])
    curves = [curve_of(f'the column "{table.titles[i]}"', numbers[table.time], numbers[i], rows) for i in chosen]
    return Curves(curves, table.time_unit, table.first_moment)


def _refuse_lost_seconds(times: Array, lines: Array) -> None:
    """Refuse readings that mostly share their times, as they do once a spreadsheet has cut off the seconds."""
    repeated = np.flatnonzero(np.diff(times) == 0)
    if len(repeated) > len(times) / 2:
        raise InputError(
            f"lines {lines[repeated[0]]} and {lines[repeated[0] + 1]} have the same time, and most rows share theirs. "
            "A spreadsheet may have cut off the seconds or their fractions. Use the logger's own file, or an .xlsx."
        )


def _columns_by_name(table: DataTable, names: tuple[str, ...]) -> list[int]:
    """Return the column of each point's name, and note the columns of readings that are left over."""
    name, repeats = Counter(names).most_common(1)[0]
    if repeats > 1:
        raise InputError(f'its columns are matched by name, but two points are named "{name}". Rename one.')
    with errors_located_at("each point's name needs a column"):
        chosen = list(map(table.column_named, names))
    channels = find_channels(table)
    unused = sorted(set(channels.live).difference(chosen, channels.counting))
    if unused:
        titles = ", ".join(table.titles[i] for i in unused)
        table.notes.append(f"no point has the name of these columns, so they are left out: {titles:.300}.")
    return chosen
