"""Choosing the cells to refine, without gathering or sorting all indicators."""

import numpy as np

from dcp.parallel import Array, Comm, largest, total

_TIE = 1e-4
"""Indicators this close are marked alike: round-off, which depends on the ranks, must not tell them apart."""


def mark(comm: Comm, squares: Array, strategy: str, theta: float) -> Array:
    """Return the mask of the owned cells to refine. This is collective.

    Args:
        squares: The squared error indicator of each owned cell.
        strategy: "uniform" marks all cells, and "maximum" those whose indicator is at least theta times the largest.
            Any other is Dörfler's, which marks the largest squares until they make up the share theta of the sum.
    """
    if strategy == "uniform":
        return np.ones(len(squares), dtype=bool)
    if strategy == "maximum":
        largest_square = largest(comm, squares)
        threshold = theta**2 * largest_square
    else:
        threshold = bulk_threshold(comm, squares, theta)
    return squares >= threshold * (1 - _TIE)


def bulk_threshold(comm: Comm, squares: Array, theta: float) -> float:
    """Return the largest t for which the squares of at least t make up a share of all: Dörfler's criterion.

    The bit patterns of positive floats are ordered as their values, so 63 bisections find it exactly.

    Args:
        squares: The squared error indicators of this rank's cells.
        theta: The share of their sum, over all ranks, that the marked cells must have.
    """
    ascending = np.sort(squares)
    tails = np.append(np.cumsum(ascending[::-1])[::-1], 0.0)
    wanted = theta * total(comm, tails[0])
    low = 0
    high = int(np.float64(largest(comm, squares)).view(np.int64))
    while low < high:
        middle = (low + high + 1) // 2
        first_marked = np.searchsorted(ascending, _float_with_bits(middle))
        if total(comm, tails[first_marked]) >= wanted:
            low = middle
        else:
            high = middle - 1
    return _float_with_bits(low)


def _float_with_bits(bits: int) -> float:
    """Return the float that has the bit pattern of this integer."""
    return float(np.int64(bits).view(np.float64))
