"""The enthalpy of the initial value, which loads the first step. It is not linear in a control of the initial value."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dcp.assembly.assembler import Compiled, assign
from dcp.assembly.measures import Part
from dcp.binding.control_kinds import INITIAL
from dcp.binding.equations import ControlValue, initial_value
from dcp.discretize.formulation import Formulation
from dcp.discretize.matrices import Matrices
from dcp.discretize.nonlinear.storage import EnthalpyField
from dcp.errors import InputError
from dcp.forms.equation import Expr, Form, Measure
from dcp.linalg.matrices import Mat, scale
from dcp.linalg.rows import Rows, stack
from dcp.parallel import Array, anywhere


class _Piece(NamedTuple):
    """The initial value on some cells, with the enthalpy at the points of the measure there."""

    value: Expr
    measure: Measure
    enthalpy: EnthalpyField


class InitialEnthalpy:
    """The vector h(u) of the integrals ∫ H(y₀) v, for the initial value y₀ of the controls u.

    All methods are collective, and take the capacity at the clock's time. u holds all controls' unknowns at one node.
    """

    def __init__(self, formulation: Formulation, matrices: Matrices) -> None:
        self._formulation = formulation
        self._matrices = matrices
        self._state = formulation.state
        self._z = fem.Function(self._state.scalar)
        controls = formulation.controls
        self.controls = {i: each.zero_function() for i, each in enumerate(controls) if each.data.kind is INITIAL}
        """A function for each control of the initial value, by its number."""
        values = [ControlValue(self.controls.get(i, ufl.zero())) for i in range(len(controls))]
        self._pieces = []
        for part, value in initial_value(formulation.data, values):
            degree = self._degree_on(part)
            self._pieces.append(_Piece(value, part.measure(degree), EnthalpyField(formulation, degree)))

    def _degree_on(self, part: Part) -> int:
        """Return the degree of the quadrature rule on a part. A control that lives on a rule's points decides it."""
        formulation = self._formulation
        degrees = {
            control.degree
            for control in (formulation.controls[i] for i in self.controls)
            if control.family == "quadrature" and anywhere(formulation.domain.comm, control.data.part.mask & part.mask)
        }
        if len(degrees) > 1:
            raise InputError(
                "state.capacity: initial controls on different quadrature points cannot overlap with this."
            )
        return next(iter(degrees), formulation.operator_degree)

    def _slope(self, number: int, direction: Expr, test: Expr) -> Form:
        """Return the form of h's derivative by one control."""
        data = self._formulation.data
        assert data.capacity is not None
        form: Form = 0
        for value, measure, _ in self._pieces:
            if self.controls[number] in ufl.algorithms.extract_type(value, ufl.Coefficient):
                capacity = data.binder.state.replaced(data.capacity, value)
                form += capacity * data.controls[number].gain * direction * test * measure
        return form

    @cached_property
    def _value(self) -> list[Compiled]:
        state = self._state
        forms: list[Form] = [0] * len(state.blocks)
        forms[state.index] = sum(h.function * state.test[state.index] * measure for _, measure, h in self._pieces)
        return list(map(self._formulation.assembler.compile, forms))

    def _assign(self, u: Array, z: Array | None = None) -> None:
        """Give the forms' functions their values."""
        formulation = self._formulation
        shares = formulation.split_controls(u)
        for number, function in self.controls.items():
            assign(function, formulation.controls[number].coefficients(shares[number]))
        if z is not None:
            coefficients = self._matrices.unknowns.prolong(np.where(self._matrices.free_rows, z, 0))
            assign(self._z, self._state.split(coefficients)[self._state.index])

    def value(self, u: Array) -> Array:
        """Return h(u), also in the equations that Dirichlet values replace."""
        formulation = self._formulation
        self._assign(u)
        for value, measure, enthalpy in self._pieces:
            states = formulation.assembler.nodal(value, enthalpy.function.function_space, measure)
            enthalpy.follow_values(np.nan_to_num(states, nan=float(formulation.data.binder.state.typical)))
        return self._matrices.unknowns.restrict(self._state.vector(self._value))

    def transposed(self, u: Array, z: Array) -> Array:
        """Return h′(u)ᵀz."""
        controls = self._formulation.controls
        self._assign(u, z)
        shares = [np.zeros(control.size) for control in controls]
        for number in self.controls:
            shares[number] = controls[number].vector(self._slope(number, controls[number].test, self._z))
        return np.concatenate(shares)

    def matrix(self, u: Array) -> Mat:
        """Return h′(u) without the equations that Dirichlet values replace, in the active arena."""
        formulation = self._formulation
        state = self._state
        self._assign(u)
        columns: list[list[Rows | None]] = [[None] * len(formulation.controls) for _ in state.blocks]
        for number in self.controls:
            control = formulation.controls[number]
            form = self._slope(number, control.trial, state.test[state.index])
            rows = formulation.assembler.rows(form, state.scalar, control.space)
            columns[state.index][number] = control.on_unknowns(rows)
        matrix = self._matrices.nodes[0].reduced_columns(formulation, columns)
        return scale(matrix, self._matrices.free_rows.astype(float), np.ones(len(u)))

    def curvature(self, u: Array, z: Array) -> Mat:
        """Return the Hessian of zᵀh(u), in the active arena."""
        formulation = self._formulation
        controls = formulation.controls
        self._assign(u, z)
        blocks: list[list[Rows | None]] = [[None] * len(controls) for _ in controls]
        for i in self.controls:
            slope = self._slope(i, controls[i].test, self._z)
            for j, function in self.controls.items():
                form = expand_derivatives(ufl.derivative(slope, function, controls[j].trial))
                rows = formulation.assembler.rows(form, controls[i].space, controls[j].space)
                blocks[i][j] = controls[i].rows_of_unknowns(controls[j].on_unknowns(rows))
        sizes = [control.size for control in controls]
        return stack(formulation.domain.comm, blocks, sizes, sizes)
