"""Reading a CSV file of times and values without coordinates: one curve, or a data logger's column for each sensor."""

from pathlib import Path

import numpy as np

from dcp.errors import InputError, located, warn
from dcp.measured.csv_cache import parsed
from dcp.measured.csv_header import is_date, is_number
from dcp.measured.csv_table import Table
from dcp.measured.curves import Curves, curve_of
from dcp.measured.measurements import is_table


def read_curves(
    path: Path, column: str | None, dimension: int, count: int = 1, names: list[str] | None = None
) -> Curves | None:
    """Return the curve in `column`, or else one for each of `count` points. This does not communicate.

    The points' columns are those with their `names`, or else all the columns of readings in their order. Return None
    if the file is no log of curves, because it has coordinates or has no times.
    """
    if not is_table(path):
        return None
    with located(str(path)):
        curves, unused = parsed(path, _curves, column, dimension, count, None if names is None else tuple(names))
    if unused:
        warn(f"no point has the name of these columns of {path.name}, so they are left out: {', '.join(unused):.300}.")
    return curves


def _curves(
    text: str, column: str | None, dimension: int, count: int, names: tuple[str, ...] | None
) -> tuple[Curves | None, list[str]]:
    """Return what `read_curves` does, and the titles of the columns of readings that none of the `names` matches."""
    table = Table(text, dimension, timed=True, reading=column)
    if table.time is None or table.axes:
        return None, []
    unused = []
    if column is not None:
        chosen = [table.named(column)]
    elif names is None:
        chosen = _in_order(table, count)
    else:
        chosen = _by_name(table, names)
        unused = [table.titles[i] for i in _channels(table) if i not in chosen]
    lines, numbers = table.numbers({table.time, *chosen}, with_gaps=set(chosen))
    times, rows = numbers[table.time], np.array(lines)
    curves = [curve_of(f'the column "{table.titles[i]}"', times, numbers[i], rows) for i in chosen]
    return Curves(curves, table.time_unit), unused


def _channels(table: Table) -> list[int]:
    """Return the columns that may hold readings. The others number the rows, or hold dates or remarks."""
    columns = {i: text.strip().split("\n") for i, text in table.texts(table.others)[1].items()}
    numeric = [i for i, cells in columns.items() if cells == [""] or any(map(is_number, cells))]
    found = [i for i in numeric if not all(map(is_date, columns[i][:3]))]
    return [i for i in found if i not in table.labels] or found


def _in_order(table: Table, count: int) -> list[int]:
    """Return all the columns of readings, of which there must be `count`."""
    channels = _channels(table)
    if count == 1:
        return [table.only(channels)]
    if len(channels) != count:
        shared = f' To give all the same curve, name it: column = "{table.titles[channels[0]]}".' if channels else ""
        raise InputError(
            f"expected a column of readings for each of the {count} points, not {len(channels)}. "
            f"Its {table.listing()}{shared}"
        )
    return channels


def _by_name(table: Table, names: tuple[str, ...]) -> list[int]:
    """Return the column of each point's name."""
    if twice := [name for i, name in enumerate(names) if name in names[:i]]:
        raise InputError(f'its columns are matched by name, but two points are named "{twice[0]}". Rename one.')
    with located("each point's name needs a column"):
        return list(map(table.named, names))
