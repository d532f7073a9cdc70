"""What a study needs to know of a problem's time steps. A steady problem has none."""

import math

from dcp.problem.model import Problem, spec_of


def with_halved_steps(problem: Problem, halvings: int) -> Problem:
    """Return the problem with each time step halved so many times."""
    time = spec_of(problem).settings.time
    if time is None:
        return problem
    return problem.replace({"time.steps": time.steps * 2**halvings})


def degree_in_time(problem: Problem) -> float:
    """Return the degree of the state within a time step. It is infinite for a steady one, with no error in time."""
    time = spec_of(problem).settings.time
    return math.inf if time is None else time.degree
