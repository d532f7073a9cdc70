"""The enthalpy H(y) = ∫ c dy in the forms, where the capacity c depends on the state.

The scheme steps H, and not c y′. So whatever a step takes in is stored, also if it passes a narrow peak of c. H has no
formula in general, so it is computed at the quadrature points, and UFL is told that its derivative is c.
"""

from functools import cached_property

import basix
import numpy as np
from basix.ufl import quadrature_element
from dolfinx import fem

from dcp.assembly.assembler import Compiled, assign
from dcp.binding.enthalpy import Enthalpy
from dcp.binding.problem_data import derivative
from dcp.discretize.formulation import Formulation
from dcp.discretize.matrices import Matrices
from dcp.forms.equation import Expr, Form
from dcp.linalg.matrices import Mat, scale
from dcp.linalg.rows import block_diagonal
from dcp.parallel import Array


class EnthalpyField:
    """A function on the cells' quadrature points that holds the enthalpy of some state, at the clock's time.

    Args:
        degree: That of the quadrature rule. Only integrals with this rule can read the function.
    """

    def __init__(self, formulation: Formulation, degree: int) -> None:
        domain = formulation.domain
        self.function = formulation.assembler.zero(
            domain.mesh, quadrature_element(domain.cell_type, degree=degree)
        ).copy()
        points, _ = basix.make_quadrature(domain.cell_type, degree)
        scalar = formulation.state.scalar
        self.enthalpy = Enthalpy(formulation.data, points, start=float(formulation.data.binder.state.typical))
        self._places = self.function.function_space.dofmap.list[: domain.owned_cells]
        self._state_dofs = scalar.dofmap.list[: domain.owned_cells]
        self._basis = scalar.element.basix_element.tabulate(0, points)[0, :, :, 0]

    def states(self, state: fem.Function) -> Array:
        """Return the values of a function in the state's space, with the axes owned cell and point."""
        return state.x.array[self._state_dofs] @ self._basis.T

    def hold(self, values: Array) -> None:
        """Give the function some values, with the axes owned cell and point."""
        self.function.x.array[self._places] = values

    def follow(self, state: fem.Function) -> None:
        """Take the enthalpy of a function in the state's space."""
        self.hold(self.enthalpy.at(self.states(state)))

    def follow_values(self, states: Array) -> None:
        """Take the enthalpy of a state that is given as the owned coefficients of a function like this one."""
        self.hold(self.enthalpy.at(states[self._places]))


class EnthalpyStorage:
    """The vector of the integrals ∫ H(y) v, as the `Storage` of a stepped equation, which explains the methods."""

    def __init__(self, formulation: Formulation, matrices: Matrices) -> None:
        self._formulation = formulation
        self._state = formulation.state
        self._unknowns = matrices.unknowns
        self._free_rows = matrices.free_rows
        self._y = fem.Function(self._state.scalar)
        self._z = fem.Function(self._state.scalar)
        self._enthalpy = EnthalpyField(formulation, formulation.operator_degree)
        self.changes_with_time = formulation.clock.moves(formulation.data.capacity)

    def _capacity(self, order: int) -> Expr:
        """Return the capacity at y, or its derivative of some order."""
        data = self._formulation.data
        capacity = data.capacity
        assert capacity is not None
        return derivative(lambda y: data.binder.state.replaced(capacity, y), self._y, order)

    def _forms(self, factor: Expr) -> list[Compiled]:
        """Return for each block the form of a factor times the test function. Only the scalar's is not 0."""
        state = self._state
        forms: list[Form] = [0] * len(state.blocks)
        forms[state.index] = factor * state.test[state.index] * self._formulation.method.geometry.dx
        return list(map(self._formulation.assembler.compile, forms))

    @cached_property
    def _value(self) -> list[Compiled]:
        return self._forms(self._enthalpy.function)

    @cached_property
    def _transposed(self) -> list[Compiled]:
        return self._forms(self._capacity(0) * self._z)

    @cached_property
    def _jacobian(self) -> list[Compiled]:
        return self._forms(self._capacity(0) * self._state.trial[self._state.index])

    @cached_property
    def _hessian(self) -> list[Compiled]:
        return self._forms(self._capacity(1) * self._z * self._state.trial[self._state.index])

    def _assign(self, node: int, y: Array, z: Array | None = None) -> None:
        """Give the forms' functions their values, and take the capacity at a node's time."""
        if self.changes_with_time:
            self._formulation.clock.set_node(node)
        state = self._state
        assign(self._y, state.split(self._unknowns.prolong(y))[state.index])
        if z is not None:
            assign(self._z, state.split(self._unknowns.prolong(np.where(self._free_rows, z, 0)))[state.index])

    def _projected(self, forms: list[Compiled]) -> Mat:
        blocks = self._unknowns.project(self._state.diagonal_blocks(forms))
        return block_diagonal(self._formulation.domain.comm, blocks)

    def on_all_rows(self, y: Array, node: int) -> Array:
        """Return `value`, also in the equations that Dirichlet values replace."""
        self._assign(node, y)
        self._enthalpy.follow(self._y)
        return self._unknowns.restrict(self._state.vector(self._value))

    def value(self, y: Array, node: int) -> Array:
        return np.where(self._free_rows, self.on_all_rows(y, node), 0)

    def transposed(self, y: Array, z: Array, node: int) -> Array:
        self._assign(node, y, z)
        return self._unknowns.restrict(self._state.vector(self._transposed))

    def matrix(self, y: Array, node: int) -> Mat:
        self._assign(node, y)
        return scale(self._projected(self._jacobian), self._free_rows.astype(float), np.ones(len(y)))

    def curvature(self, y: Array, z: Array, node: int) -> Mat:
        self._assign(node, y, z)
        return self._projected(self._hessian)
