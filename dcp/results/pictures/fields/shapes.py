"""What a picture shows of a field and of its domain: surfaces and slices for PyVista, and lines as segments.

Segments are an array of the shape (segment, end, coordinate).
"""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dcp.errors import InputError
from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.datasets import to_dataset
from dcp.results.pictures.fields.faces import REGION, Faces, regions_of
from dcp.results.pictures.style import Inapplicable, Style

if TYPE_CHECKING:
    import pyvista

type PolyData = pyvista.PolyData
"""PyVista's data set of points, lines and polygons."""
type Plane = tuple[int, float]
"""An axis, and where the plane cuts it."""

NO_LINES = np.empty((0, 2, 3))
_ROUND_OFF = 1e-10
"""By which two copies of a vertex may differ, as a share of the mesh's size."""
_TIE = 1e-9
"""Values that differ by no more than this share of the greatest count as equal."""
_SHARP = 40
"""Faces that meet at a greater angle, in degrees, make an edge of the body."""
_SLICE_SHIFT = 1e-6
"""The share of the mesh's extent by which a user's slice moves inwards, off any plane of facets."""
_INTO_CELL = 1e-3
"""The share of the way from a node to its cell's centre at which a place is just inside that cell."""


class Body:
    """The domain's shape: its box, its surface and its edges. All frames of an animation share one.

    Args:
        mesh: The result's whole grid "mesh".
        dimension: The dimension of the domain.
    """

    def __init__(self, mesh: Grid, dimension: int) -> None:
        regions = {name: values for name, values in mesh.cell_data.items() if name == REGION}
        self.mesh = mesh
        self.dimension = dimension
        self._bare = Grid(mesh.points, mesh.cells, mesh.cell_type, {}, regions)
        self.low = mesh.points.min(axis=0)
        self.high = mesh.points.max(axis=0)
        self.size = float(np.linalg.norm(self.high - self.low))

    @cached_property
    def _faces(self) -> Faces:
        return Faces(self._bare)

    @cached_property
    def skin(self) -> PolyData:
        """The surface, which in 2D is the whole domain."""
        return _with_merged_points(as_surface(self._faces.triangles(self._faces.outer())))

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

    def shown_faces(self, faces: Faces, style: Style) -> Array:
        """Return the mask of the faces that a view of the surface, or of a named boundary, shows.

        Args:
            faces: The faces of any grid in this domain.
            style: Its "boundary" names the boundary. Without one, the whole surface is shown.
        """
        name = style.get("boundary")
        if not name:
            return faces.outer()
        chosen = faces.on_boundary(self.mesh, name)
        if not chosen.any():
            raise Inapplicable("boundary", f'this field has no values on the facets of "{name}".')
        return chosen

    def planes(self, style: Style, extreme: Array) -> list[Plane]:
        """Return the slices. One that the user places moves a hair inwards, as it may lie in a plane of facets.

        Args:
            style: Without "slices", there is one across each axis.
            extreme: The point through which a slice passes if the style does not place it.
        """
        planes = []
        slices: Any = style.get("slices") or {name: [None] for name in "xyz"}
        for name, places in slices.items():
            axis = "xyz".index(name)
            low = self.low[axis]
            high = self.high[axis]
            hair = _SLICE_SHIFT * (high - low)
            for at in places:
                if at is None:
                    planes.append((axis, extreme[axis]))
                elif low - hair / 2 <= at <= high + hair / 2:
                    inwards = hair if at < (low + high) / 2 else -hair
                    planes.append((axis, at + inwards))
                else:
                    raise InputError(f"slices: {name} = {at:g} is outside the mesh, which has {low:g} to {high:g}.")
        return planes

    def outlines(self, style: Style, planes: list[Plane]) -> Array:
        """Return the rim of each region as segments.

        Args:
            style: If it names a "boundary" and there are no slices, only the rims on that boundary are returned.
            planes: The slices within which the rims lie. Without any, they lie on the surface.
        """
        numbers = np.unique(regions_of(self.mesh))
        if planes:
            sheets = slices_of(to_dataset(self._bare), planes)
        elif style.get("boundary"):
            sheets = [as_surface(self._faces.triangles(self.shown_faces(self._faces, style)))]
        else:
            sheets = [self.skin]
        rims = [NO_LINES]
        for sheet in sheets:
            for number in numbers:
                in_region = sheet[REGION] == number
                if in_region.any():
                    rims.append(rim(sheet.extract_cells(in_region).extract_surface(algorithm=None)))
        return np.concatenate(rims)


def as_surface(grid: Grid) -> PolyData:
    """Return a grid of triangles, lines or points for PyVista to render."""
    return to_dataset(grid).extract_surface(nonlinear_subdivision=3, algorithm="dataset_surface")


def slices_of(dataset: "pyvista.DataSet", planes: Iterable[Plane]) -> list[PolyData]:
    """Cut a PyVista data set with planes, and return the slices that are not empty."""
    slices = (dataset.slice(np.eye(3)[axis], origin=at * np.eye(3)[axis]) for axis, at in planes)
    return [each for each in slices if each.n_cells]


def extreme_place(grid: Grid, name: str) -> Array:
    """Return where a field is largest in size: just inside a cell, and among equal values near their middle."""
    sizes = np.abs(scalars(grid, name))
    if name in grid.point_data:
        sizes = sizes[grid.cells]
    else:
        sizes = np.broadcast_to(sizes[:, None], grid.cells.shape)
    sizes = np.where(np.isfinite(sizes).all(axis=1, keepdims=True), sizes, -1)
    tie = _TIE * abs(sizes.max())
    cells, nodes = np.nonzero(sizes >= sizes.max() - tie)
    places = grid.points[grid.cells[cells, nodes]]
    best = np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()
    centre = grid.points[grid.cells[cells[best]]].mean(axis=0)
    constant_in_cell = np.ptp(sizes[cells[best]]) <= tie
    inwards = 1 if constant_in_cell else _INTO_CELL
    return places[best] + inwards * (centre - places[best])


def scalars(grid: Grid, name: str) -> Array:
    """Return an array of a grid; of a vector, its length."""
    values = (grid.point_data | grid.cell_data)[name]
    return np.linalg.norm(values, axis=1) if values.ndim > 1 else values


def segments_of(lines: PolyData) -> Array:
    """Return PyVista's lines, which must have two points each, as segments."""
    if not lines.n_cells:
        return NO_LINES
    ends = lines.lines.reshape(-1, 3)[:, 1:]  # each line starts with its count of points
    return np.array(lines.points, dtype=float)[ends]


def _with_merged_points(surface: PolyData) -> PolyData:
    """Return a surface in which the copies of each vertex are one point."""
    import pyvista
    from vtkmodules.vtkFiltersCore import vtkStaticCleanPolyData

    cleaner = vtkStaticCleanPolyData()  # PyVista's `clean` takes eight times as long on 185,000 triangles
    cleaner.SetInputData(surface)
    cleaner.SetTolerance(_ROUND_OFF)
    cleaner.ConvertPolysToLinesOff()
    cleaner.ConvertLinesToPointsOff()
    cleaner.Update()
    return pyvista.wrap(cleaner.GetOutput())


def rim(surface: PolyData) -> Array:
    """Return the edges that only one polygon has."""
    lines = _with_merged_points(surface).extract_feature_edges(
        feature_edges=False, non_manifold_edges=False, manifold_edges=False
    )
    return segments_of(lines)
