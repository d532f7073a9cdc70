"""The geometry of a cloud of points, up to round-off: which coincide, and in which directions it extends."""

import numpy as np
from scipy.spatial import KDTree

from dcp.errors import InputError
from dcp.parallel import Array
from dcp.problem.algebra import COORDINATES

MAX_MAGNITUDE = 1e100
_THIN = 1e-3
"""How far rounded coordinates may stray from the line or the plane that they lie on, as a share of the extent."""


def varying_axes(points: Array) -> Array:
    """Tell for each axis whether the points differ along it by more than round-off, even that of single precision."""
    extent, magnitude = np.ptp(points, axis=0), np.abs(points).max(axis=0)
    return (extent > 1e-14 * magnitude.max()) & (extent > 1e-6 * np.minimum(magnitude, extent.max()))


def flattened(points: Array, dimension: int) -> Array:
    """Return the points without the coordinates that the mesh lacks, which must be constant."""
    if np.abs(points).max() > MAX_MAGNITUDE:
        raise InputError(f"a coordinate is above the limit of {MAX_MAGNITUDE:g}.")
    if varying_axes(points)[dimension:].any():
        further = " or ".join(COORDINATES[dimension:])
        raise InputError(f"its points differ in {further}, but the mesh is {dimension}D. Keep one slice of them.")
    return points[:, :dimension]


def grid_indices(points: Array) -> Array:
    """Return the points with each coordinate replaced by its place among that axis's distinct values, from 0."""
    result = np.zeros(points.shape, dtype=np.int64)
    for axis in np.flatnonzero(varying_axes(points)):
        order = np.argsort(points[:, axis])
        line = points[order, axis]
        tolerance = 1e-12 * (line[-1] - line[0]) + 8 * np.spacing(np.abs(line).max())
        result[order[1:], axis] = np.cumsum(np.diff(line) > tolerance)
    return result


def sites(points: Array) -> tuple[Array, Array]:
    """Return the distinct points, or "sites", sorted by x, y and z: a row number for each, and each row's site."""
    numbers = grid_indices(points)
    order = np.lexsort(numbers.T[::-1])
    new = np.r_[True, np.diff(numbers[order], axis=0).any(axis=1)]
    site = np.empty(len(points), dtype=np.int64)
    site[order] = np.cumsum(new) - 1
    return order[new], site


def means(values: Array, site: Array) -> Array:
    """Return the mean of the values at each site."""
    counts = np.bincount(site)
    columns = [np.bincount(site, column / counts[site]) for column in values.reshape(len(site), -1).T]
    return np.column_stack(columns).reshape(len(counts), *values.shape[1:])


class Frame:
    """Coordinates of order one within the line, the plane or the space that some distinct points span.

    Measurements often lie on a line or a plane, and can be triangulated only within it.
    """

    def __init__(self, points: Array) -> None:
        self._origin, extent, varying = points.mean(axis=0), np.ptp(points, axis=0), varying_axes(points)
        size = float(extent.max())
        axes = np.eye(len(extent))
        self._along = axes[:, varying] / extent[varying]
        across = axes[:, ~varying] / (size or 1.0)
        for _ in range(int(varying.sum()) - 1):  # drop the thinnest direction for as long as it is only noise
            local = self.within(points)
            directions = np.linalg.eigh(local.T @ local)[1]
            if not _is_flat(local @ directions):
                break
            across = np.column_stack([across, self._along @ directions[:, 0]])
            self._along = self._along @ directions[:, 1:]
        if self._along.shape[1] == varying.sum():  # keep angles, unless the axes' scales are far apart
            self._along = axes[:, varying] / np.minimum(size, 100 * extent[varying])
        self._across = across
        rounding = 8 * np.spacing(np.abs(points).max(axis=0)) @ np.abs(across)
        self._thickness = 2 * np.abs((points - self._origin) @ across).max(axis=0) + rounding + 1e-7

    def within(self, points: Array) -> Array:
        """Return the points in the frame's coordinates."""
        return (points - self._origin) @ self._along

    def holds(self, points: Array) -> Array:
        """Tell which points lie on the line or the plane."""
        return np.all(np.abs((points - self._origin) @ self._across) <= self._thickness, axis=1)


def _is_flat(points: Array) -> bool:
    """Tell whether the first coordinate is noise. A thin layer with points above one another is not flat."""
    thickness = np.ptp(points[:, 0])
    if not 1e-9 < thickness < _THIN:
        return bool(thickness < _THIN)
    spacing = KDTree(points[:, 1:]).query(points[:, 1:], k=2)[0][:, 1]
    return bool(thickness < np.quantile(spacing, 0.25))
