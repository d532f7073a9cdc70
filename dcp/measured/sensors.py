"""Reading sensors from a CSV file: their places, readings and names."""

import copy
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcp.errors import InputError, located, place
from dcp.measured.clouds import flattened, sites
from dcp.measured.csv_points import rows_with_readings
from dcp.measured.curves import Curves, curve_of
from dcp.measured.limits import check_logged_sensors, check_sensors
from dcp.measured.loggers.channels import is_auxiliary
from dcp.measured.loggers.stamps import is_date
from dcp.measured.tables.csv_cache import parsed
from dcp.measured.tables.csv_header import case_notes, is_number
from dcp.measured.tables.csv_table import Request, Table
from dcp.parallel import Array
from dcp.problem.file_options import NO_OPTIONS, FileOptions


class Sensors(NamedTuple):
    """The sensors of a file, with one entry for each in the file's order. Places may repeat, or lie on a line."""

    places: Array
    readings: Array | Curves | None
    """A number for each sensor, or a curve in time; None if the file gives only places."""
    names: list[str] | None


def read_sensors(
    path: Path, column: str | None, dimension: int, timed: bool = False, options: FileOptions = NO_OPTIONS
) -> Sensors:
    """Return the sensors in a CSV file. This does not communicate.

    The readings are in `column`, or else in the only further column with numbers, if there is one. The names are in a
    column with a title such as name, sensor or id, or else in the first that has a different text for every sensor.
    Each row is a sensor, unless the problem is `timed` and the file has times. Then it is one reading of a sensor.
    """
    with located(str(path)):
        request = Request(dimension, timed, column, options)
        places, readings, names = parsed(path, request, _sensors, column, dimension, timed)
    return Sensors(places.copy(), copy.copy(readings), copy.copy(names))


def _sensors(table: Table, column: str | None, dimension: int, timed: bool) -> Sensors:
    """Return the sensors in a table, as `read_sensors` describes it."""
    if not table.axes:
        raise InputError(
            f"it has no coordinates. Its {table.listing()} Give the places as points, and this as their target."
        )
    chosen = None if column is None else table.named(column)
    lines, texts = table.texts(range(len(table.titles)))
    if table.time is None:
        check_sensors(len(lines))
    cells = {i: [cell.strip() for cell in texts[i].split("\n")] for i in table.others if i != chosen}
    if table.time is not None:
        cells = {i: values for i, values in cells.items() if i in table.labels or not is_date(values[0])}
    # The remaining columns hold numbers or words. Numbers are readings, unless their title makes them a label.
    numeric = [i for i, values in cells.items() if any(map(is_number, values))]
    spare = [i for i in numeric if i not in table.labels]
    if table.time is not None:
        spare = [i for i in spare if not is_auxiliary(table.titles[i], cells[i], table.has_dates)] or spare
    if chosen is None and spare:
        chosen = table.only(spare)
    labels = sorted((i for i in table.labels if i in cells), key=lambda i: i in numeric)  # names before numbers
    words = [i for i in cells if i not in numeric]
    axes = table.axes[:dimension] + [i for i in table.axes[dimension:] if i != chosen]
    readings = [] if chosen is None else [chosen]
    lines, columns = table.numbers({i for i in (*axes, chosen, table.time) if i is not None}, readings)
    places = flattened(np.column_stack([columns[i] for i in axes]), dimension)
    if table.time is not None:
        if chosen is None:
            title = table.titles[table.time]
            raise InputError(f'it has times and no readings. If "{title}" holds those, say column = "{title}".')
        sensor, names = _grouped(places, [cells[i] for i in labels], [cells[i] for i in words])
        table.notes += case_notes(names or [])
        return _logged(sensor, names, places, columns[table.time], columns[chosen], lines, table)
    distinct = [i for i in words if len({*cells[i], ""}) > len(cells[i])]  # no text is repeated, and none is empty
    if timed and (unread := [table.titles[i] for i in spare if i != chosen]):
        _refuse_repeats(places, next((cells[i] for i in labels if i in words), None), lines, unread)
    names = next((cells[i] for i in labels + distinct), None)
    table.notes += case_notes(names or [])
    if chosen is None:
        return Sensors(places, None, names)
    kept = rows_with_readings(columns[chosen], table.titles[chosen])
    return Sensors(places[kept], columns[chosen][kept], names and [names[row] for row in kept])


def _sensor_of_rows(places: Array, names: list[str] | None) -> Array:
    """Return for each row the first one with its place and name."""
    keys = sites(places)[1]
    if names is not None:
        keys = keys * len(names) + np.unique(names, return_inverse=True)[1]
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]


def _grouped(places: Array, labels: list[list[str]], texts: list[list[str]]) -> tuple[Array, list[str] | None]:
    """Return which sensor each row of a log belongs to, as `_sensor_of_rows` does, and each row's sensor name.

    The names are in the first of the `labels` columns, except one that would leave each sensor a single reading: that
    numbers the rows or the times. Failing that, they are in one of the other `texts` that has one word for each place.
    """
    by_place = _sensor_of_rows(places, None)
    count = len(np.unique(by_place))
    for names in labels:
        sensor = _sensor_of_rows(places, names)
        if count == len(places) or len(np.unique(sensor)) < len(places):
            return sensor, names
    for names in texts:
        if len({*names, ""}) == count + 1 and np.array_equal(_sensor_of_rows(places, names), by_place):
            return by_place, names
    return by_place, None


def _logged(
    sensor: Array, names: list[str] | None, places: Array, times: Array, values: Array, lines: list[int], table: Table
) -> Sensors:
    """Return the sensors of a log that has one reading a row. Each row's `sensor` is the first row of that sensor."""
    order, numbers = np.argsort(sensor, kind="stable"), np.array(lines)
    first, starts = np.unique(sensor[order], return_index=True)
    check_logged_sensors(len(first))
    curves = []
    for row, rows in zip(first, np.split(order, starts[1:]), strict=True):
        name = f' "{names[row]}"' if names and names[row] else ""
        curves.append(curve_of(f"the sensor{name} at {place(places[row])}", times[rows], values[rows], numbers[rows]))
    return Sensors(
        places[first], Curves(curves, table.time_unit, table.first_moment), names and [names[row] for row in first]
    )


def _refuse_repeats(places: Array, names: list[str] | None, lines: list[int], unread: list[str]) -> None:
    """Refuse what seems to be a log whose times are in one of the `unread` columns, under an unknown title."""
    sensor = _sensor_of_rows(places, names)
    for row in np.flatnonzero(sensor != np.arange(len(sensor)))[:1]:
        raise InputError(
            f"lines {lines[sensor[row]]} and {lines[row]} are of one sensor, at {place(places[row])}, but no column is "
            f'titled t or time. If "{unread[0]}" is the time, add time = "{unread[0]}". '
            "Or else give each sensor a name."
        )
