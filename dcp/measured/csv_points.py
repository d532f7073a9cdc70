"""Reading one column of values at points from a CSV file."""

from dataclasses import dataclass

import numpy as np

from dcp.errors import InputError
from dcp.measured.tables.csv_table import DataTable
from dcp.parallel import Array

_CONTROL_COLUMNS = ["control", "active_set"]
"""The titles beside the coordinates in a result's control.csv."""


@dataclass(frozen=True)
class Samples:
    """The rows of a CSV file: a point, a value and a line number for each."""

    points: Array
    """With the mesh's coordinates, and then any further ones that the file has."""
    values: Array
    lines: Array
    is_control: bool
    """Whether the file is a result's control.csv, in which a discontinuous control has several values at a point."""
    unit: str
    """The unit of the coordinates, if the file states one."""


def parse_samples(table: DataTable, name: str | None, dimension: int) -> Samples:
    """Return the points of a table and one column's values, without the rows whose reading is missing.

    Args:
        table: A table with coordinates. If it has a column of times, that must hold a single time.
        name: The column to read. None stands for the only one that is neither a coordinate nor a label.
        dimension: The mesh's dimension.
    """
    if not table.axes:
        raise InputError(f"it has no coordinates. Its {table.listing()}")
    _refuse_several_times(table)
    is_control = [table.titles[i] for i in table.others] == _CONTROL_COLUMNS
    if name is not None:
        chosen = table.column_named(name)
    elif is_control:
        chosen = table.others[0]
    else:
        chosen = table.only_column(_value_columns(table, dimension))
    axes = table.axes_without(chosen)
    readings = [] if is_control else [chosen]  # a control has no codes for a missing reading
    lines, columns = table.numbers({*axes, chosen}, readings)
    kept = rows_with_readings(columns[chosen], table.titles[chosen])
    points = np.column_stack([columns[i] for i in axes])
    return Samples(points[kept], columns[chosen][kept], np.array(lines)[kept], is_control, table.unit)


def _value_columns(table: DataTable, dimension: int) -> list[int]:
    """Return the columns that may hold the values: those that are no labels, or else labels, or else spare axes."""
    unlabelled = [i for i in table.others if i not in table.labels]
    if unlabelled:
        return unlabelled
    if table.others:
        return table.others
    return table.axes[dimension:]


def _refuse_several_times(table: DataTable) -> None:
    """Refuse a table of a field whose rows are of more than one time."""
    if table.time is None:
        return
    _, texts = table.texts([table.time])
    times = set(texts[table.time].split("\n"))
    if len(times) > 1:
        title = table.titles[table.time]
        raise InputError(
            f'it has coordinates, and {len(times)} times in column "{title}", but a field from a file cannot change '
            "with time. Keep one time, or give the file as the points of an observation. "
            f'If "{title}" is no time, rename it.'
        )


def rows_with_readings(values: Array, title: str) -> Array:
    """Return the rows whose value is not NaN, and refuse a column that has none."""
    rows = np.flatnonzero(~np.isnan(values))
    if not len(rows):
        raise InputError(
            f'the column "{title}" holds only codes for a missing reading. If they are readings, add missing = [].'
        )
    return rows
