"""The doubts about a solution of a nonlinear optimality system, and the test for another solution of its state."""

import math

import numpy as np

from dcp.model.iterate import Iterate
from dcp.model.state_newton import NoState
from dcp.solvers.sqp.steps import Steps

_SAME_STATE = 1e-3
"""Two solutions of the state equation are the same within this relative distance."""
SADDLE = (
    "the solution is a saddle point, and not a minimum: the cost curves downwards in some direction. "
    "No minimum was found beside it. Bound the controls, or raise alpha."
)
OTHER_BRANCH = (
    "the state equation has more than one solution for these controls, or only this one, which Newton's method does "
    "not find from a uniform state. It may be unstable, and `simulate` does not give it."
)


def is_first_branch(steps: Steps, at: Iterate) -> bool:
    """Tell whether Newton's method finds a point's state from a uniform one too, as `simulate` would."""
    equation = steps.model.equation
    if equation.is_monotone(at.y):  # there is no other
        return True
    states = equation.states_by_node(at.u, steps.settings.solve_options(_SAME_STATE**2))
    pairs = zip(states, np.split(at.y, len(steps.model.misfit.loads)), strict=True)
    try:
        distance = math.hypot(*(steps.norm(y - own) for y, own in pairs))
    except NoState:
        return False
    return distance <= _SAME_STATE * steps.state_scale(at.y)
