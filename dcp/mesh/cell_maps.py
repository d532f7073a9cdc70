"""The maps from the reference cell onto many cells at once, straight or curved."""

from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dcp.parallel import Array

_ROUND_OFF = 16 * np.finfo(float).eps
"""The relative error of a mapped point, with a safe margin."""
_LEBESGUE = 2.0
"""A bound on the sum of the absolute values of the second-order shape functions, on every kind of cell."""


@dataclass(frozen=True)
class CellMaps:
    """The geometry of a list of cells. A cell may be in the list several times."""

    element: basix.finite_element.FiniteElement
    origins: Array
    """The coordinates of each cell's first node."""
    nodes: Array
    """In the shape (cell, node, coordinate), measured from `origins`, so a small cell far from 0 loses no digits."""

    @classmethod
    def of(cls, mesh: Mesh, cells: Array | slice) -> "CellMaps":
        """Return the maps of some of a mesh's cells.

        Args:
            mesh: It may be a submesh of facets.
            cells: Their numbers on this rank. One may occur several times.
        """
        geometry = mesh.geometry
        nodes = geometry.x[:, : geometry.dim].take(geometry.dofmaps[0][cells], axis=0)
        element = lagrange_element(mesh.basix_cell(), geometry.cmaps[0].degree)
        return cls(element, origins=nodes[:, 0].copy(), nodes=nodes - nodes[:, :1])

    def __getitem__(self, cells: Array) -> "CellMaps":
        return replace(self, origins=self.origins[cells], nodes=self.nodes[cells])

    @property
    def centre(self) -> Array:
        """The middle of the reference cell."""
        return self.element.points.mean(axis=0)

    @property
    def round_off(self) -> Array:
        """For each cell, the distance below which its coordinates cannot tell points apart, with a safe margin."""
        magnitudes = np.abs(self.origins).max(axis=1) + np.abs(self.nodes).max(axis=(1, 2))
        return _ROUND_OFF * magnitudes

    @cached_property
    def boxes(self) -> tuple[Array, Array]:
        """The lower and the upper corners of boxes that contain the cells."""
        lower, upper = self.spans(np.eye(self.origins.shape[1]))
        return self.origins + lower, self.origins + upper

    def at(self, reference: Array) -> tuple[Array, Array]:
        """Evaluate the maps and their derivatives.

        Args:
            reference: One reference point for all cells, or a row for each cell.

        Returns:
            The images, measured from `origins`, and the Jacobians in the shape (cell, coordinate, reference axis).
        """
        table = self.element.tabulate(1, np.atleast_2d(reference))[..., 0]
        values = table.swapaxes(0, 1) @ self.nodes
        return values[:, 0], values[:, 1:].swapaxes(1, 2)

    def facet_normals(self, facets: Array, jacobians: Array) -> tuple[Array, Array]:
        """Return the outward unit normal of one facet of each cell, and the cell's height over that facet.

        Args:
            facets: For each cell, the facet's number among that cell's facets.
            jacobians: What `at` gives for a point on each of those facets.
        """
        reference_normals, _ = reference_facets(self.element.cell_type)
        gradients = np.einsum("fi,fij->fj", reference_normals[facets], invert_jacobians(jacobians))
        heights = 1 / np.linalg.norm(gradients, axis=1, keepdims=True)
        return gradients * heights, heights

    def spans(self, directions: Array) -> tuple[Array, Array]:
        """Return a lower and an upper bound on direction · (x − origin) over each cell, for each direction.

        A curved cell gets the bounds of the straight cell between its vertices, widened by how far it can bulge.

        Args:
            directions: The rows of one matrix for all cells, or of one matrix for each cell.
        """
        linear = lagrange_element(self.element.cell_type, 1)
        heights = np.ascontiguousarray((self.nodes @ directions.swapaxes(-1, -2)).swapaxes(0, 1))
        corners = heights[: linear.dim]
        bulge = 0.0
        if self.element.degree > 1:
            straight = np.tensordot(linear.tabulate(0, self.element.points)[0, :, :, 0], corners, 1)
            bulge = _LEBESGUE * np.abs(heights - straight).max(axis=0)
        return corners.min(axis=0) - bulge, corners.max(axis=0) + bulge


def reference_facets(cell: basix.CellType) -> tuple[Array, Array]:
    """Return the outward normals and the levels of the reference cell's facets: inside it, normal · x < level."""
    vertices = basix.geometry(cell)
    is_interval = vertices.shape[1] <= 1
    normals = np.array([[-1.0], [1.0]]) if is_interval else basix.cell.facet_outward_normals(cell)
    levels = (vertices @ normals.T).max(axis=0)
    return normals, levels


def invert_jacobians(matrices: Array) -> Array:
    """Return the inverse of each matrix in a stack, and zero in place of a singular one's."""
    regular = np.linalg.det(matrices) != 0
    inverses = np.zeros(matrices.shape)
    inverses[regular] = np.linalg.inv(matrices[regular])
    return inverses


def facet_vertices(cell: basix.CellType) -> Array:
    """Return the numbers of each facet's vertices, one facet a row."""
    return np.array(basix.topology(cell)[-2])


def lagrange_element(cell: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    """Return the Lagrange element with evenly spaced nodes, which is the one that a mesh's geometry uses."""
    return basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced)
