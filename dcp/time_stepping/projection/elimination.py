"""The direct solver for a small system whose controls reach over several steps, by dynamic programming.

It minimises the state's cost + ½ aᵀH a − bᵀa over the controls' unknowns a. Each unknown is *new* in the first step
that needs it, and is carried on from there like a state. The cost that is still to come at a step's start is then a
quadratic in the state and the carried unknowns. One pass backward eliminates each step's new unknowns from it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from dcp.errors import SolverError
from dcp.parallel import Array
from dcp.time_stepping.projection.small_system import SmallSystem

_RIDGES = (1e-14, 1e-12, 1e-9, 1e-6)
"""The shares of its diagonal that are added to a pivot block in turn, until it is definite despite round-off."""


class Front(NamedTuple):
    """What one step adds to the problem."""

    unknowns: Array
    """The rising numbers of the unknowns that the step needs. Those that are not new, the step before has too."""
    is_new: Array
    hessian: Array
    """The entries of H among these unknowns, but for those between two that are not new."""
    loads: Array
    """The matrix that takes these unknowns to the loads at the step's nodes."""


class _Factors(NamedTuple):
    """One step's elimination. Its variables are the state at its start, the carried unknowns, and the new ones."""

    new: Array
    """The numbers of the new unknowns."""
    cholesky: Array
    """The factor of the Hessian by the new unknowns."""
    feedback: Array
    """By how much the state and the carried unknowns lower the best new ones."""
    transition: Array
    """The matrix that takes the variables to the state and the carried unknowns of the next step."""


class Elimination:
    """The factors of all steps.

    Args:
        fronts: One for each of the system's steps, from the last to the first.
    """

    def __init__(self, system: SmallSystem, fronts: Iterable[Front]) -> None:
        states = len(system.end)
        self._states = states
        self._factors: list[_Factors] = []
        P = system.final
        carried_on = np.empty(0, dtype=int)
        for step, front in zip(system.steps[::-1], fronts, strict=True):
            order = np.argsort(front.is_new, kind="stable")
            unknowns = front.unknowns[order]
            response = np.hstack([step.entry, step.inverse @ front.loads[:, order]])
            selection = np.hstack([np.zeros((len(carried_on), states)), carried_on[:, None] == unknowns])
            transition = np.vstack([system.end @ response, selection])
            Q = response.T @ (step.observed @ response) + transition.T @ (P @ transition)
            Q[states:, states:] += front.hessian[np.ix_(order, order)]
            carried_on = front.unknowns[~front.is_new]
            kept = states + len(carried_on)
            cholesky = _cholesky(Q[kept:, kept:])
            feedback = _solve(cholesky, Q[kept:, :kept])
            P = Q[:kept, :kept] - Q[:kept, kept:] @ feedback
            P = (P + P.T) / 2
            self._factors.append(_Factors(front.unknowns[front.is_new], cholesky, feedback, transition))

    def solve(self, b: Array) -> Array:
        """Return the minimiser for the load b."""
        a = np.empty(len(b))
        p = np.zeros(self._states)
        for factors in self._factors:
            kept = factors.feedback.shape[1]
            load = p @ factors.transition
            on_new = load[kept:] + b[factors.new]
            a[factors.new] = _solve(factors.cholesky, on_new)
            p = load[:kept] - on_new @ factors.feedback
        x = np.zeros(self._states)
        for factors in reversed(self._factors):
            a[factors.new] -= factors.feedback @ x
            x = factors.transition @ np.concatenate([x, a[factors.new]])
        return a


def _cholesky(matrix: Array) -> Array:
    """Return the factor of a positive semidefinite matrix. A row of zeros, as a held unknown has, gets a 1."""
    if not len(matrix):
        return matrix
    diagonal = np.abs(matrix.diagonal())
    for ridge in _RIDGES:
        factor, failed = scipy.linalg.lapack.dpotrf(matrix + np.diag(ridge * diagonal + (diagonal == 0)))
        if not failed:
            return factor
    raise SolverError("round-off has left the model of the reduced Hessian indefinite. Raise alpha.")


def _solve(cholesky: Array, right_side: Array) -> Array:
    if not len(cholesky):
        return right_side
    return scipy.linalg.lapack.dpotrs(cholesky, right_side)[0]
