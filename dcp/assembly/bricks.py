"""Cells, facets and time steps as bricks, on which a formula can be sampled, enclosed and integrated without a form.

A brick is the image of the unit cube under a multilinear map. A simplex is a brick some of whose corners coincide.
Halving a brick along each axis gives bricks again, so one subdivision serves all kinds of cell in all dimensions.
"""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import basix
import numpy as np

from dcp.assembly.measures import Part
from dcp.parallel import Array
from dcp.problem.algebra import COORDINATES, NORMALS, Node, to_numpy
from dcp.problem.intervals import Interval, enclosure

_SIMPLEX_CORNERS = {basix.CellType.triangle: [0, 1, 2, 2], basix.CellType.tetrahedron: [0, 1, 2, 2, 3, 3, 3, 3]}
"""The vertex at each corner of the cube. The other cells have their vertices in the cube's order."""
_INWARD = 1e-7
"""How far a rule's points move towards a simplex's centre. Some lie on an edge, where its brick has collapsed."""


class CubeRule(NamedTuple):
    """A quadrature rule on the unit cube, with a row of `points` for each weight."""

    points: Array
    weights: Array


@functools.cache
def gauss_rule(dimension: int, count: int) -> CubeRule:
    """Return the product of Gauss rules that have `count` points along each axis."""
    points, weights = np.polynomial.legendre.leggauss(count)
    choices = np.array(list(itertools.product(range(count), repeat=dimension)), dtype=int)
    return CubeRule((points[choices] + 1) / 2, np.prod(weights[choices] / 2, axis=1))


def cell_rule(cell_type: basix.CellType, degree: int) -> CubeRule:
    """Return the rule with which forms are assembled on a cell, in the coordinates of the cell's brick.

    Args:
        degree: The quadrature degree of the forms.
    """
    points, weights = basix.make_quadrature(cell_type, degree)
    points = np.array(points)
    weights = np.array(weights)
    if cell_type in _SIMPLEX_CORNERS:
        points += _INWARD * (1 / (points.shape[1] + 1) - points)
        widths = 1 - (np.cumsum(points[:, ::-1], axis=1)[:, ::-1] - points)  # of the simplex along each axis
        return CubeRule(points / widths, weights / widths.prod(axis=1))
    return CubeRule(points, weights)


def _corner_bits(dimension: int) -> Array:
    """Return the coordinates of the unit cube's corners, one corner a row. The first axis runs fastest."""
    return (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1


def _shape_functions(points: Array, along: int | None = None) -> Array:
    """Return the multilinear function of each corner of the unit cube, in the shape (point, corner).

    Args:
        points: In the unit cube, one a row.
        along: An axis, to get the functions' derivatives along it in place of their values.
    """
    bits = _corner_bits(points.shape[1])
    factors = np.where(bits, points[:, None], 1 - points[:, None])
    if along is not None:
        factors[:, :, along] = 2 * bits[:, along] - 1
    return factors.prod(axis=2)


@dataclass(frozen=True)
class Bricks:
    """Some bricks, with all that a formula needs there.

    Attributes:
        corners: In the shape (brick, corner, coordinate).
        axes: The names of the coordinates in a formula.
        fixed: The other variables, with one value for each brick.
        around_axis: Whether integrals have the weight x, as in cylindrical coordinates.
    """

    corners: Array
    axes: tuple[str, ...]
    fixed: Mapping[str, Array]
    around_axis: bool = False

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, chosen: Array) -> Self:
        fixed = {name: values[chosen] for name, values in self.fixed.items()}
        return replace(self, corners=self.corners[chosen], fixed=fixed)

    @property
    def dimension(self) -> int:
        return int(np.log2(self.corners.shape[1]))

    @property
    def centres(self) -> Array:
        return self.corners.mean(axis=1)

    def _combined(self, table: Array) -> Array:
        """Return linear combinations of each brick's corners, in the shape (coordinate, brick, combination).

        Args:
            table: A row for each combination, with a factor for each corner.
        """
        return np.tensordot(np.moveaxis(self.corners, 2, 0), table.T, axes=1)

    def halved(self) -> Self:
        """Return the 2^dimension children of each brick, one brick after the other."""
        bits = _corner_bits(self.dimension)
        children = len(bits)
        points = (bits[:, None] + bits[None, :]).reshape(children**2, self.dimension) / 2
        corners = np.moveaxis(self._combined(_shape_functions(points)), 0, 2).reshape(-1, *self.corners.shape[1:])
        fixed = {name: np.repeat(values, children) for name, values in self.fixed.items()}
        return replace(self, corners=corners, fixed=fixed)

    def ranges(self) -> dict[str, Interval]:
        """Return each variable's range in each brick."""
        ranges = {name: Interval(values, values) for name, values in self.fixed.items()}
        for i, name in enumerate(self.axes):
            by_corner = np.ascontiguousarray(self.corners[:, :, i].T)
            ranges[name] = Interval(by_corner.min(axis=0), by_corner.max(axis=0))
        return ranges

    def spread(self, formula: Node) -> Array:
        """Return for each brick an upper bound on how far the formula's values differ within it."""
        low, high = enclosure(formula, self.ranges())
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.where(high == low, 0, high - low), len(self))

    def sampled(self, formula: Node, rule: CubeRule) -> tuple[Array, Array]:
        """Return the formula's values at a rule's points, and their weights in an integral, one brick a row.

        A value that is not finite counts as 0.
        """
        coordinates = self._combined(_shape_functions(rule.points))
        variables = {name: values[:, None] for name, values in self.fixed.items()}
        variables.update(zip(self.axes, coordinates, strict=True))
        weights = rule.weights * self._stretch(rule.points)
        if self.around_axis:
            weights = weights * coordinates[0]
        values = np.broadcast_to(to_numpy(formula, variables), weights.shape)
        return np.where(np.isfinite(values), values, 0), weights

    def _stretch(self, points: Array) -> Array:
        """Return the ratio of each brick's measure to the cube's, at these points of the cube."""
        tangents = [self._combined(_shape_functions(points, along)) for along in range(self.dimension)]
        if self.dimension == 1:
            return np.linalg.norm(tangents[0], axis=0)
        first, second = tangents[:2]
        if len(self.axes) == 2:
            return np.abs(first[0] * second[1] - first[1] * second[0])
        normal = np.cross(first, second, axis=0)
        if self.dimension == 2:
            return np.linalg.norm(normal, axis=0)
        return np.abs(np.sum(normal * tangents[2], axis=0))


class PartBricks:
    """The owned cells or facets of a part of the mesh, made into bricks on demand. Curved ones are taken as straight.

    Args:
        part: Its facets have the components of their normals as fixed variables.
        cylindrical: Whether x is a radius.
        time: The value of the fixed variable t.
    """

    def __init__(self, part: Part, cylindrical: bool = False, time: float = 0.0) -> None:
        self.part = part
        self.cylindrical = cylindrical
        self.time = time
        owned = part.mask if part.on_boundary else part.mask[: part.domain.owned_cells]
        self._entities = np.flatnonzero(owned)

    def __len__(self) -> int:
        return len(self._entities)

    def __getitem__(self, chosen: Array) -> Bricks:
        domain = self.part.domain
        entities = self._entities[chosen]
        fixed = {"t": np.full(len(entities), self.time)}
        if self.part.on_boundary:
            vertices = domain.boundary_corners[entities]
            fixed.update(zip(NORMALS, domain.boundary_normals[entities].T, strict=False))
        else:
            vertices = domain.corners(entities)
        corners = vertices[:, _SIMPLEX_CORNERS.get(self.part.cell_type, slice(None))]
        return Bricks(corners, COORDINATES[: domain.dimension], fixed, self.cylindrical)
