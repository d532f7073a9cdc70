"""The state's and the adjoint's boundary value problems, as a method takes them, and their values at either end."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import ufl

from dcp.assembly.assembler import Assembler
from dcp.assembly.measures import Part, split_by
from dcp.assembly.quadrature import Rule
from dcp.binding.control_kinds import INITIAL, ON_INTERFACE, SOURCE
from dcp.binding.problem_data import ProblemData, derivative
from dcp.errors import InputError
from dcp.forms.equation import Equation, Expr, Piece
from dcp.parallel import anywhere


class ControlValue(NamedTuple):
    """A control as UFL."""

    value: Expr
    rule: int | None = None
    """The degree of the only quadrature rule that can read it, if it lives on that rule's points."""


type Loads = Sequence[tuple[Part, Expr]]  # right-hand sides, each with the part on which it acts


def state_equation(
    data: ProblemData, rule: Rule, controls: Sequence[ControlValue] | None = None, further: Loads = ()
) -> Equation:
    """Return the state equation L y = f with its boundary conditions. Point sources are left out.

    Args:
        rule: The quadrature rule of the data's measures, unless a control lives on the points of another.
        controls: The value of each control. By default all are 0.
        further: More right-hand sides, such as the nonlinear terms. Each acts on all cells, or on whole sides.
    """
    given = controls or [ControlValue(ufl.zero())] * len(data.controls)

    def piece(part: Part, value: Expr | float, numbers: list[int], robin: Expr | float = 0) -> Piece:
        """Return the datum on a part: this value, the controls with these numbers, and the further loads."""
        rules = {given[i].rule for i in numbers} - {None}
        if len(rules) > 1:
            raise InputError("the error cannot be estimated where controls on different quadrature points overlap.")
        value += sum(data.controls[i].gain * given[i].value for i in numbers)
        for other, load in further:
            if _meet(other, part):
                value += load
        return Piece(value, part.measure(next(iter(rules), None) or rule), robin)

    distributed = [i for i, control in enumerate(data.controls) if control.kind is SOURCE]
    sources = []
    for part, within in split_by(data.layout.cells, [data.controls[i].part for i in distributed]):
        numbers = [distributed[i] for i in within]
        sources.append(piece(part, data.source + sum(data.controls[i].offset for i in numbers), numbers))
    sides = [(side.kind, piece(side.part, side.value, side.controls, side.robin)) for side in data.sides]
    dirichlet = [each for kind, each in sides if kind.is_value]
    neumann = [each for kind, each in sides if not kind.is_value]
    interfaces = []
    for interface in data.interfaces:
        part = interface.parts.part
        acting = [i for i, each in enumerate(data.controls) if each.kind is ON_INTERFACE and _meet(each.part, part)]
        offsets = sum(data.controls[i].offset for i in acting)
        own_rule = next(filter(None, (given[i].rule for i in acting)), rule)
        interfaces.append(interface.for_method(piece(part, interface.source + offsets, acting).value, own_rule))
    return Equation(data.operator, sources, dirichlet, neumann, interfaces)


def _meet(one: Part, other: Part) -> bool:
    """Tell whether two parts share a cell or a facet. This is collective."""
    return one.on_boundary == other.on_boundary and anywhere(one.domain.comm, one.mask & other.mask)


def linearization_loads(data: ProblemData, y: Expr, z: Expr, controls: Sequence[ControlValue]) -> Loads:
    """Return the loads that the adjoint's equation gets from the data that depend on the state, but for the capacity.

    The weak form's integrands are K∇y·∇z + (β·∇y + c y − f) z in the cells, and (ρ y − g) z on the Neumann boundary,
    with the controls' terms in f and g. A load is minus an integrand's derivative by the state within its data.

    Args:
        y: The state.
        z: The adjoint.
        controls: The value of each control.
    """
    present = data.binder.state
    if not data.keys_in_the_state:
        return []
    L = data.operator
    cells = data.layout.cells
    integrands = [(cells, ufl.inner(L.flux(y), ufl.grad(z))), (cells, L.transport(y) * z), (cells, -data.source * z)]
    acting = [control.gain * given.value for control, given in zip(data.controls, controls, strict=True)]
    integrands += [
        (each.part, -term * z) for each, term in zip(data.controls, acting, strict=True) if each.kind is SOURCE
    ]
    integrands += [(each.parts.part, -each.source * z) for each in data.interfaces]
    for side in data.sides:
        if not side.kind.is_value:
            terms = [side.robin * y, -side.value, *(-acting[i] for i in side.controls)]
            integrands += [(side.part, term * z) for term in terms]
    return [(part, -derivative(partial(present.replaced, each), y)) for part, each in integrands if present.is_in(each)]


def adjoint_equation(
    data: ProblemData,
    assembler: Assembler,
    rule: Rule,
    y: Expr,
    boundary_y: Expr,
    further: Loads = (),
    controls: Sequence[ControlValue] = (),
) -> Equation:
    """Return the adjoint equation L* z = ∂J/∂y, without its loads at points.

    On the Dirichlet boundary z = 0. On the Neumann boundary K∇z·n + (ρ + β·n) z is the cost's derivative there.

    Args:
        rule: The quadrature rule of the data's measures, unless a control in a load lives on the points of another.
        y: The state in the cells.
        boundary_y: The state on the boundary, where a method may have a trace of its own.
        further: More right-hand sides, such as those of the nonlinear terms and the `linearization_loads`.
        controls: The controls that those loads may hold.
    """

    def state_on(part: Part) -> Expr:
        return boundary_y if part.on_boundary else y

    loads = [load for each in data.observations for load in each.adjoint_loads(data, assembler, y, boundary_y)]
    loads += [(part, derivative(term, boundary_y)) for part, term in data.boundary_terms.items()]
    loads += further
    if data.state_term is not None:
        loads.append((data.layout.cost_region, derivative(data.state_term, state_on(data.layout.cost_region))))

    def pieces(base: Part, robin: Expr | float = 0) -> list[Piece]:
        acting = [(part, load) for part, load in loads if part.on_boundary == base.on_boundary]
        return [Piece(load, part.measure(rule_for(load)), robin) for part, load in _sums_on_pieces(base, acting)]

    def rule_for(load: Expr) -> Rule:
        held = ufl.algorithms.extract_type(load, ufl.Coefficient)
        return next((each.rule for each in controls if each.rule and each.value in held), rule)

    outflow = ufl.dot(data.operator.convection, data.binder.n)
    dirichlet = []
    if not data.layout.dirichlet.empty:
        dirichlet.append(Piece(ufl.zero(), data.layout.dirichlet.measure(rule)))
    neumann = [piece for part, robin in data.neumann_parts for piece in pieces(part, robin + outflow)]
    interfaces = []
    for interface in data.interfaces:
        released = sum(load for part, load in loads if _meet(part, interface.parts.part))
        interfaces.append(interface.for_method(released, rule))
    return Equation(data.operator.adjoint(), pieces(data.layout.cells), dirichlet, neumann, interfaces)


def initial_value(data: ProblemData, controls: Sequence[ControlValue]) -> Loads:
    """Return the state at the time 0 with these controls, on parts that cover the cells once."""
    acting = [(each, given.value) for each, given in zip(data.controls, controls, strict=True) if each.kind is INITIAL]
    values = [each.gain * u + each.offset for each, u in acting]
    pieces = split_by(data.layout.cells, [each.part for each, _ in acting])
    initial = []
    for part, within in pieces:
        if within:
            initial.append((part, cast(Expr, sum(values[i] for i in within))))
        else:
            initial.append((part, data.initial))
    return initial


def final_load(data: ProblemData, assembler: Assembler, y: Expr) -> Loads:
    """Return capacity × adjoint at the end, for the state y then, on parts that cover the cells once.

    A final target on a boundary adds its load on the Neumann sides, which no function can match unless it is 0.
    """
    loads = [load for each in data.observed(final=True) for load in each.adjoint_loads(data, assembler, y, y)]
    in_cells = [(part, load) for part, load in loads if not part.on_boundary]
    on_sides = [(part.where(~data.layout.dirichlet.mask), load) for part, load in loads if part.on_boundary]
    return [*_sums_on_pieces(data.layout.cells, in_cells), *on_sides]


def _sums_on_pieces(base: Part, loads: Loads) -> Loads:
    """Cut `base` along the borders of the loads' parts, and return each piece with the sum of the loads on it."""
    pieces = split_by(base, [part for part, _ in loads])
    return [(piece, sum((loads[i][1] for i in within), ufl.zero())) for piece, within in pieces]
