"""The exceptions and the warning that dcp raises.

Under MPI each exception is raised on every rank at once, so a caller can catch it and go on.
"""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

OUT_OF_MEMORY = "out of memory. Use a coarser mesh, a lower degree, or more machines."


class DcpError(Exception):
    """The base of dcp's exceptions."""

    exit_status = 1
    result: Any = None
    """The levels that a series or an adaptive run had finished, as a `Result`."""


class InputError(DcpError, ValueError):
    """The problem, a file that it names, or the installation is at fault."""

    exit_status = 2


class SolverError(DcpError):
    """A solve failed or did not converge."""

    exit_status = 3


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a series or an adaptive run. `result` holds the levels that it had finished."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


class DcpWarning(UserWarning):
    """The solve went through, but its result may not be what was meant."""


def place(point: Iterable[float]) -> str:
    """Return a point as a message shows it."""
    return f"({', '.join(f'{x:.4g}' for x in point)})"


def told_apart(first: float, second: float) -> tuple[str, str]:
    """Return two numbers as a message shows them: with four digits, or as many more as show their difference."""
    digits = 4
    while digits < sys.float_info.dig and 0 < abs(first - second) < abs(first) * 10.0 ** (2 - digits):
        digits += 1
    return f"{first + 0.0:.{digits}g}", f"{second + 0.0:.{digits}g}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return ' Did you mean "x"?' for the choice nearest to `word`, or nothing if none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if not nearest:
        return ""
    return f' Did you mean "{by_lower_case[nearest[0]]}"?'


_records: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())
"""The lists of messages that the enclosing blocks of `recorded_warnings` are collecting."""


def warn(message: str) -> None:
    """Issue a `DcpWarning`, and add it to every record that is being kept."""
    for record in _records.get():
        if message not in record:
            record.append(message)
    warnings.warn(message, DcpWarning, stacklevel=2)


def warn_in_passing(message: str) -> None:
    """Issue a `DcpWarning` about this run of the program. It says nothing of the result, so no record keeps it."""
    warnings.warn(message, DcpWarning, stacklevel=2)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn`, whatever the user's warning filters do with them."""
    record: list[str] = []
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)


@contextmanager
def unrecorded_warnings() -> Iterator[None]:
    """Drop the warnings of an auxiliary solve, which the user did not ask for."""
    token = _records.set(())
    try:
        with warnings.catch_warnings(action="ignore", category=DcpWarning):
            yield
    finally:
        _records.reset(token)


@contextmanager
def errors_located_at(place: str) -> Iterator[None]:
    """Put `place`, a file or a key, before the message of an `InputError`. An empty one is left out."""
    try:
        yield
    except InputError as error:
        if place and not str(error).startswith(f"{place}: "):
            error.args = (f"{place}: {error}",)
        raise
