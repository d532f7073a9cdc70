"""The enthalpy of the initial value, which loads the first step and is not linear in the controls."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl

from dcp.assembly.assembler import Compiled
from dcp.assembly.measures import Part
from dcp.binding.control_kinds import INITIAL
from dcp.binding.equations import ControlValue, initial_value
from dcp.discretize.formulation import Formulation
from dcp.discretize.matrices import Matrices
from dcp.discretize.nonlinear.by_controls import ControlVariables, TermForms
from dcp.discretize.nonlinear.controlled_terms import IntegratedTerm
from dcp.discretize.nonlinear.enthalpy_field import EnthalpyField
from dcp.errors import InputError
from dcp.forms.equation import Expr, Form, Measure
from dcp.forms.method import Fields
from dcp.parallel import Array, anywhere


class _Piece(NamedTuple):
    """The initial value on some cells, with the enthalpy at the points of the measure there."""

    value: Expr
    measure: Measure
    enthalpy: EnthalpyField


class InitialEnthalpy(IntegratedTerm):
    """The `ControlledLoad` −impulse ∫ H(y₀) v at a node of the first step, for the initial value y₀ of the controls u.

    The clock must stand at that node. The controls of the initial value come multiplied by its impulse, as `Schedule`
    gives them.
    """

    def __init__(self, formulation: Formulation, matrices: Matrices) -> None:
        self._formulation = formulation
        self._state = formulation.state
        self._z = self._state.functions()
        data = formulation.data
        numbers = [i for i, control in enumerate(data.controls) if control.kind is INITIAL]
        self._variables = ControlVariables(formulation, numbers)
        self._impulse = data.binder.constant(1.0)
        functions = self._variables.functions
        values = [ControlValue(functions.get(i, ufl.zero()) / self._impulse) for i in range(len(data.controls))]
        self._pieces = []
        for part, value in initial_value(data, values):
            degree = self._degree_on(part)
            self._pieces.append(_Piece(value, part.measure(degree), EnthalpyField(formulation, degree)))
        self.has_controls = bool(numbers or data.unknowns.held_by(data.initial, data.capacity))
        super().__init__(formulation, matrices, TermForms(self._variables, self._tested, [], self._z), self._prepare)

    def _degree_on(self, part: Part) -> int:
        """Return the degree of the quadrature rule on a part. A control that lives on a rule's points decides it."""
        formulation = self._formulation
        degrees = {
            control.degree
            for control in (formulation.controls[i] for i in self._variables.functions)
            if control.family == "quadrature" and anywhere(formulation.domain.comm, control.data.part.mask & part.mask)
        }
        if len(degrees) > 1:
            raise InputError(
                "state.capacity: initial controls on different quadrature points cannot overlap with this."
            )
        return next(iter(degrees), formulation.operator_degree)

    def _tested(self, test: Fields) -> list[Form]:
        i = self._state.index
        forms: list[Form] = [0] * len(test)
        for value, measure, enthalpy in self._pieces:
            forms[i] += -self._impulse * enthalpy.of_changing_state(value) * test[i] * measure
        return forms

    @cached_property
    def _value(self) -> list[Compiled]:
        return list(map(self._formulation.assembler.compile, self._forms.rows))

    def _prepare(self, y: Array, u: Array, z: Array | None, order: int = 2) -> None:
        """Give the forms' functions their values, with the enthalpy's derivatives by the unknowns up to some order."""
        formulation = self._formulation
        assert formulation.clock.node is not None
        self._impulse.value.fill(formulation.nodes.impulse(formulation.clock.node))
        self._variables.assign(u)
        for value, measure, enthalpy in self._pieces:
            enthalpy.follow_expression(value, measure, order)
        if z is not None:
            self._state.assign(self._z, self._matrices.unknowns.prolong(np.where(self._matrices.free_rows, z, 0)))

    def value(self, y: Array, u: Array) -> Array:
        self._prepare(y, u, None, order=0)
        return self._matrices.unknowns.restrict(self._state.vector(self._value))
