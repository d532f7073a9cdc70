"""Data from a file: scattered points in CSV, or a field in VTU."""

from pathlib import Path
from typing import Protocol

import numpy as np

from dcp.errors import InputError, located, warn
from dcp.measured.clouds import flattened, means, sites
from dcp.measured.csv_points import Samples, parse_samples
from dcp.measured.scattered import Scattered
from dcp.measured.tables.csv_cache import parsed
from dcp.measured.tables.csv_table import Request, Table
from dcp.parallel import Array
from dcp.problem.file_options import NO_OPTIONS, FileOptions

_VTK = (".vtu", ".pvtu")
_UNREAD = (".xls", ".ods", ".vtk", ".vti", ".vtp", ".vtr", ".vts", ".pvd", ".xdmf", ".msh")
_LARGE_JUMP = 0.1
"""A jump between cells gets a warning if it is above this share of the values' range."""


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
    return path.suffix.lower() not in _VTK + _UNREAD


def read_measurements(
    path: Path, name: str | None, dimension: int, timed: bool = False, options: FileOptions = NO_OPTIONS
) -> Measurements:
    """Return the data in the column or array `name`, or else in the only one. This does not communicate.

    If the problem is in time, which `timed` says, a CSV file may have a column of times, but with only one time in it.
    """
    suffix = path.suffix.lower()
    with located(str(path)):
        if suffix in _UNREAD:
            raise InputError(f"data cannot be read from a {suffix} file. Save them as .csv, .xlsx or .vtu.")
        if suffix not in _VTK:
            data, jump = parsed(path, Request(dimension, timed, name, options), _scattered, name, dimension)
        elif options.given():
            raise InputError(f"the key {options.given()[0]} is for a table, and not for a {suffix} file.")
        else:
            data, jump = _read_vtk(path, name, dimension)
    if jump:
        warn(f"the field in {path.name} jumps by up to {jump:.3g} between cells. The mean is used at each point.")
    return data


def _scattered(table: Table, name: str | None, dimension: int) -> tuple[Measurements, float]:
    """Return the data in a table, and their `_large_jump`."""
    samples = parse_samples(table, name, dimension)
    points = flattened(samples.points, dimension)
    rows, site = sites(points)
    if not samples.is_control:
        _refuse_conflicts(samples, rows[site])
    return Scattered(points[rows], means(samples.values, site), samples.unit), _large_jump(samples.values, site)


def _read_vtk(path: Path, name: str | None, dimension: int) -> tuple[Measurements, float]:
    """Return the field in a VTK file, and its `_large_jump`."""
    from dcp.measured.vtk_field import VtkField, read_array

    try:
        grid, values, by_cell = read_array(path, name, dimension)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    points, jump = flattened(np.array(grid.points, dtype=float), dimension), 0.0
    if not by_cell:  # take the mean at a jump, or round-off would choose a side, and each rank might choose another
        site = sites(points)[1]
        values, jump = means(values, site)[site], _large_jump(values, site)
    return VtkField(grid, values, by_cell, dimension), jump


def _refuse_conflicts(samples: Samples, twin: Array) -> None:
    """Refuse two rows that give one point different values. `twin` is the row that stands for each row's point."""
    values = samples.values
    tolerance = 1e-9 * np.abs(values) + 1e-14 * np.abs(values).max()
    for row in np.flatnonzero(np.abs(values - values[twin]) > tolerance)[:1]:
        one, other = sorted((row, twin[row]))
        raise InputError(
            f"lines {samples.lines[one]} and {samples.lines[other]} give the point "
            f"({', '.join(f'{x:g}' for x in samples.points[row])}) two values, {values[one]:.12g} and "
            f"{values[other]:.12g}. Keep one, or their mean."
        )


def _large_jump(values: Array, site: Array) -> float:
    """Return the largest difference between values at one site, or 0 if taking their mean changes little."""
    table = values.reshape(len(site), -1)
    highest = np.full((site.max() + 1, table.shape[1]), -np.inf)
    np.maximum.at(highest, site, table)
    jump = float(np.max(highest[site] - table))
    return jump if jump > _LARGE_JUMP * np.ptp(table, axis=0).max() + 1e-8 * np.abs(table).max() else 0.0
