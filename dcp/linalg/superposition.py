"""Solving one linear system for many loads that span few dimensions, as those of load cases do."""

from collections.abc import Callable

import numpy as np

from dcp.linalg.matrices import dot
from dcp.parallel import Array, Comm, anywhere

_ROUND_OFF = 1e-11
"""A remainder is dropped if each entry is below this share of the terms that have cancelled in it."""


class Superposition:
    """Solves only for what a load has beyond the span of the earlier ones. Its calls are collective.

    The solved loads are orthonormal, so a combination of their solutions is about as accurate as a solve of its own.

    Args:
        solve: Returns the solution for a load, and leaves that unchanged.
    """

    def __init__(self, comm: Comm, solve: Callable[[Array], Array]) -> None:
        self._comm = comm
        self._solve = solve
        self._solved: list[tuple[Array, Array]] = []
        """Orthonormal loads, each with its solution."""

    def solution(self, load: Array) -> Array:
        """Return the solution for a load, which is overwritten."""
        solution = np.zeros(len(load))
        cancelled = np.zeros(len(load))
        for unit, solved in 2 * self._solved:  # Gram and Schmidt's second pass removes the round-off of the first
            share = dot(self._comm, unit, load)
            term = share * unit
            load -= term
            cancelled += np.abs(term, out=term)
            solution += share * solved
        if anywhere(self._comm, ~(np.abs(load) <= _ROUND_OFF * cancelled)):
            norm = np.sqrt(dot(self._comm, load, load))
            load /= norm
            self._solved.append((load, self._solve(load)))
            solution += norm * self._solved[-1][1]
        return solution
