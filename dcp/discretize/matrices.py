"""The matrices of the discrete problem. They depend on neither alpha, the target, nor any other load."""

from functools import partial
from typing import Any

from dcp.assembly.assembler import drop_round_off
from dcp.discretize.control_space import ControlSpace
from dcp.binding.layout import OBSERVED
from dcp.discretize.reconstruction import Reconstruction
from dcp.discretize.formulation import Scheme
from dcp.discretize.penalty_check import check_penalty
from dcp.discretize.nodal_dirichlet import StrongValues
from dcp.discretize.boundary_smoothing import boundary_laplacian
from dcp.discretize.unknown_map import Unknowns
from dcp.errors import located
from dcp.forms.method import Fields
from dcp.parallel import anywhere
from dcp.problem.schema import Settings
from dcp.linalg.arena import Arena, scratch
from dcp.linalg.matrices import Mat, from_rows, stack, to_rows
from dcp.solvers.system import StateMatrix

_NOISE = 4e-15
"""What round-off leaves of a cancellation. The global matrix is too ill-conditioned to drop more."""
_LOCAL_NOISE = 1e-13
"""The same for the blocks of local unknowns, whose orthogonal bases of high degree cancel less exactly."""


def matrix_settings(settings: Settings) -> Any:
    """Return all that the matrices depend on, apart from the mesh."""
    state, control, cost = settings.state, settings.control, settings.cost
    return (
        (state.diffusion, state.convection, state.reaction, settings.method, cost.region, cost.norm),
        [(name, table.dirichlet is None, table.robin) for name, table in settings.boundary.items()],
        (control.kind, control.region, control.gain, control.robin, control.space, control.degree, control.refine),
    )


class Matrices:
    """Close them after use."""

    def __init__(self, scheme: Scheme) -> None:
        self.arena = Arena()
        self._laplacian: Mat | None = None
        try:
            with self.arena.active():
                self.unknowns = _unknowns(scheme)
                check_penalty(scheme, self.unknowns)
                self.A = self._operator(scheme)
                self.B = self.B_gradient = self._coupling(scheme, scheme.control_weights(scheme.state.test))
                if scheme.data.kind == "dirichlet" and (
                    inexact := scheme.method.inexact_dirichlet_weight(scheme.state.test)
                ):
                    self.B_gradient = self._coupling(scheme, inexact)
                state = scheme.state
                mass = (
                    state.trial[state.index] * state.test[state.index] * scheme.parts.dx(scheme.mass_degree, OBSERVED)
                )
                self.M = self.unknowns.hessian(state.block_diagonal(state.only_scalar(mass)))
                self.metric = scheme.control.metric()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.arena.close()

    def boundary_laplacian(self, control: ControlSpace) -> Mat:
        if self._laplacian is None:
            with self.arena.active():
                self._laplacian = boundary_laplacian(control)
        return self._laplacian

    def _operator(self, scheme: Scheme) -> StateMatrix:
        state, method, comm, unknowns = scheme.state, scheme.method, scheme.domain.comm, self.unknowns
        blocks: list[list[Mat]] = []
        for forms, test_space in zip(method.operator(state.trial, state.test), state.spaces, strict=True):
            blocks.append([])
            for form, trial_space, width in zip(forms, state.spaces, state.sizes, strict=True):
                rows = scheme.assembler.rows(form, test_space, trial_space)
                scheme.require_finite(rows.data)
                noise = _NOISE if test_space is trial_space is state.spaces[-1] else _LOCAL_NOISE
                blocks[-1].append(from_rows(comm, drop_round_off(rows, noise), width))
        blocks[-1][-1] = unknowns.operator(blocks[-1][-1])
        cell_sizes = tuple(space.element.space_dimension for space in state.spaces[: method.local_blocks])
        coarse_space = partial(state.from_linear, by_cell=method.reconstructed)
        group = 1 if method.continuous or method.reconstructed else state.spaces[-1].element.space_dimension
        return StateMatrix(comm, blocks, cell_sizes, group, state.index, scheme.domain.dimension, coarse_space)

    def _coupling(self, scheme: Scheme, weights: Fields) -> Mat:
        """B: the load of the datum that the control stands in for, with a trial function in the datum's place."""
        state, control, comm = scheme.state, scheme.control, scheme.domain.comm
        datum, measure = control.data.gain * control.trial, control.acting(scheme.coupling_degree)
        rows: list[Any] = [None] * len(weights)
        if scheme.finer is not None:
            with scratch():
                rows[state.index] = to_rows(scheme.finer.coupling(datum, measure, control.space, state.scalar))
        elif not scheme.strong_control:
            for i, (weight, space) in enumerate(zip(weights, state.spaces, strict=True)):
                rows[i] = scheme.assembler.rows(datum * weight * measure, space, control.space)
        scheme.require_finite(*(part.data for part in rows if part is not None))
        return self.unknowns.coupling(stack(comm, [[part] for part in rows], state.sizes, [control.size]))


def _unknowns(scheme: Scheme) -> Unknowns:
    if scheme.method.reconstructed:
        with located("method.degree"):
            return Reconstruction(scheme.domain, scheme.state.scalar)
    if scheme.method.continuous and (scheme.strong_control or anywhere(scheme.domain.comm, scheme.parts.fixed)):
        return StrongValues(
            scheme.state.scalar, scheme.data, scheme.assembler, scheme.control if scheme.strong_control else None
        )
    return Unknowns()
