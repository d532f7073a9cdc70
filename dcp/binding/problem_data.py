"""A problem's data on one mesh, with "auto" data derived, and the equations that they make up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import ufl

from dcp.binding.binder import Binder
from dcp.binding.layout import CONTROL, OBSERVED, UNCONTROLLED, UNOBSERVED, Parts, Rule
from dcp.errors import InputError, located
from dcp.forms.equation import Equation, Expr, Nowhere, Operator, Piece
from dcp.problem.manufactured import Manufactured
from dcp.problem.schema import Settings
from dcp.problem.values import Auto, Datum

type Integrand = Callable[[Expr], Expr]


class Side(NamedTuple):
    """A part of the boundary with its data. `robin` is None on a Dirichlet part."""

    number: int
    value: Expr
    robin: Expr | None


def derivative(integrand: Integrand | None, at: Expr, order: int = 1) -> Expr:
    if integrand is None:
        return ufl.zero()
    variable = ufl.variable(at)
    result = integrand(variable)
    for _ in range(order):
        result = ufl.diff(result, variable)
    return result


class Data:
    def __init__(self, settings: Settings, parts: Parts) -> None:
        self.settings, self.parts, self.kind = settings, parts, settings.control.kind
        self.binder = binder = Binder(parts.domain, settings.method.degree)
        self.given: dict[str, tuple[Expr, Callable[[Rule], Any]]] = {}
        """Each datum by key, with the measure of where it counts."""
        state, control, cost = settings.state, settings.control, settings.cost
        self.operator = Operator(
            *(
                self._bind(f"state.{key}", getattr(binder, key), getattr(state, key), parts.dx)
                for key in ("diffusion", "convection", "reaction")
            )
        )
        self.alpha = binder.constant(cost.alpha)
        self.gain = self._on_control("control.gain", control.gain)
        self.robin = self._on_control("control.robin", control.robin)
        self.lower = None if control.lower is None else self._on_control("control.lower", control.lower)
        self.upper = None if control.upper is None else self._on_control("control.upper", control.upper)
        self.state_term = self._term("cost.state_term", cost.state_term, "state", False)
        self.control_term = self._term("cost.control_term", cost.control_term, "control", not parts.distributed)
        self.source = self._field("state.source", state.source, parts.dx)
        self.offset = self._on_control("control.offset", control.offset)
        self.target = self._field("cost.target", cost.target, lambda rule: parts.dx(rule, OBSERVED), OBSERVED)
        if cost.norm == "l2":
            self.reference = self._on_control("cost.control_reference", cost.control_reference)
        else:
            self.reference = self._field("cost.control_reference", cost.control_reference, parts.dx)
        self.exact: Manufactured | None = None
        self.exact_control: Expr = None
        if settings.exact is not None:
            self._derive(settings)
        self.sides = [self._side(*condition) for condition in parts.conditions]
        if not parts.distributed:
            self.sides.append(Side(CONTROL, self.offset, self.robin if self.kind == "neumann" else None))
        self.boundary_terms = self._boundary_terms()
        """By the number of each Neumann part."""

    def _bind(self, key: str, bind: Callable[[Datum], Expr], datum: Datum, measure: Callable[[Rule], Any]) -> Expr:
        """Return None for "auto"."""
        if isinstance(datum, Auto):
            return None
        with located(key):
            self.given[key] = (bind(datum), measure)
        return self.given[key][0]

    def _field(self, key: str, datum: Datum, measure: Callable[[Rule], Any], cells: int | None = None) -> Expr:
        where = None if cells is None else self.parts.cell_masks[cells]
        return self._bind(key, lambda datum: self.binder.scalar(datum, where), datum, measure)

    def _on_boundary(self, key: str, datum: Datum, number: int) -> Expr:
        def bind(datum: Datum) -> Expr:
            return self.binder.on_facets(datum, self.parts.facet_masks[number])

        return self._bind(key, bind, datum, lambda rule: self.parts.ds(rule, number))

    def _on_control(self, key: str, datum: Datum) -> Expr:
        if self.parts.distributed:
            return self._field(key, datum, self.parts.controlled, CONTROL)
        return self._on_boundary(key, datum, CONTROL)

    def _term(self, key: str, datum: Datum | None, variable: str, on_boundary: bool) -> Integrand | None:
        if datum is None:
            return None
        with located(key):
            integrand = self.binder.term(datum, variable, on_boundary)
            integrand(self.alpha)  # a faulty one fails here, where its key is known
        return integrand

    def _side(self, key: str, table: Any, number: int) -> Side:
        if table.dirichlet is not None:
            value = self._on_boundary(f"{key}.dirichlet", table.dirichlet, number)
            return Side(number, self.exact.state if value is None and self.exact else value, None)
        robin = self._on_boundary(f"{key}.robin", table.robin, number)
        value = self._on_boundary(f"{key}.neumann", table.neumann, number)
        return Side(number, self.exact.neumann(robin) if value is None and self.exact else value, robin)

    def _boundary_terms(self) -> dict[int, Integrand]:
        datum, neumann = self.settings.cost.boundary_term, [side for side in self.sides if side.robin is not None]
        if isinstance(datum, Auto):
            assert self.exact is not None
            return {side.number: self.exact.adjoint_neumann(side.robin).__mul__ for side in neumann}
        if (integrand := self._term("cost.boundary_term", datum, "state", True)) is None:
            return {}
        if not neumann:
            raise InputError("cost.boundary_term: it acts on the Neumann boundary, and this problem has none.")
        return {side.number: integrand for side in neumann}

    def _derive(self, settings: Settings) -> None:
        """Bind the exact solution, and fill in the data that are "auto"."""
        assert settings.exact is not None
        fields = [
            self._field(f"exact.{key}", getattr(settings.exact, key), self.parts.dx) for key in ("state", "adjoint")
        ]
        y, z = (self.binder.constant(0.0) if isinstance(field, ufl.classes.Zero) else field for field in fields)
        self.exact = exact = Manufactured(self.operator, y, z, self.binder.n)
        pull = self.gain * exact.sensitivity(self.kind)
        self.exact_control = u = self._exact_control(settings, exact, pull)
        if self.reference is None:
            self.reference = u + (pull + derivative(self.control_term, u)) / self.alpha
        if self.target is None:
            self.target = y + derivative(self.state_term, y) - exact.adjoint_source()
        if self.kind == "distributed" and self.source is None:
            # The control's share is kept apart from the source: it acts only in the control's region.
            self.source, self.offset = exact.source(), -self.gain * u
        self.source = exact.source() if self.source is None else self.source
        if self.offset is None:
            needed = {"dirichlet": y, "neumann": exact.neumann(self.robin), "distributed": exact.source() - self.source}
            self.offset = needed[self.kind] - self.gain * u

    def _exact_control(self, settings: Settings, exact: Manufactured, pull: Expr) -> Expr:
        assert settings.exact is not None
        if settings.exact.control is not None:
            if settings.cost.norm == "l2":
                u = self._on_control("exact.control", settings.exact.control)
            else:
                u = self._field("exact.control", settings.exact.control, self.parts.dx)
            return self.binder.constant(0.0) if isinstance(u, ufl.classes.Zero) else u
        if self.kind == "dirichlet" and self.offset is not None:
            return (exact.state - self.offset) / self.gain
        if self.reference is None or self.control_term is not None or settings.cost.norm != "l2":
            raise InputError(
                "exact.control: this is required here, as no formula gives it from the state and the adjoint."
            )
        u = self.reference - pull / self.alpha
        u = u if self.lower is None else ufl.max_value(u, self.lower)
        return u if self.upper is None else ufl.min_value(u, self.upper)

    def state_equation(self, rule: Rule, control_rule: Rule, u: Expr = 0) -> Equation:
        """Return the state equation with the control u, whose region is integrated with `control_rule`."""
        parts, own = self.parts, self.gain * u
        sources = [Piece(self.source, parts.dx(rule))]
        if parts.distributed:
            sources = [
                Piece(self.source + self.offset + own, parts.controlled(control_rule)),
                Piece(self.source, parts.dx(rule, UNCONTROLLED)),
            ]
        dirichlet, neumann = [], []
        for number, value, robin in self.sides:
            piece = (
                Piece(value + own, parts.controlled(control_rule))
                if number == CONTROL
                else Piece(value, parts.ds(rule, number))
            )
            if robin is None:
                dirichlet.append(piece)
            else:
                neumann.append(piece._replace(robin=robin))
        return Equation(self.operator, _present(sources), dirichlet, neumann)

    def adjoint_equation(self, rule: Rule, y: Expr, boundary_y: Expr) -> Equation:
        parts, outflow = self.parts, ufl.dot(self.operator.convection, self.binder.n)
        sources = [
            Piece(y - self.target + derivative(self.state_term, y), parts.dx(rule, OBSERVED)),
            Piece(ufl.zero(), parts.dx(rule, UNOBSERVED)),
        ]
        dirichlet = [Piece(ufl.zero(), parts.ds(rule, side.number)) for side in self.sides if side.robin is None]
        neumann = [
            Piece(derivative(self.boundary_terms.get(number), boundary_y), parts.ds(rule, number), robin + outflow)
            for number, _, robin in self.sides
            if robin is not None
        ]
        return Equation(self.operator.adjoint(), _present(sources), dirichlet, neumann)


def _present(pieces: list[Piece]) -> list[Piece]:
    return [piece for piece in pieces if not isinstance(piece.measure, Nowhere)]
