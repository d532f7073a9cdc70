"""Reading one column of values at points from a CSV file."""

from dataclasses import dataclass

import numpy as np

from dcp.errors import InputError
from dcp.measured.tables.csv_table import Table
from dcp.parallel import Array

_CONTROL_COLUMNS = ["control", "active_set"]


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


def parse_samples(table: Table, name: str | None, dimension: int) -> Samples:
    """Return the points and the column `name`, or else the only column that is neither a coordinate nor a label."""
    if not table.axes:
        raise InputError(f"it has no coordinates. Its {table.listing()}")
    if table.time is not None and len(times := set(table.texts([table.time])[1][table.time].split("\n"))) > 1:
        title = table.titles[table.time]
        raise InputError(
            f'it has coordinates, and {len(times)} times in column "{title}", but a field from a file cannot change '
            "with time. Keep one time, or give the file as the points of an observation. "
            f'If "{title}" is no time, rename it.'
        )
    is_control = [table.titles[i] for i in table.others] == _CONTROL_COLUMNS
    # The values are in a column that is no label or, failing that, in a label or in a coordinate that the mesh lacks.
    spare = [i for i in table.others if i not in table.labels] or table.others or table.axes[dimension:]
    chosen = table.only(spare[:1] if is_control else spare) if name is None else table.named(name)
    axes = table.axes[:dimension] + [i for i in table.axes[dimension:] if i != chosen]
    lines, columns = table.numbers({*axes, chosen}, readings=[] if is_control else [chosen])
    kept = rows_with_readings(columns[chosen], table.titles[chosen])
    points = np.column_stack([columns[i] for i in axes])
    return Samples(points[kept], columns[chosen][kept], np.array(lines)[kept], is_control, table.unit)


def rows_with_readings(values: Array, title: str) -> Array:
    """Return the rows whose value is not NaN, and refuse a column that has none."""
    rows = np.flatnonzero(~np.isnan(values))
    if not len(rows):
        raise InputError(
            f'the column "{title}" holds only codes for a missing reading. If they are readings, add missing = [].'
        )
    return rows
