"""Piecewise linear interpolation between scattered points."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import Delaunay, KDTree, QhullError

from dcp.errors import InputError
from dcp.measured.clouds import Frame, grid_indices
from dcp.parallel import Array

_MARGIN = 1e-5
"""How far outside the hull a point still counts as covered, as a share of the extent. Files round coordinates."""
_SLIVER = 1e-3
"""A simplex is a sliver if its height is less than this share of its width."""

type Interpolant = Callable[[Array], Array]  # NaN outside the points' hull


class Scattered:
    """`Measurements` at distinct points: interpolated inside their convex hull, and the nearest value outside it."""

    by_cell = False

    def __init__(self, points: Array, values: Array, unit: str = "") -> None:
        self.sides, self.unit = np.ptp(points, axis=0), unit
        self._points, self._values, self._frame = points, values, Frame(points)
        self._inside = _interpolant(self._frame.within(points), values)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points)

    def at(self, points: Array) -> tuple[Array, Array]:
        values, distances = np.full(len(points), np.nan), np.zeros(len(points))
        if (held := self._frame.holds(points)).any():
            values[held] = self._inside(self._frame.within(points[held]))
        if (outside := np.isnan(values)).any():
            distances[outside], nearest = self._tree.query(points[outside])
            values[outside] = self._values[nearest]
        return values, distances


def _interpolant(points: Array, values: Array) -> Interpolant:
    """Return the interpolant of values at points, which are in the coordinates of their `Frame`."""
    if not points.shape[1]:
        return lambda at: np.full(len(at), np.nan)
    numbers = grid_indices(points)
    if math.prod(map(int, numbers.max(axis=0) + 1)) == len(points) or points.shape[1] == 1:
        return _on_grid(points, numbers, values)
    try:
        triangulation = Delaunay(points)
    except QhullError:
        raise InputError("its points cannot be triangulated. Remove those that nearly coincide.") from None
    return lambda at: _on_simplices(triangulation, values, at)


def _on_grid(points: Array, numbers: Array, values: Array) -> Interpolant:
    """Return the multilinear interpolant on a full grid, evenly spaced or not. `numbers` are the `grid_indices`."""
    table = np.empty(numbers.max(axis=0) + 1)
    table[tuple(numbers.T)] = values
    lines = [np.empty(count) for count in table.shape]
    for line, number, coordinate in zip(lines, numbers.T, points.T, strict=True):
        line[number] = coordinate
    interpolate = RegularGridInterpolator(lines, table)
    lower, upper = np.array([line[[0, -1]] for line in lines]).T

    def at(where: Array) -> Array:
        moved = np.clip(where, lower, upper)
        return np.where(np.all(np.abs(moved - where) <= _MARGIN * (upper - lower), axis=1), interpolate(moved), np.nan)

    return at


def _on_simplices(triangulation: Delaunay, values: Array, points: Array) -> Array:
    """Return the piecewise linear interpolant's values at the points, and NaN outside the triangulation.

    Rounding puts boundary points outside the hull, or into slivers that join distant data. Such a point takes the
    simplex a little further inside.
    """
    simplex, pending = np.full(len(points), -1), np.arange(len(points))
    for inward in (0, 1e-10, 1e-7, 2 * _MARGIN):
        found = triangulation.find_simplex((1 - inward) * points[pending])  # the origin is the points' mean
        corners = triangulation.points[triangulation.simplices[found]]
        slenderness = np.abs(triangulation.transform[found, :-1]).max(axis=(1, 2)) * np.ptp(corners, axis=1).max(axis=1)
        sound = (found >= 0) & (slenderness < 1 / _SLIVER)
        better = sound | (simplex[pending] < 0)
        simplex[pending[better]] = found[better]
        pending = pending[~sound]
        if not len(pending):
            break
    transform, corners = triangulation.transform[simplex], values[triangulation.simplices[simplex]]
    weights = np.einsum("nij,nj->ni", transform[:, :-1], points - transform[:, -1])
    result = corners[:, -1] + np.sum(weights * (corners[:, :-1] - corners[:, -1:]), axis=1)
    return np.where(simplex >= 0, np.clip(result, values.min(), values.max()), np.nan)
