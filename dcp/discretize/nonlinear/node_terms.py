"""The nonlinear part of the state equation at each node in time, as the solvers take it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dcp.discretize.formulation import Formulation
from dcp.discretize.maps.nodal_dirichlet import at_nodes, fixed_values
from dcp.discretize.matrices import Matrices
from dcp.discretize.nonlinear.cautious import CautiousMatrix
from dcp.discretize.nonlinear.initial_enthalpy import InitialEnthalpy
from dcp.discretize.nonlinear.method_residual import MethodResidual
from dcp.discretize.nonlinear.pointwise import PointwiseTerms
from dcp.discretize.nonlinear.storage import EnthalpyStorage
from dcp.linalg.arena import release
from dcp.linalg.matrices import Mat, add, scale, times
from dcp.linalg.operators import Sparse
from dcp.linalg.rows import stack
from dcp.linalg.state_matrix import StateMatrix
from dcp.model.curvature import Curvature, CurvaturePart, MixedMatrices
from dcp.model.iterate import Iterate
from dcp.model.matrix_linearization import MatrixLinearization
from dcp.model.nonlinearity import StateStep
from dcp.parallel import Array, total

_KEEP_IT_MONOTONE = ("state.diffusion", "state.capacity")
"""Positive coefficients that may depend on the state in any way, and still leave the solution unique."""


class NonlinearParts:
    """All that is nonlinear in a state equation. The nodes in time share it.

    Attributes:
        pointwise: The terms of the keys `nonlinearity`, if there are any.
        residual: The method's own equation, if its data depend on the state. It then stands in for A y.
        storage: The enthalpy, if the capacity depends on the state.
        initial: The initial value's enthalpy, in that case.
    """

    def __init__(self, formulation: Formulation, matrices: Matrices) -> None:
        self.formulation = formulation
        self.matrices = matrices
        data = formulation.data
        self.keys = " and ".join(dict.fromkeys([*data.keys_in_the_state, *(term.key for term in data.nonlinear_terms)]))
        self.fixed_values = np.full(len(matrices.free_rows), np.nan)
        """The Dirichlet values at the first node in time that no control sets, and NaN at the other unknowns."""
        if matrices.dirichlet is not None:
            self.fixed_values = fixed_values(data, formulation.assembler, formulation.state.scalar)
        self.pointwise: PointwiseTerms | None = None
        if data.nonlinear_terms:
            self.pointwise = PointwiseTerms(formulation, matrices, ~np.isnan(self.fixed_values))
        self.residual: MethodResidual | None = None
        if data.keys_in_the_state:
            self.residual = MethodResidual(formulation, matrices)
        self.storage: EnthalpyStorage | None = None
        self.initial: InitialEnthalpy | None = None
        if data.stores_enthalpy:
            self.storage = EnthalpyStorage(formulation, matrices)
            self.initial = InitialEnthalpy(formulation, matrices)

    @cached_property
    def cautious(self) -> CautiousMatrix:
        """The stand-in for the Jacobian. Most solves need none."""
        return CautiousMatrix(self.formulation, self.matrices)

    @cached_property
    def initial_state(self) -> Array | None:
        """The unknowns of the initial value, by its values at the nodes, if it is given everywhere."""
        formulation = self.formulation
        data = formulation.data
        if data.initial is None or not data.uncontrolled_start.whole:
            return None
        state = formulation.state
        values = formulation.assembler.nodal(data.initial, state.scalar, at_nodes(data.layout.cells, state.scalar))
        is_known = np.isfinite(values)
        comm = formulation.domain.comm
        coefficients = np.full(sum(state.sizes), total(comm, values[is_known]) / max(total(comm, is_known), 1))
        np.copyto(state.split(coefficients)[state.index], values, where=is_known)
        return self.matrices.unknowns.interpolate(coefficients)


class NodeTerms:
    """The `Nonlinearity` of one node's equation, which explains the methods. Each sets the clock to that node.

    In the first step the controls of the initial value come multiplied by the node's impulse, as `Schedule` gives them.
    """

    def __init__(self, parts: NonlinearParts, node: int) -> None:
        formulation = parts.formulation
        self.keys = parts.keys
        self.typical_state = None if parts.residual is None else float(formulation.data.binder.state.typical)
        self.is_quasilinear = "state.diffusion" in formulation.data.keys_in_the_state
        self.stores_enthalpy = formulation.data.stores_enthalpy
        self._parts = parts
        self._node = node
        self._matrices = parts.matrices.nodes[node]
        self._linear_part = parts.matrices.node_linearizations[node]
        self.free_rows = parts.matrices.free_rows
        self._impulse = formulation.nodes.impulse(node)
        self._initial = parts.initial if self._impulse else None
        has_initial_controls = self._initial is not None and bool(self._initial.controls)
        self.has_nonlinear_controls = has_initial_controls or (
            parts.residual is not None and parts.residual.has_controls
        )

    def _set_clock(self) -> None:
        formulation = self._parts.formulation
        if formulation.time is not None:
            formulation.clock.set_node(self._node)

    def likely_state(self) -> Array | None:
        initial = self._parts.initial_state
        if initial is not None or not self.is_quasilinear or self._parts.formulation.layout.dirichlet.empty:
            return initial
        # The balance of a uniform state would be that of its jump to the Dirichlet values, which says nothing.
        return np.full(len(self.free_rows), self.typical_state)

    def uniform(self, value: float) -> Array:
        return np.nan_to_num(self._parts.fixed_values, nan=value)

    def fault(self, y: Array) -> str | None:
        self._set_clock()
        return None if self._parts.residual is None else self._parts.residual.fault(y)

    def on_all_rows(self, y: Array, u: Array) -> Array:
        """Return n(y, u), also in the equations that Dirichlet values replace."""
        value = self._of_the_forms(y, u)
        return value if self._parts.residual is None else value - self._linear_rows(y)

    def left_side(self, y: Array, u: Array) -> Array:
        value = self._of_the_forms(y, u)
        if self._parts.residual is None:
            return self._matrices.A.times(y) + np.where(self.free_rows, value, 0)
        if self._matrices.lifting is None:
            return value
        return np.where(self.free_rows, value, times(self._matrices.lifting.matrix, y))

    def _of_the_forms(self, y: Array, u: Array) -> Array:
        """Return n(y, u) on all rows, plus A y if the method's own equation is among the forms."""
        parts = self._parts
        self._set_clock()
        value = np.zeros(len(y))
        if parts.pointwise is not None:
            value += parts.pointwise.value(y)
        if parts.residual is not None:
            value += parts.residual.value(y, u)
        if self._initial is not None:
            value -= self._impulse * self._initial.value(u / self._impulse)
        return value

    def _linear_rows(self, y: Array) -> Array:
        """Return A y, with the rows that A had before Dirichlet values replaced them."""
        product = self._matrices.A.times(y)
        lifting = self._matrices.lifting
        if lifting is None:
            return product
        return np.where(self.free_rows, product, times(lifting.replaced_rows, y))

    def value(self, y: Array, u: Array) -> Array:
        return np.where(self.free_rows, self.on_all_rows(y, u), 0)

    def transposed(self, at: Iterate) -> Array:
        parts = self._parts
        self._set_clock()
        product = np.zeros(len(at.y))
        if parts.pointwise is not None:
            product += parts.pointwise.transposed(at.y, at.z)
        if parts.residual is not None:
            product += parts.residual.transposed(at)
            product -= self._matrices.A.times(np.where(self.free_rows, at.z, 0), transpose=True)
        return product

    def transposed_by_controls(self, at: Iterate) -> Array | float:
        residual = self._parts.residual
        product: Array | float = 0.0
        if residual is not None and residual.has_controls:
            self._set_clock()
            product = residual.transposed_by_controls(at)
        if self._initial is not None and self._initial.controls:
            self._set_clock()
            product = product - self._initial.transposed(at.u / self._impulse, at.z)
        return product

    def tangent(self, y: Array, u: Array) -> MatrixLinearization:
        parts = self._parts
        linear = self._linear_part
        self._set_clock()
        A = linear.A
        B = linear.B
        if parts.residual is not None:
            blocks, by_controls = parts.residual.jacobians(y, u)
            A = self._with_dirichlet_rows(replace(A, blocks=blocks))
            if by_controls is not None:
                B = add(B, scale(by_controls, self.free_rows.astype(float), np.ones(len(u))), -1.0)
                release(by_controls)
        if self._initial is not None and self._initial.controls:
            B = add(B, self._initial.matrix(u / self._impulse))
        if parts.pointwise is not None:
            without_terms = A
            A = parts.pointwise.tangent(without_terms, y)
            if parts.residual is not None:
                for i, row in enumerate(without_terms.blocks):
                    release(row[i])
        if B is linear.B:
            return linear.with_matrix(A)
        return MatrixLinearization(A, B, linear.peclet)

    def cautious_tangent(self, y: Array, last: StateStep | None) -> MatrixLinearization:
        self._set_clock()
        linear = self._linear_part
        return linear.with_matrix(self._with_dirichlet_rows(self._parts.cautious.matrix(linear.A, y, last)))

    def _with_dirichlet_rows(self, jacobian: StateMatrix) -> StateMatrix:
        """Return a Jacobian whose equations at the Dirichlet nodes are those of the linear part."""
        lifting = self._matrices.lifting
        if lifting is None:
            return jacobian
        ((block,),) = jacobian.blocks
        free = self.free_rows.astype(float)
        whole = add(scale(block, free, np.ones(len(free))), lifting.matrix)
        release(block)
        return replace(jacobian, blocks=[[whole]])

    def curvature(self, at: Iterate, part: CurvaturePart) -> Curvature:
        parts = self._parts
        self._set_clock()
        if parts.pointwise is None:
            by_state = self._zeros(at.y, at.y)
        else:
            by_state = parts.pointwise.curvature(at.y, at.z, part)
        if parts.residual is None or part == "convex":
            return Curvature(Sparse(by_state), is_mass=True)
        of_data, P = parts.residual.hessians(at)
        M = Sparse(add(by_state, of_data, -1.0))
        release(of_data)
        release(by_state)
        if P is not None:
            P.scale(-1.0)
        U = None
        if self._initial is not None and self._initial.controls:
            U = self._initial.curvature(at.u / self._impulse, at.z)
            U.scale(1 / self._impulse)
        if P is None and U is None:
            return Curvature(M)
        return Curvature(M, MixedMatrices(P or self._zeros(at.y, at.u), U or self._zeros(at.u, at.u)))

    def fluxes(self, at: Iterate) -> tuple[Array, Array]:
        """Return a mixed method's flux for the state and for the adjoint, where the data depend on the state."""
        assert self._parts.residual is not None
        self._set_clock()
        return self._parts.residual.fluxes(at)

    def _zeros(self, rows: Array, columns: Array) -> Mat:
        """Return the matrix 0, whose rows and columns are laid out as these two vectors are."""
        return stack(self._linear_part.comm, [[None]], [len(rows)], [len(columns)])

    def may_fall(self, y: Array) -> bool:
        parts = self._parts
        self._set_clock()
        if any(key not in _KEEP_IT_MONOTONE for key in parts.formulation.data.keys_in_the_state):
            return True
        return parts.pointwise is not None and parts.pointwise.falls(y)
