"""The maps from space back to the reference cell, for the cells of a mesh."""

import numpy as np

from dcp.mesh.cell_maps import CellMaps, invert_jacobians, reference_facets
from dcp.mesh.locating.newton import NewtonLimits, Preimages, invert_maps
from dcp.parallel import Array

PRECISE = NewtonLimits(max_steps=11, tolerance=1e-14, margin=1.0)
"""For points at which a function is evaluated."""
ROUGH = NewtonLimits(max_steps=12, tolerance=1e-3, margin=0.5)
"""For points that lie well inside a cell or well outside, or whose reference coordinates are then rounded."""
_STRICT = NewtonLimits(max_steps=20, tolerance=1e-15, margin=0.1)
"""For `strictly_inside`. A point that has not been found within these limits counts as outside."""


class InverseMaps:
    """The inverses of some `CellMaps`. On a mesh of facets, a point is first projected onto its facet.

    Each cell's Jacobian at its centre is inverted once, for any number of points. That inverts a straight simplex, and
    gives Newton's method its start in any other cell.
    """

    def __init__(self, maps: CellMaps) -> None:
        self.maps = maps
        self._affine = maps.element.dim == len(maps.centre) + 1
        if self._affine:
            self._jacobians = maps.nodes[:, 1:].swapaxes(1, 2)
        else:
            self._middles, self._jacobians = maps.at(maps.centre)
        self._inverses = _left_inverses(self._jacobians)
        self._regular = self._inverses.any(axis=(1, 2))
        self._sizes = np.abs(maps.nodes).max(axis=(1, 2))

    def at(self, cells: Array, points: Array, limits: NewtonLimits = ROUGH) -> Preimages:
        """Return the reference coordinates of each `points[i]` in `cells[i]`.

        Args:
            cells: Places in the list of `maps`.
            limits: For Newton's method. A straight simplex is inverted exactly, however far away the point is.
        """
        targets = points - self.maps.origins.take(cells, axis=0)
        inverses = self._inverses.take(cells, axis=0)
        if self._affine:
            return Preimages(_times(inverses, targets), last_steps=np.where(self._regular[cells], 0.0, np.inf))

        def linearize(pairs: Array, reference: Array) -> tuple[Array, Array]:
            images, jacobians = self.maps[cells[pairs]].at(reference)
            return targets[pairs] - images, jacobians

        start = self.maps.centre + _times(inverses, targets - self._middles.take(cells, axis=0))
        return invert_maps(linearize, start, limits)

    def contain(self, cells: Array, points: Array) -> Array:
        """Tell for each i whether `points[i]` lies in `cells[i]`, to the tolerance of `ROUGH`."""
        reference, last_steps = self.at(cells, points)
        held = (last_steps <= ROUGH.tolerance) & (self.gaps(reference) <= ROUGH.tolerance)
        is_facet = reference.shape[1] < points.shape[1]
        if is_facet:
            distances = self._distances(cells[held], reference[held], points[held])
            held[held] = distances <= ROUGH.tolerance * self._sizes[cells[held]]
        return held

    def gaps(self, reference: Array) -> Array:
        """Return how far each row of reference coordinates lies outside the reference cell: 0 within it."""
        normals, levels = reference_facets(self.maps.element.cell_type)
        return (reference @ normals.T - levels).max(axis=1, initial=0)

    def _distances(self, cells: Array, reference: Array, points: Array) -> Array:
        """Return the distance of each `points[i]` from the image of `reference[i]` in `cells[i]`."""
        if self._affine or not len(cells):
            images = _times(self._jacobians.take(cells, axis=0), reference)
        else:
            images, _ = self.maps[cells].at(reference)
        return np.linalg.norm(points - self.maps.origins.take(cells, axis=0) - images, axis=1)


def strictly_inside(maps: CellMaps, points: Array) -> Array:
    """Tell for each cell i of `maps` whether `points[i]` lies inside it by more than round-off."""
    targets = points - maps.origins
    round_off = maps.round_off
    normals, levels = reference_facets(maps.element.cell_type)
    inside = np.zeros(len(points), dtype=bool)

    def linearize(pairs: Array, reference: Array) -> tuple[Array, Array]:
        images, jacobians = maps[pairs].at(reference)
        residuals = targets[pairs] - images
        reached = np.linalg.norm(residuals, axis=1) <= round_off[pairs] / 2
        found = pairs[reached]
        gradients = normals @ invert_jacobians(jacobians[reached])
        margins = round_off[found, None] * np.linalg.norm(gradients, axis=2)
        inside[found] = np.all(reference[reached] @ normals.T + margins < levels, axis=1)
        residuals[reached] = 0  # which ends the iteration for these points
        return residuals, jacobians

    invert_maps(linearize, np.tile(maps.centre, (len(points), 1)), _STRICT)
    return inside


def _left_inverses(matrices: Array) -> Array:
    """Return the inverse of each square matrix in a stack, or the pseudo-inverse of each tall one; 0 if singular."""
    _, height, width = matrices.shape
    if height == width:
        return invert_jacobians(matrices)
    orthogonal, triangular = np.linalg.qr(matrices)
    return invert_jacobians(triangular) @ orthogonal.swapaxes(1, 2)


def _times(matrices: Array, vectors: Array) -> Array:
    """Return the product of each matrix in a stack with its own vector."""
    return np.einsum("cij,cj->ci", matrices, vectors)
