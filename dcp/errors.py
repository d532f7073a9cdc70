"""The exceptions and the warning that dcp raises.

Under MPI each exception is raised on every rank at once, so a caller can catch it and go on.
"""

import difflib
from collections.abc import Iterable


class DcpError(Exception):
    """The base of dcp's exceptions."""

    exit_status = 1


class InputError(DcpError):
    """The problem, a file that it names, or the installation is at fault."""

    exit_status = 2


class SolverError(DcpError):
    """A solve failed or did not converge."""

    exit_status = 3


class DcpWarning(UserWarning):
    """The solve went through, but its result may not be what was meant."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return ' Did you mean "x"?' for the choice nearest to `word`, or nothing if none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f' Did you mean "{by_lower_case[nearest[0]]}"?' if nearest else ""
