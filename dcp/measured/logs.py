"""Reading a CSV file of times and values without coordinates: one curve, or a data logger's column for each sensor."""

from pathlib import Path

import numpy as np

from dcp.errors import InputError, located, warn
from dcp.measured.csv_header import is_date, is_number
from dcp.measured.csv_table import Table
from dcp.measured.curves import Curves, curve_of
from dcp.measured.measurements import MAX_CSV_BYTES, is_table
from dcp.problem.text import read_text


def read_curves(
    path: Path, column: str | None, dimension: int, count: int = 1, names: list[str] | None = None
) -> Curves | None:
    """Return the curve in `column`, or else one for each of `count` points. This does not communicate.

    The points' columns are those of their `names`, or else all in their order. A file with coordinates gives None.
    """
    if not is_table(path):
        return None
    with located(str(path)):
        table = Table(read_text(path, MAX_CSV_BYTES), dimension, timed=True, reading=column)
        if table.time is None or table.axes:
            return None
        if column is not None:
            chosen = [table.named(column)]
        else:
            chosen = _in_order(table, count) if names is None else _by_name(table, names, path)
        lines, numbers = table.numbers({table.time, *chosen}, with_gaps=set(chosen))
        times, rows = numbers[table.time], np.array(lines)
        curves = [curve_of(f'the column "{table.titles[i]}"', times, numbers[i], rows) for i in chosen]
        return Curves(curves, table.time_unit)


def _channels(table: Table) -> list[int]:
    """Return the columns that may hold readings. The others number the rows, or hold dates or remarks."""
    columns = {i: text.strip().split("\n") for i, text in table.texts(table.others)[1].items()}
    numeric = [i for i, cells in columns.items() if cells == [""] or any(map(is_number, cells))]
    found = [i for i in numeric if not all(map(is_date, columns[i][:3]))]
    return [i for i in found if i not in table.labels] or found


def _in_order(table: Table, count: int) -> list[int]:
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


def _by_name(table: Table, names: list[str], path: Path) -> list[int]:
    if twice := [name for i, name in enumerate(names) if name in names[:i]]:
        raise InputError(f'its columns are matched by name, but two points are named "{twice[0]}". Rename one.')
    with located("each point's name needs a column"):
        chosen = list(map(table.named, names))
    if unused := [table.titles[i] for i in _channels(table) if i not in chosen]:
        warn(f"no point has the name of these columns of {path.name}, so they are left out: {', '.join(unused):.300}.")
    return chosen
