"""Running PETSc's KSP on NumPy vectors, and on operators that are given by their action."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dcp.parallel import Array, Comm
from dcp.solvers.arena import own
from dcp.solvers.linalg import Apply, Mat, wrapped

RESTART = 60
_SLACK = 2.0
"""The callers' own safety factor covers a preconditioner that is off by this much."""


class _Shell:
    """The context of a PETSc matrix or preconditioner that is given by its action."""

    def __init__(self, action: Apply) -> None:
        self.action = action

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self.action(x.array_r)

    apply = mult


def shell(comm: Comm, size: int, action: Apply) -> Mat:
    """Return the square matrix with this action."""
    matrix = own(PETSc.Mat().createPython(((size, None),) * 2, _Shell(action), comm=comm))
    matrix.setUp()
    return matrix


def outer_solver(
    matrix: Mat, kind: str, inverse: Apply, max_steps: int, converged: Callable[[Any, int, float], int]
) -> Any:
    """Return CG or GMRES, preconditioned from the left. `converged` gets the step and an estimate of the error.

    That is the preconditioned residual, enlarged where the iteration shows that the preconditioner understates it.
    """
    ksp = own(PETSc.KSP().create(matrix.getComm()))
    ksp.setOperators(matrix)
    ksp.setOptionsPrefix("outer_")
    ksp.setType(kind)
    if kind == "gmres":
        ksp.setGMRESRestart(RESTART)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Shell(inverse))
    ksp.setTolerances(max_it=max_steps)
    ksp.setFromOptions()
    ksp.setComputeSingularValues(True)
    trust, due = 1.0, 2.0

    def test(ksp: Any, step: int, residual: float) -> int:
        nonlocal trust, due
        if not np.isfinite(residual):
            return PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
        if step >= due:
            if (least := ksp.computeExtremeSingularValues()[1]) > 0:
                trust = min(trust, _SLACK * least)
            if kind == "cg":  # it has no restarts, and the singular values cost the square of its steps
                due = 1.03 * step
        return converged(ksp, step, residual / trust)

    ksp.setConvergenceTest(test)
    return ksp


def run(ksp: Any, matrix: Mat, b: Array, x: Array | None = None, transpose: bool = False) -> Array:
    """Solve with a Krylov method or a factorisation of `matrix`, starting from `x`."""
    solution = np.zeros(len(b)) if x is None else x.copy()
    ksp.setInitialGuessNonzero(x is not None)
    with wrapped(matrix, b, solution) as vectors:
        (ksp.solveTranspose if transpose else ksp.solve)(*vectors)
    return solution


def failure(ksp: Any) -> str | None:
    """Return PETSc's name for why the last solve failed, if it did."""
    reason = ksp.getConvergedReason()
    names = (name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
    return next(names) if reason < 0 else None
