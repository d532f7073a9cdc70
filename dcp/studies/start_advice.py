"""The message for a fit whose start has no state."""

from collections.abc import Iterator
from contextlib import contextmanager

from dcp.binding.problem_data import ProblemData
from dcp.binding.well_posedness import start_advice
from dcp.solvers.fitting.loop import StartWithoutState


@contextmanager
def advising_on_the_start(data: ProblemData) -> Iterator[None]:
    """Name the unknowns' start, and how to change it, in the error of a block that finds no state there."""
    try:
        yield
    except StartWithoutState as error:
        if data.unknowns.all:
            error.args = (f"{error} {start_advice(data)}",)
        raise
