"""Carrying a state and its adjoint from a coarser mesh of straight simplices, as the start of a nonlinear solve."""

import numpy as np
from dolfinx import fem

from dcp.assembly.assembler import owned_size
from dcp.discretize.discretization import Discretization
from dcp.discretize.formulation import Formulation
from dcp.discretize.solution import Solution
from dcp.model.iterate import Iterate
from dcp.parallel import Array, fetch_rows


def can_carry_states(formulation: Formulation) -> bool:
    """Tell whether `point_from` serves a formulation. A trace on the facets is not carried."""
    domain = formulation.domain
    return domain.simplex and domain.affine and not any(block.on_facets for block in formulation.state.blocks)


def point_from(coarse: Solution, parents: Array, fine: Discretization, u: Array) -> Iterate:
    """Return given controls with the state and the adjoint of a coarser mesh, in the finer one's unknowns.

    Args:
        parents: For each owned and ghost cell, the global number of a coarse cell at or near it. That cell's
            polynomial is interpolated.
    """
    state = fine.formulation.state
    basis = _parents_basis(coarse.formulation, parents, state.scalar)

    def carried(functions: list[fem.Function]) -> Array:
        source = functions[state.index]
        cells = coarse.formulation.domain.owned_cells
        by_cell = source.x.array[source.function_space.dofmap.list[:cells]]
        values = np.zeros(state.scalar.dofmap.list.max(initial=-1) + 1)
        of_parents = fetch_rows(fine.formulation.domain.comm, by_cell, parents)
        values[state.scalar.dofmap.list] = np.einsum("cnb,cb->cn", basis, of_parents)
        coefficients = np.zeros(sum(state.sizes))
        state.split(coefficients)[state.index][:] = values[: owned_size(state.scalar)]
        return fine.matrices.unknowns.interpolate(coefficients)

    return Iterate(u, carried(coarse.state), carried(coarse.adjoint))


def _parents_basis(coarse: Formulation, parents: Array, space: fem.FunctionSpace) -> Array:
    """Return the parents' basis functions at the nodes of a finer space, in the shape (cell, node, function)."""
    domain = coarse.domain
    d = domain.dimension
    own_corners = domain.corners(slice(domain.owned_cells)).reshape(-1, (d + 1) * d)
    corners = fetch_rows(domain.comm, own_corners, parents).reshape(-1, d + 1, d)
    nodes = space.tabulate_dof_coordinates()[space.dofmap.list, :d]
    reference = (nodes - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    element = space.element.basix_element
    return element.tabulate(0, reference.reshape(-1, d))[0, :, :, 0].reshape(*nodes.shape[:2], element.dim)
