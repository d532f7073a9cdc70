"""Richardson's extrapolation of a study's cost, with the order that the costs themselves show."""

import itertools
import math
from collections.abc import Sequence

from dcp.levels import Extrapolation

_LEAST_ORDER = 0.5
"""The least order that is believed. Below it, the limit is several times further off than the last change in cost."""
_SETTLED = 0.25
"""Two successive orders agree if they differ by less than this share of the later one."""
_ABOVE_TWICE_THE_DEGREE = 2.5
"""An order further than this above twice the degree is doubted, as errors of both signs may have cancelled."""
_ABOVE_THE_TIME_DEGREE = 1.5
"""The steps in time have the order time.degree + 1. An order more than a half above that is doubted."""


def observed_order(earlier: float, later: float) -> float | None:
    """Return the order in h that two successive levels show; None if their figures are 0 or differ in sign.

    Args:
        earlier: An error, or a difference of costs, on one mesh.
        later: That figure on the mesh with half the h.
    """
    if later and earlier / later > 0:
        return math.log2(earlier / later)
    return None


def extrapolated(costs: Sequence[float], degree: int, accuracy: float, time_degree: float = math.inf) -> Extrapolation:
    """Return the limit of the costs on meshes that each have half the h of the last, or the reason to doubt it.

    Args:
        costs: The cost on each mesh, from the coarsest to the finest.
        degree: The method's polynomial degree, which bounds the order that can be believed.
        accuracy: The share of a cost below which a change in it is the solver's doing.
        time_degree: The degree of the time steps, which are halved with h. It bounds the order as well.
    """
    if len(costs) < 3:
        return Extrapolation(cost=None, order=None, doubt="it takes at least three levels")
    *earlier, before, last = (fine - coarse for coarse, fine in itertools.pairwise(costs))
    noise = accuracy * abs(costs[-1])
    if max(abs(before), abs(last)) <= noise:
        return Extrapolation(cost=costs[-1], order=None, doubt=None)
    if abs(last) <= noise:
        return Extrapolation(cost=None, order=None, doubt="the last two costs agree to within the solver's accuracy")
    if before * last < 0:
        return Extrapolation(cost=None, order=None, doubt="the differences between the last costs change sign")
    if abs(last) >= abs(before):
        return Extrapolation(cost=None, order=None, doubt="the differences between the last costs do not shrink")
    order = math.log2(before / last)
    doubt = None
    if order < _LEAST_ORDER:
        doubt = "the differences between the last costs hardly shrink"
    elif order > 2 * degree + _ABOVE_TWICE_THE_DEGREE:
        doubt = f"that order is too high for degree {degree}, so errors of both signs may cancel"
    elif order > time_degree + _ABOVE_THE_TIME_DEGREE:
        doubt = f"that order is too high for time.degree = {time_degree}, so the error in time may not show yet"
    elif earlier:
        previous = observed_order(earlier[-1], before)
        if previous is None:
            doubt = "the differences between the costs changed sign one level earlier"
        elif abs(order - previous) > _SETTLED * order:
            doubt = f"the order has not settled, as it was {previous:.2f} one level earlier"
    return Extrapolation(cost=costs[-1] + last * last / (before - last), order=order, doubt=doubt)
