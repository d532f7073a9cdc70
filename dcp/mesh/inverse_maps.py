"""The maps from space back to the reference cell, for points that lie well inside a cell or well outside."""

import numpy as np

from dcp.mesh.cell_maps import CellMaps, invert_jacobians, reference_facets
from dcp.parallel import Array

_NEWTON_STEPS = 12
"""The most steps for one point. One that has not converged by then counts as outside its cell."""
_NEWTON_RANGE = (-0.5, 1.5)
"""Each of Newton's steps starts within these reference coordinates, near the cell."""
_TOLERANCE = 1e-3
"""In reference coordinates. `CellMaps.contain` is the slower test that decides down to round-off."""


class InverseMaps:
    """The inverses of some `CellMaps`. On a mesh of facets, a point is first projected onto its facet."""

    def __init__(self, maps: CellMaps) -> None:
        self.maps = maps
        self.middles, self.jacobians = maps.at(maps.centre)
        self.inverses = _left_inverses(self.jacobians)
        self.sizes = np.abs(maps.nodes).max(axis=(1, 2))
        self.affine = maps.element.dim == len(maps.centre) + 1

    def at(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """Return the reference coordinates of `points[i]` in `cells[i]`, and the vector from their image to the point.

        That vector is infinite where Newton's method has not converged.
        """
        targets = points - self.maps.origins.take(cells, axis=0)
        residuals = targets - self.middles.take(cells, axis=0)
        step = _times(self.inverses.take(cells, axis=0), residuals)
        reference = self.maps.centre + step
        residuals = residuals - _times(self.jacobians.take(cells, axis=0), step)
        if self.affine:  # the first step is exact
            return reference, residuals
        active = np.arange(len(cells))
        for _ in range(_NEWTON_STEPS):
            if not len(active):
                break
            before = reference[active].clip(*_NEWTON_RANGE)
            images, jacobians = self.maps[cells[active]].at(before)
            step = _times(_left_inverses(jacobians), targets[active] - images)
            reference[active] = before + step
            residuals[active] = targets[active] - images - _times(jacobians, step)
            active = active[np.abs(step).max(axis=1) > _TOLERANCE]
        residuals[active] = np.inf
        return reference, residuals

    def contain(self, cells: Array, points: Array) -> Array:
        """Tell for each i whether `points[i]` lies in `cells[i]`."""
        reference, residuals = self.at(cells, points)
        normals, levels = reference_facets(self.maps.element.cell_type)
        inside = np.all(reference @ normals.T <= levels + _TOLERANCE, axis=1)
        return inside & (np.linalg.norm(residuals, axis=1) <= _TOLERANCE * self.sizes[cells])


def _left_inverses(matrices: Array) -> Array:
    """Return the inverse of each square matrix in a stack, or the pseudo-inverse of each tall one."""
    if matrices.shape[1] == matrices.shape[2]:
        return invert_jacobians(matrices)
    return invert_jacobians(matrices.swapaxes(1, 2) @ matrices) @ matrices.swapaxes(1, 2)


def _times(matrices: Array, vectors: Array) -> Array:
    """Return the product of each matrix in a stack with its own vector."""
    return np.einsum("cij,cj->ci", matrices, vectors)
