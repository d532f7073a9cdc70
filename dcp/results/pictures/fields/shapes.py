"""What a picture shows of a field and of its domain: surfaces and slices for PyVista, and lines as segments.

Segments are an array of the shape (segment, end, coordinate).
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from dcp.errors import InputError
from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.datasets import to_dataset
from dcp.results.pictures.fields.faces import REGION, Faces, regions_of
from dcp.results.pictures.style import Inapplicable, Style

type Plane = tuple[int, float]
"""An axis, and where the plane cuts it."""

NO_LINES = np.empty((0, 2, 3))
_ROUND_OFF = 1e-10
"""By which two copies of a vertex may differ, as a share of the mesh's size."""
_SHARP = 40
"""Faces that meet at a greater angle, in degrees, make an edge of the body."""


class Body:
    """The domain. All frames of an animation share one."""

    def __init__(self, mesh: Grid, dimension: int) -> None:
        regions = {name: values for name, values in mesh.cell_data.items() if name == REGION}
        self.mesh, self.dimension = mesh, dimension
        self._bare = Grid(mesh.points, mesh.cells, mesh.cell_type, {}, regions)
        self.low, self.high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        self.size = float(np.linalg.norm(self.high - self.low))

    @cached_property
    def _faces(self) -> Faces:
        return Faces(self._bare)

    @cached_property
    def skin(self) -> Any:
        """The surface, which in 2D is the whole domain."""
        return _joined(as_surface(self._faces.triangles(self._faces.outer())))

    @cached_property
    def edges(self) -> Array:
        """The boundary in 2D, and the sharp edges in 3D."""
        if self.dimension == 2:
            return rim(self.skin)
        oriented = self.skin.compute_normals(consistent_normals=True)
        lines = oriented.extract_feature_edges(
            _SHARP, boundary_edges=False, non_manifold_edges=False, manifold_edges=False
        )
        return segments_of(lines)

    def chosen(self, faces: Faces, style: Style) -> Array:
        """Return the faces of a grid that a view of the surface, or of a named boundary, shows."""
        if not (name := style.get("boundary")):
            return faces.outer()
        if not (chosen := faces.on_boundary(self.mesh, name)).any():
            raise Inapplicable("boundary", f'this field has no values on the facets of "{name}".')
        return chosen

    def planes(self, style: Style, extreme: Array) -> list[Plane]:
        """Return the slices. One that the user places moves a hair inwards, as it may lie in a plane of facets."""
        planes = []
        slices: Any = style.get("slices") or {name: [None] for name in "xyz"}
        for name, places in slices.items():
            axis = "xyz".index(name)
            low, high = self.low[axis], self.high[axis]
            hair = 1e-6 * (high - low)
            for at in places:
                if at is None:
                    planes.append((axis, extreme[axis]))
                elif low - hair / 2 <= at <= high + hair / 2:
                    planes.append((axis, at + (hair if at < (low + high) / 2 else -hair)))
                else:
                    raise InputError(f"slices: {name} = {at:g} is outside the mesh, which has {low:g} to {high:g}.")
        return planes

    def outlines(self, style: Style, planes: list[Plane]) -> Array:
        """Return the rim of each region: within the slices if there are any, and else on the surface."""
        numbers = np.unique(regions_of(self.mesh))
        if planes:
            sheets = cuts(to_dataset(self._bare), planes)
        elif style.get("boundary"):
            sheets = [as_surface(self._faces.triangles(self.chosen(self._faces, style)))]
        else:
            sheets = [self.skin]
        parts = [sheet.extract_cells(own) for sheet in sheets for n in numbers if (own := sheet[REGION] == n).any()]
        return np.concatenate([NO_LINES, *(rim(part.extract_surface(algorithm=None)) for part in parts)])


def as_surface(grid: Grid) -> Any:
    """Return a grid of triangles, lines or points for PyVista to render."""
    return to_dataset(grid).extract_surface(nonlinear_subdivision=3, algorithm="dataset_surface")


def cuts(dataset: Any, planes: Iterable[Plane]) -> list[Any]:
    """Return the slices that are not empty."""
    slices = (dataset.slice(np.eye(3)[axis], origin=at * np.eye(3)[axis]) for axis, at in planes)
    return [each for each in slices if each.n_cells]


def extreme_place(grid: Grid, name: str) -> Array:
    """Return where a field is largest in size: just inside a cell, and among equal values near their middle."""
    sizes = np.abs(scalars(grid, name))
    sizes = sizes[grid.cells] if name in grid.point_data else sizes[:, None] + np.zeros(grid.cells.shape)
    sizes = np.where(np.isfinite(sizes).all(axis=1, keepdims=True), sizes, -1)
    cells, nodes = np.nonzero(sizes >= sizes.max() - 1e-9 * abs(sizes.max()))
    places = grid.points[grid.cells[cells, nodes]]
    best = np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()
    inwards = 1 if np.ptp(sizes[cells[best]]) <= 1e-9 * abs(sizes.max()) else 1e-3
    return places[best] + inwards * (grid.points[grid.cells[cells[best]]].mean(axis=0) - places[best])


def scalars(grid: Grid, name: str) -> Array:
    """Return an array of a grid; of a vector, its length."""
    values = (grid.point_data | grid.cell_data)[name]
    return np.linalg.norm(values, axis=1) if values.ndim > 1 else values


def segments_of(lines: Any) -> Array:
    """Return PyVista's lines, which have two points each."""
    return np.array(lines.points, dtype=float)[lines.lines.reshape(-1, 3)[:, 1:]] if lines.n_cells else NO_LINES


def _joined(surface: Any) -> Any:
    return surface.clean(tolerance=_ROUND_OFF, absolute=False, polys_to_lines=False, lines_to_points=False)


def rim(surface: Any) -> Array:
    """Return the edges that only one polygon has."""
    lines = _joined(surface).extract_feature_edges(feature_edges=False, non_manifold_edges=False, manifold_edges=False)
    return segments_of(lines)
