"""The direct solver for a small system under feedback, by the Riccati recursion of optimal control.

Let g(L) be `SmallSystem.gradient`, and G the matrix by which cheap controls answer a gradient with loads, at each
node. `Riccati.gradient` solves g = g(L − G g). The cost that is still to come from a state x at a step's start is
½ xᵀP x + pᵀx. One pass backward finds each P. A solve then finds each p backward, and the states forward.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dcp.parallel import Array
from dcp.time_stepping.projection.small_system import SmallSystem


class _Factors(NamedTuple):
    """One step's answer to the states Y₀ that it would have without feedback, and to the p at its end.

    The cost's derivative by its states is `by_states` Y₀ + `by_future` p. It ends at `by_future`ᵀ Y₀ − `drift` p.
    """

    by_states: Array
    by_future: Array
    drift: Array


class Riccati:
    """The factors of all steps.

    Args:
        G: A symmetric, positive semidefinite matrix for each node in time.
    """

    def __init__(self, system: SmallSystem, G: Array) -> None:
        self.system = system
        end = system.end
        by_step = G.reshape(len(system.steps), -1, *G.shape[1:])
        identity = np.eye(end.shape[1])
        ends = np.outer(system.at_end, system.at_end)
        self._factors: list[_Factors] = []
        P = system.final
        for step, at_nodes in zip(system.steps[::-1], by_step[::-1], strict=True):
            feedback = step.inverse @ block_diag(*at_nodes) @ step.inverse.T
            curvature = step.observed + np.kron(ends, P)
            damping = np.linalg.inv(identity + curvature @ feedback)
            by_states = damping @ curvature
            by_states = (by_states + by_states.T) / 2
            by_future = damping @ end.T
            self._factors.append(_Factors(by_states, by_future, end @ feedback @ by_future))
            P = step.entry.T @ by_states @ step.entry
        self._factors.reverse()

    def gradient(self, loads: Array) -> Array:
        """Return the g with g = g(loads − G g). Both have a row for each step."""
        system = self.system
        states = system.response(loads)
        gradients = np.empty_like(states)
        futures = np.zeros((len(states) + 1, system.size))
        for number in reversed(range(len(states))):
            factors = self._factors[number]
            gradients[number] = factors.by_states @ states[number] + factors.by_future @ futures[number + 1]
            futures[number] = gradients[number] @ system.steps[number].entry
        x = np.zeros(system.size)
        for number, factors in enumerate(self._factors):
            inherited = system.steps[number].entry @ x
            gradients[number] += factors.by_states @ inherited
            x = (states[number] + inherited) @ factors.by_future - factors.drift @ futures[number + 1]
        return system.adjoint_response(gradients)
