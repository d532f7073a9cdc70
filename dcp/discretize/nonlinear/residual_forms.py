"""The method's own equation where its data depend on the state or on unknowns, and its derivatives, as compiled forms.

F(x, u; v) is the method's left side at the coefficients x, less those loads and controls' terms that depend on the
state or on unknowns. The others stay in f and B. Every derivative is UFL's, so no method's file has to know of this.
"""

from collections.abc import Sequence
from functools import cached_property

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dcp.assembly.assembler import Compiled, vanishes
from dcp.assembly.cylindrical import with_radial_divergences
from dcp.binding.control_kinds import INITIAL
from dcp.discretize.formulation import Formulation
from dcp.discretize.nonlinear.by_controls import ControlVariables, TermForms
from dcp.discretize.nonlinear.enthalpy_field import EnthalpyField
from dcp.forms.equation import Expr, Form, Piece
from dcp.forms.method import Fields, Method


def derivative_by_state(form: Form, function: fem.Function, direction: Expr, enthalpy: EnthalpyField | None) -> Form:
    """Return a form's derivative by one of the state's blocks.

    Args:
        enthalpy: The enthalpy of that block, if the form holds it.
    """
    if vanishes(form):
        return 0
    known = {} if enthalpy is None else enthalpy.known_derivative(function)
    return expand_derivatives(ufl.derivative(form, function, direction, coefficient_derivatives=known))


class PointFunctions:
    """The functions that the forms hold for a state, an adjoint and the controls.

    Attributes:
        x: A function for each of the state's blocks.
        z: A function for each of the adjoint's blocks.
        controls: The controls that act through the forms.
        enthalpy: The enthalpy of the state, if the scheme steps that.
    """

    def __init__(self, formulation: Formulation) -> None:
        self.x = formulation.state.functions()
        self.z = formulation.state.functions()
        with_varying_loads = [
            number
            for number, control in enumerate(formulation.controls)
            if formulation.acts_nonlinearly(control)
            and not (control.data.kind.is_unknown or control.data.kind is INITIAL)
        ]
        self.controls = ControlVariables(formulation, with_varying_loads)
        self.enthalpy = None
        if formulation.data.stores_enthalpy:
            self.enthalpy = EnthalpyField(formulation, formulation.operator_degree)


class ResidualForms:
    """F and its derivatives for one method, each compiled when it is first used. Lists run over the state's blocks."""

    def __init__(self, formulation: Formulation, method: Method, point: PointFunctions) -> None:
        self._formulation = formulation
        self._method = method
        self._point = point
        self._state = formulation.state
        self._has_flux = self._state.blocks[0].name == "flux"
        self.by_controls = TermForms(point.controls, self._tested, point.x, point.z, self._derivative)

    def _left_side(self, test: Fields) -> list[Form]:
        """Return the rows of the method's operator at x, with the storage of a step in time."""
        formulation = self._formulation
        x = self._point.x
        i = self._state.index
        rows = self._method.operator(x, test)
        if self._has_flux:  # the flux's column is minus the transpose of its row
            transposed = self._method.operator(test, x)[0]
            rows[1:] = [[-first, *row[1:]] for first, row in zip(transposed[1:], rows[1:], strict=True)]
        sums: list[Form] = [sum(row) for row in rows]
        if formulation.data.capacity is not None:
            enthalpy = self._point.enthalpy
            stored = formulation.data.capacity * x[i] if enthalpy is None else enthalpy.of(x[i])
            sums[i] += formulation.shift * stored * test[i] * self._method.geometry.dx
        return sums

    def _right_side(self, test: Fields) -> list[Form]:
        """Return the rows of the loads and of the controls' terms that vary."""
        formulation = self._formulation
        pieces = [
            (Piece(value, measure), kind.weights(self._method, test))
            for kind, value, measure in formulation.loads()
            if formulation.load_varies(kind, value)
        ]
        for number, function in self._point.controls.functions.items():
            control = formulation.controls[number]
            piece = Piece(control.data.gain * function, control.acting_measure(formulation.coupling_degrees[number]))
            pieces.append((piece, control.data.kind.weights(self._method, test)))
        return self._state.loads(pieces)

    def _tested(self, test: Fields) -> list[Form]:
        """Return the rows of F for these test functions."""
        pairs = zip(self._left_side(test), self._right_side(test), strict=True)
        return [self._at_x(left if vanishes(right) else left - right) for left, right in pairs]

    def _at_x(self, form: Form) -> Form:
        """Return a form with its data taken at x, and no longer at the present state."""
        return at_state(self._formulation, form, self._point.x)

    def _derivative(self, form: Form, function: fem.Function, direction: Expr) -> Form:
        """Return a form's derivative by one of the point's functions. That of the enthalpy is the capacity."""
        is_scalar = function is self._point.x[self._state.index]
        return derivative_by_state(form, function, direction, self._point.enthalpy if is_scalar else None)

    def _compiled(self, forms: Sequence[Form]) -> list[Compiled]:
        return list(map(self._formulation.assembler.compile, forms))

    def _by_state(self, rows: Sequence[Form]) -> list[list[Compiled]]:
        """Return the derivative of linear forms by each block. It lacks the flux's column, but for the first row."""
        matrix = []
        for i, row in enumerate(rows):
            forms: list[Form] = []
            for j, (x, trial) in enumerate(zip(self._point.x, self._state.trial, strict=True)):
                is_implied = self._has_flux and j == 0 and i > 0
                forms.append(0 if is_implied else self._derivative(row, x, trial))
            matrix.append(self._compiled(forms))
        return matrix

    @cached_property
    def value(self) -> list[Compiled]:
        """The linear forms of F."""
        return self._compiled(self.by_controls.rows)

    @cached_property
    def jacobian(self) -> list[list[Compiled]]:
        """The bilinear forms of ∂F/∂x."""
        return self._by_state(self.by_controls.rows)

    @cached_property
    def transposed(self) -> list[Compiled]:
        """The linear forms of (∂F/∂x)ᵀz."""
        return self._compiled(self.by_controls.adjoint_rows)

    @cached_property
    def hessian(self) -> list[list[Compiled]]:
        """The bilinear forms of ∂²(zᵀF)/∂x²."""
        return self._by_state(self.by_controls.adjoint_rows)

    @cached_property
    def flux_row(self) -> list[Compiled]:
        """The bilinear forms Q and G of a mixed method's first equation, with their data at x."""
        row = self._method.operator(self._state.trial, self._state.test)[0]
        return self._compiled([self._at_x(form) for form in row])


def at_state(formulation: Formulation, form: Form, x: Fields) -> Form:
    """Return a form with its data taken at the fields x, and no longer at the present state."""
    if vanishes(form):
        return 0
    if formulation.spec.cylindrical:  # UFL is about to write each divergence out
        form = with_radial_divergences(form, formulation.domain.size)
    return formulation.data.binder.state.replaced(form, x[formulation.state.index])
