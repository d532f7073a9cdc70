"""Piecewise linear interpolation between scattered points."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy

from dcp.errors import InputError
from dcp.measured.clouds import Frame, grid_indices
from dcp.parallel import Array

_MARGIN = 1e-5
"""How far outside the hull a point still counts as covered, as a share of the extent. Files round coordinates."""
_SLIVER = 1e-3
"""A simplex is a sliver if its height is less than this share of its width."""
_INWARD_SHIFTS = (0, 1e-10, 1e-7, 2 * _MARGIN)
"""The shares of its way to the centre by which a point is moved, in turn, until it lies in a well-shaped simplex."""

type Interpolant = Callable[[Array], Array]  # NaN outside the points' hull


class Scattered:
    """`Measurements` at distinct points: interpolated inside their convex hull, and the nearest value outside it.

    Args:
        points: One a row, with the mesh's coordinates. They may all lie on a line or a plane.
        values: A scalar for each point.
        unit: The unit of the coordinates, if the file states one.
    """

    by_cell = False

    def __init__(self, points: Array, values: Array, unit: str = "") -> None:
        self.sides = np.ptp(points, axis=0)
        self.unit = unit
        self._points = points
        self._values = values
        self._frame = Frame(points)
        self._inside = _interpolant(self._frame.within(points), values)

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self._points)

    def at(self, points: Array) -> tuple[Array, Array]:
        """Return the values at the points, and each point's distance from the data, as `Measurements.at` does."""
        values = np.full(len(points), np.nan)
        distances = np.zeros(len(points))
        held = self._frame.holds(points)
        if held.any():
            values[held] = self._inside(self._frame.within(points[held]))
        outside = np.isnan(values)
        if outside.any():
            distances[outside], nearest = self._tree.query(points[outside])
            values[outside] = self._values[nearest]
        return values, distances


def _interpolant(points: Array, values: Array) -> Interpolant:
    """Return the interpolant of values at points, which are in the coordinates of their `Frame`."""
    dimension = points.shape[1]
    if dimension == 0:  # a single point
        return lambda at: np.full(len(at), np.nan)
    indices = grid_indices(points)
    grid_shape = indices.max(axis=0) + 1
    fills_a_grid = math.prod(map(int, grid_shape)) == len(points)
    if fills_a_grid or dimension == 1:
        return _on_grid(points, indices, values)
    try:
        triangulation = scipy.spatial.Delaunay(points)
    except scipy.spatial.QhullError:
        raise InputError("its points cannot be triangulated. Remove those that nearly coincide.") from None
    return lambda at: _on_simplices(triangulation, values, at)


def _on_grid(points: Array, indices: Array, values: Array) -> Interpolant:
    """Return the multilinear interpolant on a full grid, evenly spaced or not.

    Args:
        points: The grid's points, in any order.
        indices: Their `grid_indices`.
        values: A scalar for each point.
    """
    table = np.empty(indices.max(axis=0) + 1)
    table[tuple(indices.T)] = values
    lines = [np.empty(count) for count in table.shape]
    for line, index, coordinate in zip(lines, indices.T, points.T, strict=True):
        line[index] = coordinate
    interpolate = scipy.interpolate.RegularGridInterpolator(lines, table)
    lower = np.array([line[0] for line in lines])
    upper = np.array([line[-1] for line in lines])

    def at(where: Array) -> Array:
        moved = np.clip(where, lower, upper)
        covered = np.all(np.abs(moved - where) <= _MARGIN * (upper - lower), axis=1)
        return np.where(covered, interpolate(moved), np.nan)

    return at


def _on_simplices(triangulation: "scipy.spatial.Delaunay", values: Array, points: Array) -> Array:
    """Return the piecewise linear interpolant's values at the points, and NaN outside the triangulation.

    Args:
        triangulation: That of the data's points, whose mean is the origin.
        values: A scalar for each of its vertices.
        points: Where to interpolate.
    """
    simplex = _find_simplices(triangulation, points)
    transform = triangulation.transform[simplex]
    corner_values = values[triangulation.simplices[simplex]]
    # The barycentric coordinates of all corners but the last:
    weights = np.einsum("nij,nj->ni", transform[:, :-1], points - transform[:, -1])
    differences = corner_values[:, :-1] - corner_values[:, -1:]
    result = corner_values[:, -1] + np.sum(weights * differences, axis=1)
    result = np.clip(result, values.min(), values.max())
    return np.where(simplex >= 0, result, np.nan)


def _find_simplices(triangulation: "scipy.spatial.Delaunay", points: Array) -> Array:
    """Return the simplex in which to interpolate each point, or -1 for a point outside the triangulation.

    Rounding puts boundary points outside the hull, or into slivers that join distant data. Such a point takes the
    simplex a little further inside, towards the origin.
    """
    simplex = np.full(len(points), -1)
    pending = np.arange(len(points))
    for inward in _INWARD_SHIFTS:
        found = triangulation.find_simplex((1 - inward) * points[pending])
        corners = triangulation.points[triangulation.simplices[found]]
        width = np.ptp(corners, axis=1).max(axis=1)
        inverse_height = np.abs(triangulation.transform[found, :-1]).max(axis=(1, 2))
        well_shaped = (found >= 0) & (inverse_height * width < 1 / _SLIVER)
        better = well_shaped | (simplex[pending] < 0)
        simplex[pending[better]] = found[better]
        pending = pending[~well_shaped]
        if not len(pending):
            break
    return simplex
