"""Reading sensors from a CSV file: their places, readings and names."""

import copy
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcp.errors import InputError, errors_located_at, place
from dcp.measured.clouds import distinct_points, drop_extra_axes
from dcp.measured.csv_points import rows_with_readings
from dcp.measured.curves import Curves, curve_of
from dcp.measured.limits import check_logged_sensors, check_sensors
from dcp.measured.loggers.channels import is_auxiliary
from dcp.measured.loggers.stamps import is_date
from dcp.measured.tables.csv_cache import parse_table_file
from dcp.measured.tables.csv_header import case_notes, is_number
from dcp.measured.tables.csv_layout import TableRequest
from dcp.measured.tables.csv_table import DataTable
from dcp.parallel import Array
from dcp.problem.file_options import NO_OPTIONS, FileOptions


class MeasuredSensors(NamedTuple):
    """The sensors of a file, with one entry for each in the file's order. Places may repeat, or lie on a line."""

    places: Array
    readings: Array | Curves | None
    """A number for each sensor, or a curve in time; None if the file gives only places."""
    names: list[str] | None


def read_sensors(
    path: Path, column: str | None, dimension: int, timed: bool = False, options: FileOptions = NO_OPTIONS
) -> MeasuredSensors:
    """Return the sensors in a table with coordinates. This does not communicate.

    Each row is a sensor, unless the problem is in time and the file has times. Then a row is one reading of a sensor.
    The names are in a column with a title such as name, sensor or id, or else in the first that has a different text
    for every sensor.

    Args:
        path: A CSV file or a workbook.
        column: The title of the readings. None stands for the only further column with numbers, if there is one.
        dimension: The mesh's dimension.
        timed: Whether the problem is in time.
        options: The keys that stand beside `file`.
    """
    with errors_located_at(str(path)):
        request = TableRequest(dimension, timed, column, options)
        places, readings, names = parse_table_file(path, request, _parse_sensors, column, dimension, timed)
    return MeasuredSensors(places.copy(), copy.copy(readings), copy.copy(names))  # the originals stay in the cache


class _FurtherColumns(NamedTuple):
    """The columns of a table of sensors beside the coordinates, the time and the readings that the user named."""

    cells: dict[int, list[str]]
    """The cells of each of these columns."""
    readings: list[int]
    """The columns that may hold the readings: those with numbers, unless their title makes them a label."""
    labels: list[int]
    """The columns whose titles say that they name the rows. Those with words come before those with numbers."""
    words: list[int]
    """The columns without any number."""


def _parse_sensors(table: DataTable, column: str | None, dimension: int, timed: bool) -> MeasuredSensors:
    """Return the sensors in a table. The arguments are those of `read_sensors`."""
    if not table.axes:
        raise InputError(
            f"it has no coordinates. Its {table.listing()} Give the places as points, and this as their target."
        )
    chosen = None if column is None else table.column_named(column)
    lines, texts = table.texts(range(len(table.titles)))
    if table.time is None:
        check_sensors(len(lines))
    further = _classify_columns(table, texts, chosen)
    if chosen is None and further.readings:
        chosen = table.only_column(further.readings)

    axes = table.axes_without(chosen)
    readings = [] if chosen is None else [chosen]
    times = [] if table.time is None else [table.time]
    lines, columns = table.numbers({*axes, *readings, *times}, readings)
    places = drop_extra_axes(np.column_stack([columns[i] for i in axes]), dimension)

    if table.time is not None:
        if chosen is None:
            title = table.titles[table.time]
            raise InputError(f'it has times and no readings. If "{title}" holds those, say column = "{title}".')
        return _logged_sensors(table, further, places, columns[table.time], columns[chosen], lines)

    unread = [table.titles[i] for i in further.readings if i != chosen]
    if timed and unread:
        _refuse_repeats(places, further, lines, unread[0])
    names = _names_of_rows(further)
    table.notes += case_notes(names or [])
    if chosen is None:
        return MeasuredSensors(places, None, names)
    kept = rows_with_readings(columns[chosen], table.titles[chosen])
    return MeasuredSensors(places[kept], columns[chosen][kept], _select_names(names, kept))


def _classify_columns(table: DataTable, texts: dict[int, str], chosen: int | None) -> _FurtherColumns:
    """Tell the possible readings of a table of sensors from its labels and its words.

    Args:
        table: A table with coordinates.
        texts: All its columns, from `DataTable.texts`.
        chosen: The column of readings that the user has named, if any. It is left out.
    """
    cells = {i: [cell.strip() for cell in texts[i].split("\n")] for i in table.others if i != chosen}
    if table.time is not None:
        cells = {i: values for i, values in cells.items() if i in table.labels or not is_date(values[0])}
    numeric = [i for i, values in cells.items() if any(map(is_number, values))]
    readings = [i for i in numeric if i not in table.labels]
    if table.time is not None:
        measured = [i for i in readings if not is_auxiliary(table.titles[i], cells[i], table.has_dates)]
        if measured:
            readings = measured
    labels = sorted((i for i in table.labels if i in cells), key=lambda i: i in numeric)
    words = [i for i in cells if i not in numeric]
    return _FurtherColumns(cells, readings, labels, words)


def _names_of_rows(further: _FurtherColumns) -> list[str] | None:
    """Return the names in a table with a sensor a row: a label's cells, or else words that are all different."""
    if further.labels:
        return further.cells[further.labels[0]]
    for column in further.words:
        cells = further.cells[column]
        if "" not in cells and len(set(cells)) == len(cells):
            return cells
    return None


def _select_names(names: list[str] | None, rows: Array) -> list[str] | None:
    """Return the names of some rows, or None if the rows have no names."""
    if names is None:
        return None
    return [names[row] for row in rows]


def _sensor_of_rows(places: Array, names: list[str] | None) -> Array:
    """Return each row's sensor, as the number of the first row with that place and, if there are names, that name."""
    _, keys = distinct_points(places)
    if names is not None:
        _, name_numbers = np.unique(names, return_inverse=True)
        keys = keys * len(names) + name_numbers
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]


def _group_by_sensor(places: Array, further: _FurtherColumns) -> tuple[Array, list[str] | None]:
    """Find which sensor each row of a log belongs to.

    The names are in the first label column, except one that would leave each sensor a single reading: that numbers the
    rows or the times. Failing that, they are in a column of words that has one word for each place.

    Returns:
        Each row's sensor as `_sensor_of_rows` gives it, and each row's sensor name if there are names.
    """
    by_place = _sensor_of_rows(places, names=None)
    place_count = len(np.unique(by_place))
    for column in further.labels:
        names = further.cells[column]
        sensor = _sensor_of_rows(places, names)
        if place_count == len(places) or len(np.unique(sensor)) < len(places):
            return sensor, names
    for column in further.words:
        names = further.cells[column]
        name_count = len(set(names) - {""})
        if name_count == place_count and np.array_equal(_sensor_of_rows(places, names), by_place):
            return by_place, names
    return by_place, None


def _logged_sensors(
    table: DataTable, further: _FurtherColumns, places: Array, times: Array, values: Array, lines: list[int]
) -> MeasuredSensors:
    """Return the sensors of a log that has one reading a row, each with its curve.

    Args:
        table: The log. Warnings are added to its notes.
        further: Its columns that may hold the sensors' names.
        places: Each row's point.
        times: Each row's time.
        values: Each row's reading, or NaN.
        lines: Each row's line number.
    """
    sensor, names = _group_by_sensor(places, further)
    table.notes += case_notes(names or [])
    order = np.argsort(sensor, kind="stable")
    first_rows, starts = np.unique(sensor[order], return_index=True)
    check_logged_sensors(len(first_rows))
    line_numbers = np.array(lines)
    curves = []
    for first_row, rows in zip(first_rows, np.split(order, starts[1:]), strict=True):
        label = "the sensor"
        if names and names[first_row]:
            label += f' "{names[first_row]}"'
        label += f" at {place(places[first_row])}"
        curves.append(curve_of(label, times[rows], values[rows], line_numbers[rows]))
    readings = Curves(curves, table.time_unit, table.first_moment)
    return MeasuredSensors(places[first_rows], readings, _select_names(names, first_rows))


def _refuse_repeats(places: Array, further: _FurtherColumns, lines: list[int], unread: str) -> None:
    """Refuse a table without times in which a sensor has several rows. It seems to be a log with an unknown title.

    Args:
        places: Each row's point.
        further: The columns that may hold the sensors' names.
        lines: Each row's line number.
        unread: The title of a column of numbers that was not read, and so may be the time.
    """
    names = next((further.cells[i] for i in further.labels if i in further.words), None)
    sensor = _sensor_of_rows(places, names)
    repeats = np.flatnonzero(sensor != np.arange(len(sensor)))
    if len(repeats):
        row = repeats[0]
        raise InputError(
            f"lines {lines[sensor[row]]} and {lines[row]} are of one sensor, at {place(places[row])}, but no column is "
            f'titled t or time. If "{unread}" is the time, add time = "{unread}". '
            "Or else give each sensor a name."
        )
