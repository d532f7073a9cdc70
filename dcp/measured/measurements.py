"""Data from a file: scattered points in CSV, or a field in VTU."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dcp.errors import InputError, located, warn
from dcp.measured.clouds import means, sites, varying_axes
from dcp.measured.csv_points import Samples, parse_samples
from dcp.measured.scattered import Scattered
from dcp.parallel import Array
from dcp.problem.algebra import COORDINATES
from dcp.problem.text import read_text

MAX_CSV_BYTES = 250_000_000
MAX_MAGNITUDE = 1e100

_VTK = (".vtu", ".pvtu")
_UNREAD = (".xls", ".xlsx", ".ods", ".vtk", ".vti", ".vtp", ".vtr", ".vts", ".pvd", ".xdmf", ".msh")
_LARGE_JUMP = 0.1
"""Of the values' range."""
_REMEMBERED = 6
_recent: dict[object, Any] = {}
"""By a file's content: a study reads it on every level, and triangulating or sorting a long log takes long."""


class Measurements(Protocol):
    by_cell: bool
    """The values belong to cells, and jump between them."""
    sides: Array
    """Of the points' bounding box."""
    unit: str
    """Of the coordinates, if the file states one."""

    def at(self, points: Array) -> tuple[Array, Array]:
        """Return the values at these rows of coordinates, and 0 for each point that the data cover.

        Any other point gets the nearest datum, and its distance from it.
        """


def is_table(path: Path) -> bool:
    """Tell whether a file is read as CSV."""
    return path.suffix.lower() not in _VTK + _UNREAD


def read_measurements(path: Path, name: str | None, dimension: int, timed: bool = False) -> Measurements:
    """Read the column or array `name`, or else the only one. This does not communicate.

    For a problem that is `timed`, a column of times is known as such, and must hold only one.
    """
    suffix = path.suffix.lower()
    with located(str(path)):
        if suffix in _UNREAD:
            raise InputError(f"data cannot be read from a {suffix} file. Save them as .csv or .vtu.")
        data, jump = (
            _read_vtk(path, name, dimension) if suffix in _VTK else parsed(path, _scattered, name, dimension, timed)
        )
    if jump:
        warn(f"the field in {path.name} jumps by up to {jump:.3g} between cells. The mean is used at each point.")
    return data


def parsed[T, *Args](path: Path, parse: Callable[[str, *Args], T], *arguments: *Args) -> T:
    """Return what `parse` makes of a CSV file's text. It is remembered for the last few, so do not change it."""
    text = read_text(path, MAX_CSV_BYTES)
    key = hashlib.sha256(text.encode()).digest(), parse, arguments
    if key not in _recent:
        _recent[key] = parse(text, *arguments)
        if len(_recent) > _REMEMBERED:
            del _recent[next(iter(_recent))]
    return _recent[key]


def _scattered(text: str, name: str | None, dimension: int, timed: bool) -> tuple[Measurements, float]:
    samples = parse_samples(text, name, dimension, timed)
    points = flattened(samples.points, dimension)
    rows, site = sites(points)
    if not samples.is_control:
        _refuse_conflicts(samples, rows[site])
    return Scattered(points[rows], means(samples.values, site), samples.unit), _large_jump(samples.values, site)


def _read_vtk(path: Path, name: str | None, dimension: int) -> tuple[Measurements, float]:
    from dcp.measured.vtk_field import VtkField, read_array

    try:
        grid, values, by_cell = read_array(path, name, dimension)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    points, jump = flattened(np.array(grid.points, dtype=float), dimension), 0.0
    if not by_cell:  # or else round-off would choose the side of a jump, and each rank might choose another
        site = sites(points)[1]
        values, jump = means(values, site)[site], _large_jump(values, site)
    return VtkField(grid, values, by_cell, dimension), jump


def flattened(points: Array, dimension: int) -> Array:
    """Return the points without the coordinates that the mesh lacks, which must be constant."""
    if np.abs(points).max() > MAX_MAGNITUDE:
        raise InputError(f"a coordinate is above the limit of {MAX_MAGNITUDE:g}.")
    if varying_axes(points)[dimension:].any():
        further = " or ".join(COORDINATES[dimension:])
        raise InputError(f"its points differ in {further}, but the mesh is {dimension}D. Keep one slice of them.")
    return points[:, :dimension]


def _refuse_conflicts(samples: Samples, twin: Array) -> None:
    """`twin` is the row that stands for each row's point."""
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
