"""The state's range, and how it meets its bounds."""

import numpy as np

from dcp.assembly.assembler import owned_size
from dcp.discretize.discretization import Discretization
from dcp.discretize.solution import Solution
from dcp.errors import warn
from dcp.levels import StateFigures
from dcp.model.iterate import Iterate
from dcp.model.state_bounds import ACCURACY
from dcp.parallel import largest, smallest, total

_NOTABLE_EXCESS = 10 * ACCURACY
"""The share of the state's range from which a broken bound gets a warning. It lies above what the solvers may leave."""


def state_figures(discretization: Discretization, at: Iterate, solution: Solution) -> StateFigures:
    """Return the state's range and active set. Warn if it breaks its bounds, as it may with given controls."""
    formulation = solution.formulation
    comm = formulation.domain.comm
    bounds = discretization.model.state_bounds
    active_set = solution.active_set
    if active_set is None:
        y = solution.state[formulation.state.index].x.array[: owned_size(formulation.state.scalar)]
    else:
        y = active_set.shown_state
    figures = StateFigures(min=smallest(comm, y), max=largest(comm, y))
    if bounds is None or active_set is None:
        return figures
    active = active_set.active.x.array[: len(y)]
    multipliers = active_set.multipliers
    excess = bounds.excess(y)
    figures["nodes"] = int(total(comm, bounds.weights > 0))
    figures["at_lower"] = int(total(comm, active < 0))
    figures["at_upper"] = int(total(comm, active > 0))
    if at.multipliers is not None:
        figures["lower_multiplier"] = total(comm, np.maximum(-multipliers, 0))
        figures["upper_multiplier"] = total(comm, np.maximum(multipliers, 0))
    for where, side in (("below state.lower", -1), ("above state.upper", 1)):
        most = largest(comm, side * excess)
        if most > _NOTABLE_EXCESS * bounds.range_of(y):
            warn(f"the state is {where} by up to {most:.3g}.")
    return figures
