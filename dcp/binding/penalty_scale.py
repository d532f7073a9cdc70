"""The scale of an interior penalty, where the diffusion K depends on the state.

A penalty must grow where K on a facet far exceeds K within the cell. For a given K, a bound on K⁻¹ is sampled in each
cell. Samples cannot be differentiated by the state, so here K⁻¹ is taken at the state in the cell's centre. Taylor's
formula gives that from any point of the cell, as an expression in the state's derivatives.
"""

import math

import ufl

from dcp.binding.problem_data import ProblemData
from dcp.forms.equation import Expr

_HIGHEST_ORDER_IF_CURVED = 2
"""On cells that are not affine, Taylor's formula is not exact anyway, and higher derivatives make huge kernels."""


def resistance_at_centre(data: ProblemData, sampled_bound: Expr | None) -> Expr:
    """Return a method's `greatest_resistance` for a diffusion that depends on the state.

    Args:
        sampled_bound: A bound on K⁻¹ in each cell at the typical state, if K varies within cells by itself.
    """
    present = data.binder.state
    L = data.operator
    centre_state = _state_at_centre(data)
    if sampled_bound is None:
        return present.replaced(L.resistance, centre_state)
    return present.frozen(L.least_diffusion) / present.replaced(L.least_diffusion, centre_state) * sampled_bound


def _state_at_centre(data: ProblemData) -> Expr:
    """Return the value that the present state has at the centre of the cell."""
    binder = data.binder
    order = binder.degree
    if not data.domain.affine:
        order = min(order, _HIGHEST_ORDER_IF_CURVED)
    way = binder.cellwise(data.domain.midpoints) - binder.x
    value = derivatives = binder.state.function
    for j in range(1, order + 1):
        derivatives = ufl.grad(derivatives)
        term = derivatives
        for _ in range(j):
            term = ufl.dot(term, way)
        value = value + term / math.factorial(j)
    return value


def excess_over_centre(diffusion: Expr, resistance: Expr) -> Expr:
    """Return a bound on the factor by which the diffusion exceeds the inverse of a resistance, in any direction."""
    if not diffusion.ufl_shape:
        return diffusion * resistance
    deviation = resistance * diffusion - ufl.Identity(diffusion.ufl_shape[0])
    return 1 + ufl.sqrt(ufl.inner(deviation, deviation))
