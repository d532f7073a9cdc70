"""The cost, free of the cancellation in the solvers' form of it.

The solvers have ½ yᵀM y − dᵀy + constant. Where the state is near a target that is far from 0, such as 295 K, these
terms cancel, and their sum is round-off. The squares of the misfit itself must then be integrated. The same holds for
a control that is near its reference.
"""

from collections.abc import Callable

import ufl
from dolfinx import fem

from dcp.discretize.controls.space import ControlSpace
from dcp.forms.cost import control_product
from dcp.model.iterate import Iterate
from dcp.model.model import Model

_CANCELLED = 1e-4
"""A sum that is below this share of its terms has lost four digits, and more as the share falls."""


def has_cancelled(cost: float, cost_at_zero: float) -> bool:
    """Tell whether a cost in the solvers' form has lost too many digits to cancellation.

    Args:
        cost: The value of ½ xᵀM x − dᵀx + constant.
        cost_at_zero: The constant, which gives the size of the terms.
    """
    return abs(cost) < _CANCELLED * abs(cost_at_zero)


def accurate_cost(model: Model, at: Iterate, sum_of_parts: Callable[[], float]) -> float:
    """Return the cost at a point. As in `Model.cost`, the adjoint makes up for an iterative solver's error.

    Args:
        sum_of_parts: Returns the sum of the cost's parts, each computed on its own. It is asked only where needed.
    """
    cost = float(model.cost(at))
    if not has_cancelled(cost, model.cost_for_scales.constant):
        return cost
    parts = float(sum_of_parts())
    correction = model.equation.weighted_residual(at)
    if abs(correction) > abs(parts):  # the fit is exact, and a correction of first order means nothing
        return parts
    return parts + correction


def control_cost(space: ControlSpace, u: fem.Function, rule: int, interpolates_reference: bool) -> float:
    """Return what a control costs at the clock's time, from its difference to its reference. The sparsity is left out.

    Args:
        u: The control, as a function in `space`.
        rule: The degree of the quadrature rule for given data.
        interpolates_reference: Whether the reference is replaced by its interpolant.
    """
    data = space.data
    reference = data.reference
    if interpolates_reference and not data.spec.constant:
        reference = space.function(space.interpolant(reference))
    exact_degree = space.exact_degree(space.degree)
    measure = space.norm_measure(max(rule, exact_degree))
    squares = control_product(data.spec.norm, u - reference, u - reference) * measure
    cost = float(data.alpha) * space.assembler.scalar(squares) / 2
    if data.spec.table.smoothness:
        gradients = control_product("energy", u, u) * ufl.dx(space.mesh, degree=exact_degree)
        cost += data.spec.table.smoothness * space.assembler.scalar(gradients) / 2
    return cost
