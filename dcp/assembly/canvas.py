"""Finite element functions as values on a VTK grid."""

import basix
import numpy as np
from basix.ufl import element
from dolfinx import fem, plot
from dolfinx.mesh import Mesh

from dcp.assembly.assembler import Assembler, function
from dcp.assembly.measures import Part
from dcp.assembly.quadrature import node_rule
from dcp.forms.equation import Expr
from dcp.mesh.grid import Grid
from dcp.parallel import Array

VTK_VERTEX = 1
"""VTK's number for a cell that is one point."""
_LINEAR_TYPES = {"interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
_LAGRANGE_TYPES = {"interval": 68, "triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}


def _owned_cells(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def _by_cell(source: fem.Function) -> Array:
    """Return a function's coefficients, one owned cell a row."""
    space = source.function_space
    return source.x.array[space.dofmap.list[: _owned_cells(space.mesh)]]


class Canvas:
    """VTK's Lagrange cells on a mesh. Their nodes are equispaced, which those of DOLFINx's elements are not.

    Args:
        degree: The cells get this degree, or the geometry's if that is higher. A mesh of points has the degree 0.
        continuous: Whether neighbouring cells share their nodes.
    """

    def __init__(self, mesh: Mesh, degree: int, continuous: bool) -> None:
        self.mesh = mesh
        self.cell = mesh.basix_cell()
        self.degree = 0
        if self.cell.name != "point":
            self.degree = max(degree, mesh.geometry.cmaps[0].degree)
            family = "Lagrange" if continuous else "DG"
            equispaced = element(family, self.cell, self.degree, basix.LagrangeVariant.equispaced)
            self.space = fem.functionspace(mesh, equispaced)

    def values(self, source: fem.Function) -> Array:
        """Return a function's values at the nodes. A vector gets three components."""
        if not self.degree:
            return _by_cell(source)[:, 0]
        if source.ufl_shape:
            has_components = source.function_space.num_sub_spaces > 0
            components = [self.values(source.sub(i) if has_components else source) for i in range(source.ufl_shape[0])]
            return np.pad(np.column_stack(components), ((0, 0), (0, 3 - len(components))))
        result = fem.Function(self.space)
        result.interpolate(source)
        result.x.scatter_forward()
        return result.x.array.copy()

    def at_nodes(self, assembler: Assembler, expression: Expr, part: Part) -> Array:
        """Return a scalar expression's values at the nodes that lie in a part, and NaN at the others.

        Args:
            assembler: For the domain that `part` belongs to. The canvas is on its mesh, or on one of its submeshes.
        """
        space = self.space if self.degree else fem.functionspace(self.mesh, ("DG", 0))
        rule = node_rule(part.cell_type, self.degree, basix.LagrangeVariant.equispaced)
        values = function(space, assembler.nodal(expression, space, part.measure(rule)))
        return values.x.array.copy() if self.degree else self.values(values)

    def fitted(self, source: fem.Function, within_range: bool = False) -> Array:
        """Return at the nodes each cell's polynomial that is nearest to a function on quadrature points.

        A cell with fewer points than nodes gets the function's mean.

        Args:
            source: A scalar function with a quadrature element.
            within_range: Whether to clip the result to the range of the function's values in each cell, which it may
                leave.
        """
        points, weights = source.ufl_element().custom_quadrature()
        basis = self.space.element.basix_element.tabulate(0, points)[0, :, :, 0] * np.sqrt(weights)[:, None]
        samples = _by_cell(source)
        if len(points) >= basis.shape[1]:
            nodal = (samples * np.sqrt(weights)) @ np.linalg.pinv(basis).T
        else:
            nodal = (samples @ weights / weights.sum())[:, None]
        if within_range and len(samples):
            nodal = np.clip(nodal, samples.min(axis=1, keepdims=True), samples.max(axis=1, keepdims=True))
        result = np.zeros(self.space.dofmap.list.size)
        result[self.space.dofmap.list[: len(samples)]] = nodal
        return result

    def grid(self, point_data: dict[str, Array], cell_data: dict[str, Array] | None = None) -> Grid:
        """Return the owned cells as a grid with some arrays.

        Args:
            point_data: By name, values at the nodes, as `values` returns them.
            cell_data: By name, a value for each owned cell.
        """
        owned = _owned_cells(self.mesh)
        cell_data = cell_data or {}
        if not self.degree:
            geometry = self.mesh.geometry
            points = geometry.x[geometry.dofmaps[0][:owned, 0]]
            return Grid(points, np.arange(owned)[:, None], VTK_VERTEX, point_data, cell_data)
        topology, _, points = plot.vtk_mesh(self.space, np.arange(owned, dtype=np.int32))  # type: ignore[arg-type]
        cells = topology.reshape(owned, 1 + self.space.element.space_dimension)[:, 1:]
        cell_types = _LINEAR_TYPES if self.degree == 1 else _LAGRANGE_TYPES
        return Grid(points, cells, cell_types[self.cell.name], point_data, cell_data).compact()
