"""Solving with a Hessian of the controls that couples their copies in time, by conjugate gradients.

Its band is the preconditioner. That is exact for curves, and as good as a mass matrix's diagonal for fields, for any
steps and any active set. Where the cost has gradients in space, T₀ ⊗ S + T₁ ⊗ M is also diagonalised in time. A mode
with the eigenvalue λ leaves S + λ M, and modes whose λ are alike share one solver.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from dcp.linalg.coupled import CoupledInTime, Kronecker
from dcp.linalg.krylov import conjugate_gradients
from dcp.linalg.matrices import Apply, Mat, add, comm_of, diagonal, times
from dcp.parallel import Array, total

_FINEST_ACCURACY = 1e-9
"""The solve is only a preconditioner. A finer one would save the outer iteration no step."""
_MOST_STEPS = 300
_MODE_RATIO = 4.0
"""The factor between the shifts of two neighbouring solvers, for which the preconditioner is off by 2 at most."""


def coupled_inverse(H: CoupledInTime, free: Array, accuracy: float, solver_for: Callable[[Mat], Apply]) -> Apply:
    """Return the inverse of a definite H on some unknowns. Its solvers belong to the active arena.

    Args:
        free: The mask of those unknowns.
        accuracy: The relative accuracy of a solve.
        solver_for: Makes the inverse of a matrix in space that has gradients.
    """
    band = H.band()
    by_band = band.solver(free)
    modal = []
    for terms in H.by_control():
        if not terms[0].space.is_mass:
            stretch = terms[0].stretch
            held = stretch.rows(diagonal(H.rest)) / stretch.rows(band.diagonal)  # near 1 under a barrier
            modal.append((stretch, stretch.rows(free) * (1 - held), _modal_inverse(terms, solver_for)))

    def precondition(r: Array) -> Array:
        x = by_band(r)
        for stretch, mask, solve in modal:
            stretch.rows(x)[:] += mask * solve(mask * stretch.rows(r))
        return x

    def goal(first_energy: float) -> float:
        return max(accuracy, _FINEST_ACCURACY) ** 2 * first_energy

    def solve(r: Array) -> Array:
        return conjugate_gradients(H.comm, lambda x: free * H.apply(x), precondition, free * r, goal, _MOST_STEPS)

    return solve


def _modal_inverse(terms: list[Kronecker], solver_for: Callable[[Mat], Apply]) -> Apply:
    """Return nearly the inverse of T₀ ⊗ S, or of T₀ ⊗ S + T₁ ⊗ M. It takes and gives a row for each copy."""
    main = terms[0]
    if len(terms) == 1:
        eigenvalues, modes = np.linalg.eigh(main.dense_in_time())
        solvers = [solver_for(main.space.matrix)] * len(eigenvalues)
        return partial(_solve_by_modes, modes / np.sqrt(eigenvalues), solvers)
    (rates,) = terms[1:]
    eigenvalues, modes = scipy.linalg.eigh(rates.dense_in_time(), main.dense_in_time())
    unit = _sum_of_entries(main.space.matrix) / _sum_of_entries(rates.space.matrix)  # S over M, for a constant
    levels = np.rint(np.log1p(np.maximum(eigenvalues, 0) / unit) / np.log(_MODE_RATIO)).astype(int)
    levels[0] = 0  # the mode that does not change with time, whatever round-off has made of its eigenvalue
    by_level = {
        level: solver_for(add(main.space.matrix, rates.space.matrix, unit * (_MODE_RATIO**level - 1)))
        for level in np.unique(levels)
    }
    return partial(_solve_by_modes, modes, [by_level[level] for level in levels])


def _solve_by_modes(modes: Array, solvers: list[Apply], copies: Array) -> Array:
    """Transform a row for each copy to the modes in time, which are columns, solve for each, and transform back."""
    return modes @ np.array([solve(row) for solve, row in zip(solvers, modes.T @ copies, strict=True)])


def _sum_of_entries(matrix: Mat) -> float:
    return total(comm_of(matrix), times(matrix, np.ones(matrix.getLocalSize()[1])))
