"""Interpolation between function spaces on the same cells, as sparse matrices."""

import basix
import numpy as np
from dolfinx import fem

from dcp.assembly.assembler import owned_size
from dcp.linalg.rows import Rows, dense_rows, diagonal_rows
from dcp.mesh.distribute import global_numbers
from dcp.parallel import Array, Comm

_ROUND_OFF = 1e-13
"""A basis function's value below this is taken for 0, so that it takes no entry of a sparse matrix."""


def places_of_nodes(space: fem.FunctionSpace) -> tuple[Array, Array]:
    """Return for each owned node of a scalar space a cell that holds it, and the node's number in that cell."""
    dofs = space.dofmap.list
    places = np.empty(dofs.size, np.int64)
    places[dofs.ravel()] = np.arange(dofs.size)
    return np.divmod(places[: owned_size(space)], dofs.shape[1])


def values_at_nodes(element: basix.finite_element.FiniteElement, space: fem.FunctionSpace) -> Array:
    """Return an element's basis functions at the nodes of a space's reference cell, one node a row."""
    values = element.tabulate(0, space.element.interpolation_points)[0, :, :, 0]
    return np.where(np.abs(values) < _ROUND_OFF, 0, values)


def interpolation(comm: Comm, source: fem.FunctionSpace, target: fem.FunctionSpace) -> Rows:
    """Return this rank's rows of the matrix that interpolates from one scalar space into another.

    Args:
        source: Its coefficients are the columns.
        target: Its nodes are the rows. Its mesh is the source's, or has the same cells in the same order.
    """
    if source.ufl_element() == target.ufl_element():
        return diagonal_rows(comm, np.ones(owned_size(target)))
    cells, nodes = places_of_nodes(target)
    values = values_at_nodes(source.element.basix_element, target).take(nodes, axis=0)
    columns = global_numbers(source.dofmap.index_map)[source.dofmap.list].take(cells, axis=0)
    return dense_rows(values, columns, source.dofmap.index_map.size_global)
