"""The projected Hessian of a few curves, as a dense matrix on the rank that has their unknowns."""

import numpy as np
import scipy
from scipy import sparse

from dcp.errors import SolverError
from dcp.linalg.band import Band
from dcp.linalg.matrices import Apply
from dcp.model.constraints import Face
from dcp.model.reduced_hessian import HessianModel
from dcp.parallel import Array, collectively
from dcp.time_stepping.operators import TrajectoryOperator
from dcp.time_stepping.projection.basis import Basis
from dcp.time_stepping.projection.small_system import SmallSystem, basis_at_sensors
from dcp.time_stepping.schedule import Schedule
from dcp.time_stepping.sweeps import Sweeps

MOST_UNKNOWNS = 4_000
"""The curves' values at all nodes, up to which their dense matrix is made."""
_ROUND_OFF = 1e-14
"""The share of its diagonal that is added for each unknown, so that round-off leaves the matrix definite."""


class DenseModel(HessianModel):
    """The reduced Hessian of a problem that is projected onto a basis as that is now.

    Args:
        M: The misfit's Hessian.
    """

    def __init__(self, basis: Basis, sweeps: Sweeps, M: TrajectoryOperator) -> None:
        super().__init__(M.comm, sweeps.schedule.size)
        self.matrix = np.zeros((self.size, self.size))
        at_sensors = basis_at_sensors(basis, M)
        if self.size and len(basis):
            loads = [basis.loads(stage.B) for stage in sweeps.stages]
            of_pulses = _hessian_of_pulses(SmallSystem(basis, len(basis), sweeps, M, at_sensors), loads)
            to_pulses = _to_pulses(sweeps.schedule)
            self.matrix = to_pulses @ (to_pulses @ of_pulses).T

    def apply(self, x: Array) -> Array:
        self.products += 1
        return self.matrix @ x

    def inverse(self, face: Face, diagonal: Array) -> Apply:
        return self.banded_inverse(face, Band(diagonal))

    def banded_inverse(self, face: Face, band: Band) -> Apply:
        free = np.flatnonzero(face.free)
        matrix = self.matrix[np.ix_(free, free)]
        matrix[np.diag_indices(len(free))] *= 1 + _ROUND_OFF * len(free)
        rows, columns, values = band.entries(face.free)
        matrix[rows, columns] += values
        with collectively(self.comm):
            try:
                factors = scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                raise SolverError("the model of the reduced Hessian is not positive definite.") from None

        def solve(r: Array) -> Array:
            x = np.zeros(len(r))
            x[free] = scipy.linalg.cho_solve(factors, r[free], check_finite=False)
            return x

        return face.restricted(solve)


def _hessian_of_pulses(system: SmallSystem, loads: list[Array]) -> Array:
    """Return the Hessian for a pulse of each control at each node, in the order of the nodes.

    A pass backward finds the Hessian Q of all later cost by a step's states. A pass forward then carries the states
    that the earlier pulses have left.

    Args:
        loads: VᵀB at each node.
    """
    per_step = system.per_step
    responses = []
    weighted = []
    P = system.final
    for number in reversed(range(len(system.steps))):
        step = system.steps[number]
        Q = step.observed + system.by_states(P)
        P = step.entry.T @ Q @ step.entry
        responses.append(step.inverse @ scipy.linalg.block_diag(*loads[number * per_step : (number + 1) * per_step]))
        weighted.append(responses[-1].T @ Q)

    width = responses[0].shape[1]
    hessian = np.empty((len(responses) * width,) * 2)
    left = np.empty((len(system.end), 0))
    for step, response, by_states in zip(system.steps, responses[::-1], weighted[::-1], strict=True):
        earlier = slice(0, left.shape[1])
        own = slice(left.shape[1], left.shape[1] + width)
        hessian[own, own] = by_states @ response
        hessian[own, earlier] = (by_states @ step.entry) @ left
        hessian[earlier, own] = hessian[own, earlier].T
        left = np.hstack([(system.end @ step.entry) @ left, system.end @ response])
    return hessian


def _to_pulses(schedule: Schedule) -> sparse.csr_array:
    """Return the matrix whose row for an unknown has the strengths of its pulses. A steady one acts at every node."""
    by_control = sparse.block_diag([action.T for action in schedule.actions], format="csr")
    by_node = np.arange(by_control.shape[1]).reshape(-1, schedule.grid.count).T.ravel()
    return sparse.csr_array(by_control[:, by_node])
