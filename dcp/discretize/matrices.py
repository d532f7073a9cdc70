"""The matrices of the discrete problem. A, B and M depend on no alpha, no target and no other load."""

import copy
from collections.abc import Callable
from functools import partial

from dolfinx import fem
from ufl.classes import Zero

from dcp.binding.control_kinds import INITIAL, Kind
from dcp.discretize.controls.boundary_smoothing import boundary_laplacian
from dcp.discretize.controls.metric import control_metric, metric_block
from dcp.discretize.controls.space import ControlSpace
from dcp.discretize.formulation import Formulation
from dcp.discretize.maps.flux_elimination import FluxElimination
from dcp.discretize.maps.nodal_dirichlet import NodalDirichlet
from dcp.discretize.maps.reconstruction import Reconstruction
from dcp.discretize.maps.unknown_map import UnknownMap
from dcp.discretize.observations.tracking import tracking_matrix
from dcp.discretize.penalty_check import check_penalty
from dcp.errors import located
from dcp.forms.equation import Form
from dcp.forms.method import Fields
from dcp.linalg.arena import Arena
from dcp.linalg.dense_blocks import Blocks
from dcp.linalg.matrices import Mat
from dcp.linalg.rows import Rows
from dcp.linalg.state_matrix import StateMatrix
from dcp.problem.specification import Specification
from dcp.solvers.system import ControlMetric

_CONTROL_KEYS = ("kind", "region", "gain", "robin", "space", "degree", "refine", "steady")


def matrix_settings(spec: Specification) -> object:
    """Return all that the matrices depend on, apart from the mesh."""
    settings, state = spec.settings, spec.settings.state
    return (
        (state.diffusion, state.convection, state.reaction, settings.method),
        settings.time and (settings.time, state.capacity, settings.solver),
        [(name, table.dirichlet is None, table.robin) for name, table in settings.boundary.items()],
        [
            (c.norm, c.table.smoothness is None, bool(c.sparsity), *(getattr(c.table, key) for key in _CONTROL_KEYS))
            for c in spec.controls
        ],
        [(o.table.region, o.table.kind, o.table.points, o.table.weight, o.final) for o in spec.observations],
    )


def same_matrices(one: Formulation, other: Formulation) -> bool:
    """Tell whether the matrices of one formulation serve the other too."""
    return one.domain is other.domain and matrix_settings(one.spec) == matrix_settings(other.spec)


class Matrices:
    """A, B, M and the controls' metric, as PETSc matrices. Close them after use.

    In time they are those of the present time. E is then the capacity's mass matrix, and A is that of a time step.
    """

    def __init__(self, formulation: Formulation) -> None:
        self.arena, self._metric_arena = Arena(), Arena()
        self._laplacian: Rows | None = None
        self.E: Mat | None = None
        method, test = formulation.method, formulation.state.test
        try:
            with self.arena.active():
                self.unknowns = _unknown_map(formulation)
                self.A = self._operator(formulation)
                check_penalty(formulation, self.unknowns, self.A)
                self.B = self.B_gradient = self._coupling(formulation, lambda kind: kind.weights(method, test))
                if any(control.kind.inexact_weights(method, test) for control in formulation.data.controls):
                    self.B_gradient = self._coupling(
                        formulation, lambda kind: kind.inexact_weights(method, test) or kind.weights(method, test)
                    )
                self.M = self.unknowns.hessian(tracking_matrix(formulation))
                self.metric_blocks = list(map(metric_block, formulation.controls))
                if formulation.time is not None:
                    self.E = self._capacity(formulation)
        except BaseException:
            self.close()
            raise

    def again(self, formulation: Formulation) -> "Matrices":
        """Return the matrices of the present time. They share those that never change, and go to the active arena."""
        later, moving, method = copy.copy(self), formulation.data.moving, formulation.method
        if moving.operator or moving.gains:
            later.unknowns = self.unknowns.copy()
            later.A = later._operator(formulation) if moving.operator else self.A
            later.B = later._coupling(formulation, lambda kind: kind.weights(method, formulation.state.test))
        if moving.capacity:
            later.E = later._capacity(formulation)
        if moving.weights:
            later.M = later.unknowns.hessian(tracking_matrix(formulation))
        return later

    def _capacity(self, formulation: Formulation) -> Mat:
        """Assemble E."""
        state = formulation.state
        forms = [formulation.storage if i == state.index else 0 for i in range(len(state.blocks))]
        return self.unknowns.hessian(state.diagonal_blocks(forms))

    def close(self) -> None:
        self._metric_arena.close()
        self.arena.close()

    def metric(self, controls: list[ControlSpace]) -> ControlMetric:
        """Return the metric with these controls' alphas. The one that was returned before is destroyed."""
        self._metric_arena.close()
        with self._metric_arena.active():
            return control_metric(controls, self.metric_blocks)

    def boundary_laplacian(self, control: ControlSpace) -> Rows:
        """Return the Laplacian of the one boundary control, times its alpha."""
        if self._laplacian is None:
            self._laplacian = boundary_laplacian(control)
        return float(control.data.alpha) * self._laplacian

    def _operator(self, formulation: Formulation) -> StateMatrix:
        """Assemble A, with what the state's solvers need to know of its structure."""
        state, method, first = formulation.state, formulation.method, self.unknowns.first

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

    def _coupling(self, formulation: Formulation, weights_of: Callable[[Kind], Fields]) -> Mat:
        """Return B = [B₁ … Bₘ]. Each is the load of a datum, with the control's trial function in the datum's place."""
        state, columns = formulation.state, list[list[Rows | None]]()
        for control, degree in zip(formulation.controls, formulation.coupling_degrees, strict=True):
            datum, measure = control.data.gain * control.trial, control.acting(degree)
            datum *= formulation.data.capacity if control.data.kind is INITIAL else 1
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
    state, controls = formulation.state, formulation.controls
    if formulation.method.reconstructed:
        with located("method.degree"):
            return Reconstruction(state)
    has_values = any(control.at_state_nodes for control in controls) or not formulation.layout.fixed.empty
    if formulation.method.continuous and has_values:
        return NodalDirichlet(state, formulation.data, controls)
    return FluxElimination(state) if state.blocks[0].name == "flux" else UnknownMap(state)
