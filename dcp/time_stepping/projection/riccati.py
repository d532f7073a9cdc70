"""The direct solver for a small system under feedback, by the Riccati recursion of optimal control.

Let g(L) be `SmallSystem.gradient`, and G the matrix by which cheap controls answer a gradient with loads, at each
node. `Riccati.gradient` solves g = g(L − G g). The cost that is still to come from a state x at a step's start is
½ xᵀP x + pᵀx. One pass backward finds each P. A solve then finds each p backward, and the states forward.
"""

from typing import NamedTuple

import numpy as np
import scipy

from dcp.parallel import Array
from dcp.time_stepping.projection.small_system import SmallSystem


class _Factors(NamedTuple):
    """One step's equation (I + curvature feedback) g = curvature Y₀ + endᵀp, for the cost's derivative g by its states.

    Y₀ is what its states would be without feedback. The matrix is kept as LU factors: with its inverse, round-off
    would grow with the square of the condition number.
    """

    lu: Array
    pivots: Array
    curvature: Array
    """The Hessian of the cost of this step and all later ones, by this step's states."""
    feedback_at_end: Array
    """By how much a derivative g lowers the state at the step's end."""

    def solve(self, right_side: Array) -> Array:
        return scipy.linalg.lapack.dgetrs(self.lu, self.pivots, right_side)[0]


class Riccati:
    """The factors of all steps.

    Args:
        G: A symmetric, positive semidefinite matrix for each node in time.
    """

    def __init__(self, system: SmallSystem, G: Array) -> None:
        self.system = system
        by_step = G.reshape(len(system.steps), -1, *G.shape[1:])
        identity = np.eye(system.end.shape[1])
        self._factors: list[_Factors] = []
        P = system.final
        for step, at_nodes in zip(system.steps[::-1], by_step[::-1], strict=True):
            by_node = np.hsplit(step.inverse, len(at_nodes))
            feedback = sum(columns @ at_node @ columns.T for columns, at_node in zip(by_node, at_nodes, strict=True))
            curvature = step.observed + system.by_states(P)
            lu, pivots, _ = scipy.linalg.lapack.dgetrf(identity + curvature @ feedback)
            factors = _Factors(lu, pivots, curvature, system.end @ feedback)
            self._factors.append(factors)
            P = step.entry.T @ factors.solve(curvature @ step.entry)
            P = (P + P.T) / 2
        self._factors.reverse()

    def gradient(self, loads: Array) -> Array:
        """Return the g with g = g(loads − G g). Both have a row for each step."""
        system = self.system
        states = system.response(loads)
        gradients = np.empty_like(states)
        p = np.zeros(len(system.end))
        for number in reversed(range(len(states))):
            factors = self._factors[number]
            gradients[number] = factors.solve(factors.curvature @ states[number] + p @ system.end)
            p = gradients[number] @ system.steps[number].entry
        x = np.zeros(len(system.end))
        for number, factors in enumerate(self._factors):
            inherited = system.steps[number].entry @ x
            gradients[number] += factors.solve(factors.curvature @ inherited)
            x = system.end @ (states[number] + inherited) - factors.feedback_at_end @ gradients[number]
        return system.adjoint_response(gradients)
