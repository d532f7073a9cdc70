"""Falling back on another solver when one fails."""

from collections.abc import Callable, Iterable

from petsc4py import PETSc

from dcp.errors import SolverError
from dcp.interruption import poll
from dcp.linalg.krylov import petsc_message


def first_success[T](kinds: Iterable[str], attempt: Callable[[str], T]) -> T:
    """Return the answer of the first kind of solver that does not fail. If all do, raise the last `SolverError`.

    Args:
        kinds: The solvers' names, in the order in which to try them.
        attempt: Solves with the named kind. It fails by raising `SolverError` or `PETSc.Error`, on all ranks.
    """
    failure = SolverError("there is no solver to try.")
    for kind in kinds:
        try:
            return attempt(kind)
        except SolverError as error:
            failure = error
        except PETSc.Error as error:
            failure = SolverError(petsc_message(error))
        poll()  # a signal inside PETSc looks like a failure
    raise failure
