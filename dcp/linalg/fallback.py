"""Falling back on another solver when one fails."""

from collections.abc import Callable, Iterable
from functools import partial

from petsc4py import PETSc

from dcp.errors import SolverError
from dcp.interruption import poll
from dcp.linalg.krylov import petsc_message


def result_or_failure[T](attempt: Callable[[], T], fatal: tuple[type[SolverError], ...] = ()) -> T | SolverError:
    """Return what `attempt` gives, or else its failure, which is not raised. An error of PETSc becomes a `SolverError`.

    Args:
        fatal: The failures that no other solver would mend. They are raised.
    """
    try:
        return attempt()
    except fatal:
        raise
    except SolverError as error:
        failure = error
    except PETSc.Error as error:
        failure = SolverError(petsc_message(error))
    poll()  # a signal inside PETSc looks like a failure
    return failure


def first_success[T](kinds: Iterable[str], attempt: Callable[[str], T]) -> T:
    """Return what `attempt` gives for the first kind of solver that does not fail. If all do, raise the last error."""
    failure = SolverError("there is no solver to try.")
    for kind in kinds:
        outcome = result_or_failure(partial(attempt, kind))
        if not isinstance(outcome, SolverError):
            return outcome
        failure = outcome
    raise failure
