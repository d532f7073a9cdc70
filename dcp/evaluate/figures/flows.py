"""The flow K∇y·n through the boundary by the method's conservative flux, and the balance that it is part of.

Testing the discrete equation with the constant 1 gives that balance. So each term here is integrated by the very rule
that assembled it, and the terms cancel to round-off.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dcp.assembly.assembler import assign
from dcp.assembly.measures import Part
from dcp.binding.control_kinds import SOURCE
from dcp.discretize.formulation import Formulation, Load
from dcp.discretize.maps.nodal_dirichlet import at_nodes
from dcp.discretize.solution import Solution
from dcp.forms.equation import Expr, Form
from dcp.levels import Balance
from dcp.parallel import Array, total


class FacetSpace:
    """A function space with one value on each boundary facet, for the flows. One serves all times."""

    def __init__(self, formulation: Formulation) -> None:
        mesh, self.places = formulation.assembler.mesh_of(Part(formulation.domain, on_boundary=True))
        self.space = fem.functionspace(mesh, ("DG", 0))
        self.nodal = formulation.layout.dirichlet.where(~formulation.weak_dirichlet.mask)
        """Where a continuous state takes its values at nodes."""
        self.density = fem.Function(formulation.state.scalar)


def flows_and_balance(solution: Solution, boundary: FacetSpace) -> tuple[dict[str, float], Balance]:
    """Return the flow into the domain through each named side, and the balance of the whole domain.

    The imbalance is sources + flows − absorbed − convected. In time, what is stored counts as imbalance here.
    """
    formulation = solution.formulation
    data = formulation.data
    assembler = formulation.assembler
    comm = formulation.domain.comm
    loads = formulation.loads()
    sources = assembler.scalar(sum(value * measure for kind, value, measure in loads if not kind.on_boundary))
    if data.point_sources:
        sources += float(data.point_sources.strength.sum())
    for control, degree in zip(solution.controls, formulation.coupling_degrees, strict=True):
        space = control.space
        load = Load(space.data.kind, space.data.gain * control.function, space.acting_measure(degree))
        if load.kind is SOURCE:
            sources += space.assembler.scalar(load.value * load.measure)
        elif not space.at_state_nodes:
            loads.append(load)
    loads = [load for load in loads if load.kind.on_boundary]
    by_facet = _facet_flows(solution, loads, boundary)
    flows = total(comm, by_facet)
    convected = assembler.scalar(_convected(solution, loads))
    y = solution.state[formulation.state.index]
    absorbed = assembler.scalar(data.operator.adjoint().reaction * y * formulation.method.geometry.dx)
    absorbed += assembler.scalar(_nonlinear_terms(solution, 1, on_boundary=False))
    imbalance = sources + flows - absorbed - convected
    by_name = {name: total(comm, by_facet[mask]) for name, mask in formulation.layout.named_sides.items()}
    return by_name, Balance(sources=sources, flows=flows, absorbed=absorbed, convected=convected, imbalance=imbalance)


def _facet_flows(solution: Solution, loads: list[Load], boundary: FacetSpace) -> Array:
    """Return the flow through each of the domain's boundary facets.

    Args:
        loads: The data on the boundary, the controls' included.
    """
    formulation = solution.formulation
    method = formulation.method
    rule = formulation.operator_degree
    space = boundary.space
    v = ufl.TestFunction(space)
    boundary_y = sum(method.neumann_weight(solution.state))
    penalty = _dirichlet_response(solution, formulation.data.binder.one, ufl.zero(formulation.domain.dimension))
    form: Form = 0
    for kind, value, measure in loads:
        weight = penalty if kind.is_value else 1
        form += weight * value * v * measure
    form += sum(-robin * boundary_y * v * part.measure(rule) for part, robin in formulation.data.neumann_parts)
    form += -_nonlinear_terms(solution, v, on_boundary=True)
    fields = {block.name: field for block, field in zip(formulation.state.blocks, solution.state, strict=True)}
    form += -_dirichlet_response(solution, fields["state"], fields.get("flux")) * v * method.geometry.ds_weak
    if solution.reactions is not None:
        form += _nodal_flow(solution, solution.reactions, v, boundary)
    values = formulation.assembler.vector(form, space)
    result = np.zeros(len(formulation.domain.boundary))
    result[boundary.places[: len(values)]] = values[space.dofmap.list[: len(values), 0]]
    return result


def _nonlinear_terms(solution: Solution, v: Expr | float, on_boundary: bool) -> Form:
    """Return the nonlinear terms in the cells or on the boundary, tested with v."""
    formulation = solution.formulation
    return sum(
        function(solution.state[formulation.block_seen_on(part)]) * v * part.measure(formulation.term_degree)
        for _, part, function in formulation.data.nonlinear_terms
        if part.on_boundary == on_boundary
    )


def _dirichlet_response(solution: Solution, y: Expr, flux: Expr | None) -> Expr:
    """Return σy − K∇y·n, as the method has it: the numerical flux on a Dirichlet facet is σg less this.

    A symmetric method needs no statement of its own: this is the weight of a Dirichlet value, without the upwinding,
    and with the state in the place of the test function. The flux changes its sign, as it does in the adjoint.

    Args:
        y: The state, or any function in its place.
        flux: The method's own flux; None if it has none.
    """
    method = solution.formulation.method
    adjoint_flux = None if flux is None else -flux
    fields: dict[str, Any] = {"state": y, "flux": adjoint_flux}
    weights = method.dirichlet_weight([fields.get(block.name, 0) for block in solution.formulation.state.blocks])
    return sum(weights) - method.inflow * y


def _nodal_flow(solution: Solution, reactions: Array, v: Expr, boundary: FacetSpace) -> Form:
    """Return the flow where a continuous state takes values at nodes: K∇y·n, plus what that misses of the reactions.

    Sharing out the reactions alone would let a corner's node carry flow from one side into the other.

    Args:
        reactions: The residual of the state equation at the owned nodes, before the Dirichlet values replace it.
        v: The test function that is constant on each boundary facet.
    """
    formulation = solution.formulation
    assembler = formulation.assembler
    space = formulation.state.scalar
    (y,) = solution.state
    part = boundary.nodal
    density = boundary.density
    flux = ufl.dot(formulation.method.L.flux(y), formulation.method.n)
    measure = part.measure(formulation.operator_degree)
    missed = reactions - assembler.vector(flux * formulation.state.test[0] * measure, space)
    weights = assembler.node_weights(space, at_nodes(part, space))
    assign(density, np.divide(missed, weights, out=np.zeros(len(missed)), where=weights > 0))
    return flux * v * measure + density * v * at_nodes(part, space)


def _convected(solution: Solution, loads: list[Load]) -> Form:
    """Return ∫ β·n y over the boundary, with the Dirichlet value for y where that is upwind."""
    formulation = solution.formulation
    method = formulation.method
    rule = formulation.operator_degree
    y = solution.state[formulation.state.index]
    outward = ufl.dot(method.L.convection, method.n)
    boundary_y = sum(method.neumann_weight(solution.state))
    form = outward * y * formulation.layout.dirichlet.measure(rule) + method.inflow * y * method.geometry.ds_weak
    form += sum(-method.inflow * value * measure for kind, value, measure in loads if kind.is_value)
    return form + sum(outward * boundary_y * part.measure(rule) for part, _ in formulation.data.neumann_parts)
