"""Orders of convergence from a history of errors."""

import math
from itertools import pairwise

import numpy as np

from dcp.studies.reproduce.records import Values


def halving_orders(errors: Values) -> list[float]:
    """Return the order of each step between errors on meshes that each have half the h of the last."""
    return [math.log2(coarse / fine) for coarse, fine in pairwise(errors)]


def last_order(h: Values, errors: Values) -> float:
    """Return the order in h that the last two errors show."""
    return math.log(errors[-1] / errors[-2]) / math.log(h[-1] / h[-2])


def order_in_unknowns(unknowns: Values, errors: Values) -> float:
    """Return the s for which the error falls like N^-s. It is fitted to the last decade of N, as one step says little.

    Args:
        unknowns: N on each level, rising.
        errors: The error on each level.
    """
    count = max(2, sum(10 * n >= unknowns[-1] for n in unknowns))
    return -float(np.polyfit(np.log(unknowns[-count:]), np.log(errors[-count:]), 1)[0])


def value_at(size: float, sizes: Values, values: Values) -> float:
    """Interpolate a history linearly in logarithmic axes.

    Args:
        size: Where the value is wanted. It must lie within the sizes.
        sizes: The number of cells, vertices or unknowns on each level, rising.
        values: A positive figure on each level.
    """
    assert sizes[0] <= size <= sizes[-1]
    return math.exp(np.interp(math.log(size), np.log(sizes), np.log(values)))
