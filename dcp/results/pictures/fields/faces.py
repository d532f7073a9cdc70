"""The faces of a grid's cells: which lie on the surface or on a named boundary, and their values on flat triangles.

A face is known by its centre, so grids from any number of ranks, and of any degree, find their common faces.
"""

from urllib.parse import unquote

import numpy as np
import scipy

from dcp.errors import InputError, suggestion
from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.reference_cell import ReferenceCell

_TOO_OLD = "the dcp that wrote this result stored no regions with its mesh. Solve the problem again."
REGION = "dcp:region"
"""The name of the mesh's cell array that tells its regions apart."""
_BOUNDARY = "dcp:boundary:"
"""The start of the name of a boundary's cell array. Bit k of a cell's entry is set if its face k is on the boundary."""
_VTK_TRIANGLE = 5
_VTK_TETRAHEDRON = 10
_FIRST_VTK_LAGRANGE = 68
"""VTK's cell types from this one on have any degree, and may be curved."""
_POINTS_ON_CURVED_EDGE = 7
_MOST_TRIANGLES = 200_000
"""Faces are cut into about this many triangles in all, but each edge into at least two pieces."""
_FINEST = 32
"""The most pieces that a cell's edge is cut into."""
_CORNERS = {
    (2, 3): [[0, 1, 2]],
    (2, 4): [[0, 1, 3, 2]],
    (3, 4): [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]],
    (3, 8): [[0, 1, 3, 2], [0, 1, 4, 5], [0, 3, 4, 7], [1, 2, 5, 6], [3, 2, 7, 6], [4, 5, 7, 6]],
}
"""By a cell's dimension and corners: its faces in DOLFINx's order, by VTK's corners. A 2D cell is its own one face."""


class Faces:
    """The faces of a grid of 2D or 3D cells. A choice among them is a mask of the shape (cell, face)."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.cell = ReferenceCell(grid.cell_type, grid.cells.shape[1])
        self.corners = np.array(_CORNERS[self.cell.dimension, len(self.cell.linear.nodes)])
        self.centres = np.stack([grid.points[grid.cells[:, face]].mean(axis=1) for face in self.corners], axis=1)
        self._slack = 1e-10 * np.ptp(grid.points, axis=0).max() + 1e-14 * np.abs(grid.points).max()
        """Centres that are nearer to each other than this differ only by round-off."""

    def outer(self) -> Array:
        """Return the mask of the faces that only one cell has."""
        alone = np.ones(self.centres.shape[:2], dtype=bool)
        if self.cell.dimension == 3:
            twins = scipy.spatial.KDTree(self.centres.reshape(-1, 3)).query_pairs(self._slack, output_type="ndarray")
            alone.flat[twins.ravel()] = False
        return alone

    def on_boundary(self, mesh: Grid, name: str) -> Array:
        """Return the mask of the faces that lie on a named boundary.

        Args:
            mesh: The result's whole grid "mesh", whose cell arrays mark the boundaries.
            name: The boundary's name. One that the mesh lacks is refused.
        """
        if REGION not in mesh.cell_data:
            raise InputError(f"boundary: {_TOO_OLD} The whole surface can be drawn.")
        stored = {key: bits for key, bits in mesh.cell_data.items() if key.startswith(_BOUNDARY)}
        known = {unquote(key.removeprefix(_BOUNDARY)): bits for key, bits in stored.items()}
        if name not in known:
            listed = f"This mesh has: {', '.join(known) or 'none'}."
            raise InputError(f'boundary: no boundary named "{name}".{suggestion(name, known)} {listed}')
        touching = known[name] > 0
        theirs = Faces(Grid(mesh.points, mesh.cells[touching], mesh.cell_type))
        face_bits = known[name][touching, None] >> np.arange(len(theirs.corners))
        named = (face_bits & 1) == 1
        distances, _ = scipy.spatial.KDTree(theirs.centres[named]).query(self.centres, distance_upper_bound=self._slack)
        return np.isfinite(distances)

    def triangles(self, chosen: Array) -> Grid:
        """Cut faces into flat triangles, and evaluate the polynomials at their corners. No two faces share a point.

        Args:
            chosen: The mask of the faces to cut, in the shape (cell, face).
        """
        grid = self.grid
        square = self.corners.shape[1] == 4
        most_parts = _MOST_TRIANGLES / 2 if square else _MOST_TRIANGLES
        pieces = int(np.clip(np.sqrt(most_parts / chosen.sum()), 2, _FINEST))
        if grid.cell_type in (_VTK_TRIANGLE, _VTK_TETRAHEDRON):
            pieces = 1
        lattice, triangles = _lattice(pieces, square)
        owners = [np.flatnonzero(column) for column in chosen.T]
        bases = []
        for origin, *ends in self.cell.nodes[self.corners[:, :3]]:
            bases.append(self.cell.basis(origin + lattice @ (ends - origin)))

        def evaluated(nodal: Array) -> Array:
            pairs = zip(bases, owners, strict=True)
            values = [
                np.einsum("pn,cn...->cp...", basis, nodal[grid.cells[own]], optimize=True) for basis, own in pairs
            ]
            return np.concatenate(values).reshape(-1, *nodal.shape[1:])

        cells = np.concatenate(owners)
        first_points = len(lattice) * np.arange(len(cells))
        return Grid(
            evaluated(grid.points),
            (triangles + first_points[:, None, None]).reshape(-1, 3),
            _VTK_TRIANGLE,
            {name: evaluated(values) for name, values in grid.point_data.items()},
            {name: np.repeat(values[cells], len(triangles), axis=0) for name, values in grid.cell_data.items()},
        )

    def edges(self, chosen: Array) -> Array:
        """Return the edges of some faces, each once, as segments. A curved edge is several segments.

        Args:
            chosen: The mask of the faces, in the shape (cell, face).
        """
        count = _POINTS_ON_CURVED_EDGE if self.grid.cell_type >= _FIRST_VTK_LAGRANGE else 2
        steps = np.linspace(0, 1, count)[:, None]
        lines = []
        for face, own in zip(self.corners, chosen.T, strict=True):
            in_turn = face[[0, 1, 3, 2]] if len(face) == 4 else face
            ring = self.cell.nodes[in_turn]
            nodes = self.grid.cells[own]
            for start, end in zip(ring, np.roll(ring, -1, axis=0), strict=True):
                lines.append(self.cell.basis(start + steps * (end - start)) @ self.grid.points[nodes])
        points = np.concatenate(lines)
        twins = scipy.spatial.KDTree(points.mean(axis=1)).query_pairs(self._slack, output_type="ndarray")
        points = np.delete(points, twins[:, 1], axis=0)
        return np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 3)


def regions_of(mesh: Grid) -> Array:
    """Return a number for each cell, which changes from one region to the next."""
    if REGION not in mesh.cell_data:
        raise InputError(f"outlines: {_TOO_OLD}")
    if not mesh.cell_data[REGION].any():
        raise InputError("outlines: this mesh is not divided into regions. Name some in the problem's [regions].")
    return mesh.cell_data[REGION]


def _lattice(pieces: int, square: bool) -> tuple[Array, Array]:
    """Return the points and the triangles of a regular subdivision of the unit square or the unit triangle.

    Args:
        pieces: The number of pieces that each side is cut into.
        square: Whether to cut the square, and not the triangle.
    """
    i, j = np.divmod(np.arange((pieces + 1) ** 2), pieces + 1)
    first = np.flatnonzero((i < pieces) & (j < pieces))[:, None]
    triangles = np.vstack([first + np.array([0, pieces + 1, 1]), first + np.array([1, pieces + 1, pieces + 2])])
    inside = square | (i + j <= pieces)
    points = np.column_stack([i, j])[inside] / pieces
    kept = triangles[inside[triangles].all(axis=1)]
    renumbered = np.cumsum(inside) - 1
    return points, renumbered[kept]
