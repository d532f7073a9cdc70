"""The matrices of a steady problem, or of one node in time. They depend on no alpha, no target and no other load."""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np
from dolfinx import fem
from ufl.classes import Zero

from dcp.binding.control_kinds import INITIAL, Kind
from dcp.discretize.formulation import Formulation
from dcp.discretize.maps.flux_elimination import FluxElimination
from dcp.discretize.maps.nodal_dirichlet import NodalDirichlet
from dcp.discretize.maps.reconstruction import Reconstruction
from dcp.discretize.maps.unknown_map import UnknownMap
from dcp.discretize.observations.tracking import tracking_matrix, tracking_vectors
from dcp.discretize.penalty_check import check_penalty
from dcp.errors import errors_located_at
from dcp.forms.equation import Form
from dcp.forms.method import Weights
from dcp.linalg.dense_blocks import Blocks
from dcp.linalg.matrices import Mat
from dcp.linalg.operators import LowRank, Operator, Sparse, split_low_rank
from dcp.linalg.rows import Rows
from dcp.linalg.state_matrix import StateMatrix


class NodeMatrices:
    """A, B and M at the clock's time, in the active arena. In time, A is that of a step, with the capacity's shift."""

    def __init__(self, formulation: Formulation) -> None:
        method = formulation.method
        test = formulation.state.test
        self.unknowns = _unknown_map(formulation)
        self.A = self._operator(formulation)
        check_penalty(formulation, self.unknowns, self.A)
        self.B = self._coupling(formulation, lambda kind: kind.weights(method, test))
        self.B_gradient: Mat | None = None
        """The matrix whose transpose gives a paper's inexact gradient, if that is asked for."""
        if any(control.kind.inexact_weights(method, test) for control in formulation.data.controls):
            self.B_gradient = self._coupling(
                formulation, lambda kind: kind.inexact_weights(method, test) or kind.weights(method, test)
            )
        self.M = self.misfit_hessian(formulation)
        self.E = None if formulation.time is None else self._capacity(formulation)
        """The capacity's mass matrix."""

    def again(self, formulation: Formulation) -> "NodeMatrices":
        """Return the matrices at the clock's time. Those that never change are shared with these."""
        later = copy.copy(self)
        moving = formulation.data.moving
        if moving.operator or moving.gains:
            later.unknowns = self.unknowns.copy()
            if moving.operator:
                later.A = later._operator(formulation)
            later.B = later._coupling(
                formulation, lambda kind: kind.weights(formulation.method, formulation.state.test)
            )
        if moving.capacity:
            later.E = later._capacity(formulation)
        if moving.weights:
            later.M = later.misfit_hessian(formulation)
        return later

    def has_equal_state_matrix(self, other: "NodeMatrices") -> bool:
        """Tell whether A has the same entries as another node's."""
        pairs = zip(self.A.blocks, other.A.blocks, strict=True)
        return all(_are_equal(row, other_row) for row, other_row in pairs)

    def has_equal_other_matrices(self, other: "NodeMatrices") -> bool:
        """Tell whether all matrices but A have the same entries as another node's."""
        return _are_equal(self._other_matrices(), other._other_matrices()) and self._weights() == other._weights()

    def _other_matrices(self) -> list[Mat]:
        parts = split_low_rank(self.M)
        assert self.E is not None and parts is not None
        return [self.B, parts[0], self.E, *self.unknowns.kept()]

    def _weights(self) -> list[float]:
        """Return the weights of M's part of low rank. Its vectors are the same at all times."""
        parts = split_low_rank(self.M)
        assert parts is not None
        return [] if parts[1] is None else parts[1].weights.tolist()

    def misfit_hessian(self, formulation: Formulation, final: bool = False) -> Operator:
        """Assemble M for the observations at the clock's time, or with `final` for the final target."""
        sparse = Sparse(self.unknowns.hessian(tracking_matrix(formulation, final)))
        terms = tracking_vectors(formulation, final)
        if not terms:
            return sparse
        weights = np.array([weight for weight, _ in terms])
        vectors = np.array([self.unknowns.gradient(vector) for _, vector in terms])
        return sparse.plus(LowRank(sparse.comm, weights, vectors))

    def _capacity(self, formulation: Formulation) -> Mat:
        """Assemble E."""
        state = formulation.state
        forms = [formulation.storage if i == state.index else 0 for i in range(len(state.blocks))]
        return self.unknowns.hessian(state.diagonal_blocks(forms))

    def _operator(self, formulation: Formulation) -> StateMatrix:
        """Assemble A, with what the state's solvers need to know of its structure."""
        state = formulation.state
        method = formulation.method
        first = self.unknowns.first

        def assembled(form: Form, test_space: fem.FunctionSpace, trial_space: fem.FunctionSpace) -> Rows | Blocks:
            entries = formulation.assembler.entries(form, test_space, trial_space)
            formulation.require_finite(entries.data)
            return entries

        blocks = [
            [assembled(form, test_space, trial_space) for form, trial_space in zip(forms, state.spaces, strict=True)]
            for forms, test_space in zip(formulation.operator, state.spaces, strict=True)
        ]
        return StateMatrix(
            comm=formulation.domain.comm,
            blocks=self.unknowns.operator(blocks),
            cell_sizes=tuple(space.element.space_dimension for space in state.spaces[first : method.local_blocks]),
            group=1 if method.continuous or method.reconstructed else state.spaces[-1].element.space_dimension,
            observed=state.index - first,
            dimension=formulation.domain.dimension,
            coarse_space=partial(state.from_continuous, _coarse_degree(formulation), by_cell=method.reconstructed),
            defeats_ilu=formulation.domain.dimension == 3 and (formulation.degree > 1 or method.local_blocks > 0),
        )

    def _coupling(self, formulation: Formulation, weights_of: Callable[[Kind], Weights]) -> Mat:
        """Return B = [B₁ … Bₘ]. Each is the load of a datum, with the control's trial function in the datum's place."""
        state = formulation.state
        columns: list[list[Rows | None]] = []
        for control, degree in zip(formulation.controls, formulation.coupling_degrees, strict=True):
            measure = control.acting_measure(degree)
            datum = control.data.gain * control.trial
            if control.data.kind is INITIAL:
                datum *= formulation.data.capacity
            columns.append([None] * len(state.blocks))
            if control.finer is not None:
                columns[-1][state.index] = control.finer.coupling(datum, measure, control.space, state.scalar)
            elif not control.at_state_nodes:
                for i, (weight, space) in enumerate(zip(weights_of(control.data.kind), state.spaces, strict=True)):
                    rows = formulation.assembler.rows(datum * weight * measure, space, control.space)
                    columns[-1][i] = control.on_unknowns(rows)
        formulation.require_finite(*(rows.data for column in columns for rows in column if rows is not None))
        sizes = [control.size for control in formulation.controls]
        return self.unknowns.coupling(list(zip(*columns, strict=True)), sizes)


def _coarse_degree(formulation: Formulation) -> int:
    """Return the degree of multigrid's continuous space. In 3D a smoother is slow on a penalised quadratic function.

    With convection it is 1, as only that matrix can be upwinded.
    """
    method = formulation.method
    penalised = formulation.degree > 1 and not (method.continuous or method.reconstructed)
    return 2 if penalised and formulation.domain.dimension == 3 and isinstance(method.L.convection, Zero) else 1


def _unknown_map(formulation: Formulation) -> UnknownMap:
    """Return the map from the assembled matrices to the system that this method needs."""
    state = formulation.state
    controls = formulation.controls
    if formulation.method.reconstructed:
        with errors_located_at("method.degree"):
            return Reconstruction(state)
    has_values = any(control.at_state_nodes for control in controls) or not formulation.layout.fixed.empty
    if formulation.method.continuous and has_values:
        return NodalDirichlet(state, formulation.data, controls)
    if state.blocks[0].name == "flux":
        return FluxElimination(state)
    return UnknownMap(state)


def _are_equal(some: list[Mat], others: list[Mat]) -> bool:
    return all(one is other or one.equal(other) for one, other in zip(some, others, strict=True))
