"""Running PETSc's KSP on NumPy vectors, and on operators that are given by their action."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from dcp.interruption import poll
from dcp.linalg.arena import in_arena
from dcp.linalg.matrices import Apply, Mat, comm_of, dot, wrapped
from dcp.parallel import Array, Comm
from dcp.progress import report_step

RESTART = 60
_SLACK = 2.0
"""The callers' own safety factor covers a preconditioner that is off by this much."""


_raised: list[BaseException] = []
"""What a callback has raised. On its way through PETSc it may become a `PETSc.Error` that names only a function."""


@contextmanager
def _remembering_errors() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        _raised.append(error)
        raise


class _Shell:
    """The context of a PETSc matrix or preconditioner that is given by its action."""

    def __init__(self, action: Apply) -> None:
        self.action = action

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with _remembering_errors():
            y.array[:] = self.action(x.array_r)

    apply = mult


def shell(comm: Comm, size: int, action: Apply) -> Mat:
    """Return the square matrix with this action."""
    matrix = in_arena(PETSc.Mat().createPython(((size, None),) * 2, _Shell(action), comm=comm))  # type: ignore[arg-type]
    matrix.setUp()
    return matrix


def outer_solver(
    matrix: Mat, kind: str, inverse: Apply, max_steps: int, converged: Callable[[PETSc.KSP, int, float], int]
) -> PETSc.KSP:
    """Return CG or GMRES, preconditioned from the left. `converged` gets the step and an estimate of the error.

    That is the preconditioned residual, enlarged where the iteration shows that the preconditioner understates it.
    """
    ksp = in_arena(PETSc.KSP().create(matrix.getComm()))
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
    trust, due, first = 1.0, 2.0, 1.0

    @_remembering_errors()
    def test(ksp: PETSc.KSP, step: int, residual: float) -> int:
        nonlocal trust, due, first
        poll()
        if ksp.getNormType() != PETSc.KSP.NormType.PRECONDITIONED:  # a user's option: PETSc's number is no error
            true = ksp.buildResidual()
            error = inverse(true.array_r)
            true.destroy()
            residual = np.sqrt(dot(comm_of(matrix), error, error))
        if not np.isfinite(residual):
            return PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
        first = first if step else residual or 1.0
        report_step("Krylov", step, residual=residual / first)
        if step >= due:
            if (least := ksp.computeExtremeSingularValues()[1]) > 0:
                trust = min(trust, _SLACK * least)
            if kind == "cg":  # it has no restarts, and the singular values cost the square of its steps
                due = 1.03 * step
        return converged(ksp, step, residual / trust)

    ksp.setConvergenceTest(test)  # type: ignore[arg-type]
    return ksp


def run(ksp: PETSc.KSP, matrix: Mat, b: Array, x: Array | None = None, transpose: bool = False) -> Array:
    """Solve with a Krylov method or a factorisation of `matrix`, starting from `x`."""
    solution = np.zeros(len(b)) if x is None else x.copy()
    ksp.setInitialGuessNonzero(x is not None)
    with wrapped(matrix, b, solution) as vectors:
        try:
            (ksp.solveTranspose if transpose else ksp.solve)(*vectors)
        except PETSc.Error:
            if _raised:
                raise _raised[0] from None
            raise
        finally:
            _raised.clear()
    return solution


def scaled_norms(comm: Comm, diagonal: Array, x: Array, residual: Array, load: Array) -> tuple[float, float, float]:
    """Return the norms of a linear system's solution, residual and load, all in one unit.

    The system is scaled to have ones on its diagonal, so that units and jumping coefficients do not matter.
    """
    roots = np.sqrt(np.abs(diagonal))
    scales = np.divide(1, roots, out=np.zeros(len(roots)), where=roots > 0)
    size, missed, given = (math.sqrt(dot(comm, v, v)) for v in (roots * x, scales * residual, scales * load))
    return size, missed, given


def failure(ksp: PETSc.KSP) -> str | None:
    """Return PETSc's name for why the last solve failed, if it did."""
    reason = ksp.getConvergedReason()
    names = (name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
    return next(names) if reason < 0 else None  # type: ignore[operator]


def petsc_message(error: PETSc.Error) -> str:
    """Return the last line of PETSc's traceback, which holds the cause."""
    return f"PETSc failed: {str(error).splitlines()[-1].split('] ', 1)[-1]}"
