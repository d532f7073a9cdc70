"""Orders of convergence from a history of errors."""

import math
from itertools import pairwise

import numpy as np

from dcp.studies.reproduce.records import Values


def halving_orders(errors: Values) -> list[float]:
    return [math.log2(coarse / fine) for coarse, fine in pairwise(errors)]


def last_order(h: Values, errors: Values) -> float:
    return math.log(errors[-1] / errors[-2]) / math.log(h[-1] / h[-2])


def order_in_unknowns(unknowns: Values, errors: Values) -> float:
    """Return s of error ~ N^-s, fitted to the last decade of N: one adaptive step says little."""
    count = max(2, sum(10 * n >= unknowns[-1] for n in unknowns))
    return -float(np.polyfit(np.log(unknowns[-count:]), np.log(errors[-count:]), 1)[0])


def value_at(size: float, sizes: Values, values: Values) -> float:
    """Interpolate a history in logarithmic axes."""
    assert sizes[0] <= size <= sizes[-1]
    return math.exp(np.interp(math.log(size), np.log(sizes), np.log(values)))
