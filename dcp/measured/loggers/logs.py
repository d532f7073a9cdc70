"""Reading a table of times and values without coordinates: one curve, or a data logger's column for each sensor."""

from collections import Counter
from pathlib import Path

import numpy as np

from dcp.errors import InputError, located
from dcp.measured.curves import Curves, curve_of
from dcp.measured.limits import check_logged_sensors
from dcp.measured.loggers.channels import channels_in_order, find_channels
from dcp.measured.measurements import is_table
from dcp.measured.tables.csv_cache import parsed
from dcp.measured.tables.csv_header import case_notes
from dcp.measured.tables.csv_table import Request, Table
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
    """Return the curve in `column`, or else one for each of `count` points. This does not communicate.

    The points' columns are those with their `names`, or else all the columns of readings in their order. Return None
    if the file is no log of curves, because it has coordinates.
    """
    if not is_table(path):
        return None
    wanted = tuple(names) if names is not None and column is None else ()
    with located(str(path)):
        return parsed(path, Request(dimension, True, column, options, wanted), _curves, column, count, wanted)


def check_times(curves: Curves, path: Path, options: FileOptions, end: float) -> None:
    """Refuse dates that were read as plain numbers, and warn of readings that miss the time from 0 to `end`."""
    first = min(curve.times[0] for curve in curves.curves)
    for time_format, (meaning, lowest, highest) in _DATES_AS_NUMBERS.items():
        if max(lowest, end) < first < highest and options.start is None:
            raise InputError(
                f"{path}: its times start at {first:.12g}, after the problem's end, and seem to be dates written as "
                f'{meaning}. If so, add time_format = "{time_format}". Or else give the time of t = 0 as start.'
            )
    curves.warn_of_misfit(path.name, end)


def _curves(table: Table, column: str | None, count: int, names: tuple[str, ...]) -> Curves | None:
    """Return what `read_curves` does. `names` is empty if the points have none."""
    if table.time is None or table.axes:
        return None
    if column is None:
        check_logged_sensors(count)
    if column is not None:
        chosen = [table.named(column)]
    elif names:
        chosen = _by_name(table, names)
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


def _by_name(table: Table, names: tuple[str, ...]) -> list[int]:
    """Return the column of each point's name, and note the columns of readings that are left over."""
    name, repeats = Counter(names).most_common(1)[0]
    if repeats > 1:
        raise InputError(f'its columns are matched by name, but two points are named "{name}". Rename one.')
    with located("each point's name needs a column"):
        chosen = list(map(table.named, names))
    channels = find_channels(table)
    unused = sorted(set(channels.live).difference(chosen, channels.counting))
    if unused:
        titles = ", ".join(table.titles[i] for i in unused)
        table.notes.append(f"no point has the name of these columns, so they are left out: {titles:.300}.")
    return chosen
