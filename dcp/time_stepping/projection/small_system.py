"""The time steps of a projected state equation, as small dense matrices that every rank holds.

A vector of a step holds the coefficients at its nodes, one node after the other. With the loads L, a step takes the
state x at its start to

    Y = inverse L + entry x,    and at its end to    x⁺ = end Y.

The state's cost is Σ ½ Yᵀ observed Y over the steps, plus ½ xᵀ final x at the end.
"""

from typing import NamedTuple

import numpy as np
import scipy

from dcp.errors import SolverError
from dcp.parallel import Array
from dcp.time_stepping.operators import TrajectoryOperator
from dcp.time_stepping.projection.basis import Basis
from dcp.time_stepping.sweeps import Sweeps


class Step(NamedTuple):
    """The matrices of one step, as at the top of this file. Steps share them where nothing changes with time."""

    inverse: Array
    entry: Array
    observed: Array


class SmallSystem:
    """A problem's steps, projected onto the first states of a basis.

    Args:
        size: How many states are taken.
        M: The misfit's Hessian.
    """

    def __init__(self, basis: Basis, size: int, sweeps: Sweeps, M: TrajectoryOperator) -> None:
        grid = sweeps.grid
        self.size = size
        self.at_end = grid.at_end
        self.end = np.kron(grid.at_end, np.eye(self.size))
        self.final = np.zeros((self.size, self.size)) if M.final is None else basis.projected(M.final)[:size, :size]
        self.steps: list[Step] = []
        made: dict[tuple[float, ...], Step] = {}
        for number in range(grid.steps):
            nodes = grid.nodes_of(number)
            stages = {node: sweeps.stages[node] for node in nodes}
            matrices = [(stage.A, stage.couplings[0].matrix, M.at_nodes[node]) for node, stage in stages.items()]
            weight = grid.weights[nodes.start]
            key = (weight, *(id(matrix) for at_node in matrices for matrix in at_node))
            if key not in made:
                small = [[basis.projected(matrix)[:size, :size] for matrix in at_node] for at_node in matrices]
                made[key] = _step(sweeps, small, weight)
            self.steps.append(made[key])
        self._is_uniform = len(made) == 1

    def response(self, loads: Array) -> Array:
        """Return `inverse` L for the loads L of each step: its states, if it starts from 0."""
        return self._each_step([step.inverse for step in self.steps], loads)

    def adjoint_response(self, gradients: Array) -> Array:
        """Return the transpose of `response`: from a derivative by each step's states to one by its loads."""
        return self._each_step([step.inverse.T for step in self.steps], gradients)

    def gradient(self, loads: Array) -> Array:
        """Return the derivative of the state's cost by the loads. Both have a row for each step."""
        states = self.response(loads)
        x = np.zeros(self.size)
        for step, Y in zip(self.steps, states, strict=True):
            Y += step.entry @ x
            x = self.at_end @ Y.reshape(-1, self.size)
        gradients = self._each_step([step.observed for step in self.steps], states)
        by_end = self.final @ x
        for step, gradient in zip(self.steps[::-1], gradients[::-1], strict=True):
            gradient += np.outer(self.at_end, by_end).ravel()
            by_end = gradient @ step.entry
        return self.adjoint_response(gradients)

    def _each_step(self, matrices: list[Array], rows: Array) -> Array:
        """Return the product of each step's matrix with that step's row."""
        if self._is_uniform:
            return rows @ matrices[0].T
        return np.array([matrix @ row for matrix, row in zip(matrices, rows, strict=True)])


def _step(sweeps: Sweeps, nodes: list[list[Array]], weight: float) -> Step:
    """Return a step's matrices, from the projections of A, the capacity and M at each of its nodes.

    Args:
        weight: That of each of its nodes.
    """
    grid = sweeps.grid
    A, capacities, M = zip(*nodes, strict=True)
    earlier = np.tril(grid.derivative, -1) / weight  # the diagonal is in A
    coupling = np.vstack([np.kron(row, capacity) for row, capacity in zip(earlier, capacities, strict=True)])
    try:
        inverse = np.linalg.inv(scipy.linalg.block_diag(*A) + coupling)
    except np.linalg.LinAlgError:
        raise SolverError("the projected state equation is singular.") from None
    stored = np.vstack([share * capacity for share, capacity in zip(grid.at_start / weight, capacities, strict=True)])
    return Step(inverse, inverse @ stored, weight * scipy.linalg.block_diag(*M))
