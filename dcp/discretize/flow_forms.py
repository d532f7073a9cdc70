"""The flow K∇y·n through the boundary as a form, by the method's own conservative flux.

Each term is integrated by the very rule that assembled it, so that the flows close the balance to round-off.
"""

from typing import Any

import ufl

from dcp.discretize.formulation import Formulation, Load
from dcp.forms.equation import Expr, Form
from dcp.forms.method import Fields


def weak_flow(formulation: Formulation, state: Fields, loads: list[Load], v: Expr | float) -> Form:
    """Return the flow where the form itself imposes the boundary conditions, but for their nonlinear terms.

    Args:
        state: A function for each of the method's blocks.
        loads: The data on the boundary, the controls' included.
        v: The test function that is constant on each boundary facet, or 1 for the whole flow.
    """
    method = formulation.method
    rule = formulation.operator_degree
    boundary_y = sum(method.neumann_weight(state))
    penalty = _dirichlet_response(formulation, formulation.data.binder.one, ufl.zero(formulation.domain.dimension))
    form: Form = 0
    for kind, value, measure in loads:
        weight = penalty if kind.is_value else 1
        form += weight * value * v * measure
    form += sum(-robin * boundary_y * v * part.measure(rule) for part, robin in formulation.data.neumann_parts)
    fields = {block.name: field for block, field in zip(formulation.state.blocks, state, strict=True)}
    form += -_dirichlet_response(formulation, fields["state"], fields.get("flux")) * v * method.geometry.ds_weak
    return form


def nonlinear_terms(formulation: Formulation, state: Fields, v: Expr | float, on_boundary: bool) -> Form:
    """Return the nonlinear terms in the cells or on the boundary, tested with v."""
    return sum(
        function(state[formulation.block_seen_on(part)]) * v * part.measure(formulation.term_degree)
        for _, part, function in formulation.data.nonlinear_terms
        if part.on_boundary == on_boundary
    )


def _dirichlet_response(formulation: Formulation, y: Expr, flux: Expr | None) -> Expr:
    """Return σy − K∇y·n, as the method has it: the numerical flux on a Dirichlet facet is σg less this.

    A symmetric method needs no statement of its own: this is the weight of a Dirichlet value, without the upwinding,
    and with the state in the place of the test function. The flux changes its sign, as it does in the adjoint.

    Args:
        y: The state, or any function in its place.
        flux: The method's own flux; None if it has none.
    """
    method = formulation.method
    adjoint_flux = None if flux is None else -flux
    fields: dict[str, Any] = {"state": y, "flux": adjoint_flux}
    weights = method.dirichlet_weight([fields.get(block.name, 0) for block in formulation.state.blocks])
    return sum(weights) - method.inflow * y
