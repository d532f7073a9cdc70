"""Data from a file: scattered points in CSV, or a field in VTU."""

from pathlib import Path
from typing import Protocol

import numpy as np

from dcp.errors import InputError, errors_located_at, warn
from dcp.measured.clouds import distinct_points, drop_extra_axes, site_means
from dcp.measured.csv_points import Samples, parse_samples
from dcp.measured.scattered import Scattered
from dcp.measured.tables.csv_cache import parse_table_file
from dcp.measured.tables.csv_layout import TableRequest
from dcp.measured.tables.csv_table import DataTable
from dcp.parallel import Array
from dcp.problem.file_options import NO_OPTIONS, FileOptions

_VTK_SUFFIXES = (".vtu", ".pvtu")
_UNREAD_SUFFIXES = (".xls", ".ods", ".vtk", ".vti", ".vtp", ".vtr", ".vts", ".pvd", ".xdmf", ".msh")
_LARGE_JUMP = 0.1
"""A jump between cells gets a warning if it is above this share of the values' range."""
_JUMP_ROUND_OFF = 1e-8
"""A jump below this share of the largest value is round-off, even in a field that is otherwise constant."""
_SAME_VALUE = 1e-9
"""Two rows give a point the same value if they differ by less than this share of it."""
_ZERO_VALUE = 1e-14
"""A difference below this share of the largest value is round-off, even between values near zero."""


class Measurements(Protocol):
    """Measured data that can be evaluated anywhere: `Scattered` points, or a `VtkField`."""

    by_cell: bool
    """The values belong to cells, and jump between them."""
    sides: Array
    """The lengths of the sides of the points' bounding box."""
    unit: str
    """The unit of the coordinates, if the file states one."""

    def at(self, points: Array) -> tuple[Array, Array]:
        """Return the values at these rows of coordinates, and how far each point is from the data.

        The distance is 0 for a point that the data cover. Any other point gets the value of the nearest datum.
        """


def is_table(path: Path) -> bool:
    """Tell whether a file is read as a table: CSV or other text, or a workbook."""
    return path.suffix.lower() not in _VTK_SUFFIXES + _UNREAD_SUFFIXES


def read_measurements(
    path: Path, name: str | None, dimension: int, timed: bool = False, options: FileOptions = NO_OPTIONS
) -> Measurements:
    """Return a field from a file: values at scattered points in a table, or an array on a VTK grid.

    This does not communicate.

    Args:
        path: The file. Its suffix tells the format.
        name: The column or the array to read. None stands for the only one.
        dimension: The mesh's dimension.
        timed: Whether the problem is in time. A table may then have a column of times, but with only one time in it.
        options: The keys that stand beside `file`. A VTK file takes none.
    """
    suffix = path.suffix.lower()
    with errors_located_at(str(path)):
        if suffix in _UNREAD_SUFFIXES:
            raise InputError(f"data cannot be read from a {suffix} file. Save them as .csv, .xlsx or .vtu.")
        if suffix not in _VTK_SUFFIXES:
            request = TableRequest(dimension, timed, name, options)
            data, jump = parse_table_file(path, request, _parse_scattered, name, dimension)
        elif options.given():
            raise InputError(f"the key {options.given()[0]} is for a table, and not for a {suffix} file.")
        else:
            data, jump = _read_vtk(path, name, dimension)
    if jump:
        warn(f"the field in {path.name} jumps by up to {jump:.3g} between cells. The mean is used at each point.")
    return data


def _parse_scattered(table: DataTable, name: str | None, dimension: int) -> tuple[Measurements, float]:
    """Return the data in a table, and their `_large_jump`."""
    samples = parse_samples(table, name, dimension)
    points = drop_extra_axes(samples.points, dimension)
    rows, site = distinct_points(points)
    if not samples.is_control:
        _refuse_conflicts(samples, rows[site])
    data = Scattered(points[rows], site_means(samples.values, site), samples.unit)
    return data, _large_jump(samples.values, site)


def _read_vtk(path: Path, name: str | None, dimension: int) -> tuple[Measurements, float]:
    """Return the field in a VTK file, and its `_large_jump`."""
    from dcp.measured.vtk_field import VtkField, read_array

    try:
        grid, values, by_cell = read_array(path, name, dimension)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    points = drop_extra_axes(np.array(grid.points, dtype=float), dimension)
    jump = 0.0
    if not by_cell:  # take the mean at a jump, or round-off would choose a side, and each rank might choose another
        _, site = distinct_points(points)
        jump = _large_jump(values, site)
        values = site_means(values, site)[site]
    return VtkField(grid, values, by_cell, dimension), jump


def _refuse_conflicts(samples: Samples, first_row: Array) -> None:
    """Refuse two rows that give one point different values.

    Args:
        samples: The rows of a file.
        first_row: For each row, the first row that has its point.
    """
    values = samples.values
    tolerance = _SAME_VALUE * np.abs(values) + _ZERO_VALUE * np.abs(values).max()
    conflicts = np.flatnonzero(np.abs(values - values[first_row]) > tolerance)
    if not len(conflicts):
        return
    row = conflicts[0]
    one, other = sorted((row, first_row[row]))
    point = ", ".join(f"{x:g}" for x in samples.points[row])
    raise InputError(
        f"lines {samples.lines[one]} and {samples.lines[other]} give the point ({point}) two values, "
        f"{values[one]:.12g} and {values[other]:.12g}. Keep one, or their mean."
    )


def _large_jump(values: Array, site: Array) -> float:
    """Return the largest difference between values at one point, or 0 if taking their mean changes little.

    Args:
        values: A scalar, a vector or a matrix for each row.
        site: The site of each row, from `distinct_points`.
    """
    table = values.reshape(len(site), -1)
    highest = np.full((site.max() + 1, table.shape[1]), -np.inf)
    np.maximum.at(highest, site, table)
    jump = float(np.max(highest[site] - table))
    threshold = _LARGE_JUMP * np.ptp(table, axis=0).max() + _JUMP_ROUND_OFF * np.abs(table).max()
    return jump if jump > threshold else 0.0
