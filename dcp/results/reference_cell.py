"""VTK's linear and Lagrange cells: their nodes, basis functions and inverse maps.

VTK supplies only the order of the nodes. Its own probe treats a Lagrange cell as straight pieces, which is not exact.
"""

import numpy as np
from vtkmodules.vtkCommonDataModel import vtkGenericCell

from dcp.mesh.locating.newton import NewtonLimits, invert_maps
from dcp.parallel import Array

_LINEAR = {68: (3, 2), 69: (5, 3), 70: (9, 4), 71: (10, 4), 72: (12, 8)}
"""For each Lagrange type: the linear type of its shape, and the number of its corners."""
_LIMITS = NewtonLimits(max_steps=20, tolerance=1e-11, margin=1.0)
_TINY = 1e-30
"""An imaginary step this small gives a polynomial's derivative to round-off."""


class ReferenceCell:
    """The unit simplex or cube of one of VTK's cell types, with `count` equispaced nodes. Its corners come first."""

    def __init__(self, cell_type: int, count: int) -> None:
        generic = vtkGenericCell()
        generic.SetCellType(cell_type)
        cell = generic.GetRepresentativeCell()
        cell.GetPointIds().SetNumberOfIds(count)
        cell.GetPoints().SetNumberOfPoints(count)
        if hasattr(cell, "SetUniformOrderFromNumPoints"):
            cell.SetUniformOrderFromNumPoints(count)
        cell.Initialize()
        self.dimension: int = cell.GetCellDimension()
        self.nodes = np.reshape(cell.GetParametricCoords(), (count, 3))[:, : self.dimension]
        self.linear: ReferenceCell = ReferenceCell(*_LINEAR[cell_type]) if cell_type in _LINEAR else self
        """The cell of the same shape whose nodes are the corners."""
        self._simplex = len(self.linear.nodes) == self.dimension + 1
        self._degree = round(1 / self.nodes[self.nodes > 1e-6].min(initial=1))
        self._steps = np.rint(self._degree * self._heights(self.nodes)).astype(int)

    def _heights(self, points: Array) -> Array:
        """Return the points' heights over each side, from 0 to 1. On a simplex they are the barycentric coordinates."""
        if self._simplex:
            return np.hstack([points, 1 - points.sum(axis=1, keepdims=True)])
        return np.hstack([points, 1 - points])

    def basis(self, points: Array) -> Array:
        """Return the basis functions' values, one point a row.

        A node that is i steps above a side has a factor for each of the i planes of nodes below it.
        """
        values = np.ones((len(points), len(self.nodes)), points.dtype)
        planes = np.arange(self._degree)
        for height, steps in zip(self._heights(points).T, self._steps.T, strict=True):
            factors = np.ones((len(points), self._degree + 1), points.dtype)
            factors[:, 1:] = np.cumprod((self._degree * height[:, None] - planes) / (planes + 1), axis=1)
            values *= factors[:, steps]
        return values

    def beyond(self, points: Array) -> Array:
        """Return how far each point lies beyond the cell's sides: 0 within the cell."""
        return (-self._heights(points)).max(axis=1, initial=0)

    def clipped(self, points: Array) -> Array:
        """Return the points, with those outside moved onto the cell's sides."""
        points = points.clip(0, 1)
        if self._simplex:
            return points / points.sum(axis=1, keepdims=True).clip(min=1)
        return points

    def mapped(self, nodes: Array, points: Array) -> Array:
        """Return where each reference point lies in a cell of its own. `nodes` has the shape (cell, node, axis)."""
        return np.einsum("cn,cnj->cj", self.basis(points), nodes)

    def preimages(self, nodes: Array) -> Array:
        """Return the reference point that each cell maps to the origin, or nearest to it.

        Where Newton's method fails, the point is its last iterate. So check its image.

        Args:
            nodes: In the shape (cell, node, axis), measured from the point that is looked for in each cell.
        """
        centres = np.tile(self.nodes.mean(axis=0), (len(nodes), 1))
        if not self.dimension:
            return centres

        def linearize(cells: Array, reference: Array) -> tuple[Array, Array]:
            chosen = nodes[cells]
            shifted = [reference + 1j * _TINY * axis for axis in np.eye(self.dimension)]
            images = np.stack([self.mapped(chosen, each) for each in shifted], axis=2)
            return -images.real[:, :, 0], images.imag / _TINY

        affine = self._simplex and self._degree == 1
        limits = _LIMITS._replace(max_steps=1) if affine else _LIMITS
        return invert_maps(linearize, centres, limits).reference
