"""Choosing the cells to refine, without gathering or sorting all indicators."""

import numpy as np

from dcp.parallel import Array, Comm, largest, total

_TIE = 1e-4
"""Indicators this close are marked alike: round-off, which depends on the ranks, must not tell them apart."""


def mark(comm: Comm, squares: Array, strategy: str, theta: float) -> Array:
    """Return the mask of the owned cells to refine, from their squared indicators.

    "uniform" marks all cells, and "maximum" those whose indicator is at least theta times the largest. Any other
    strategy is Dörfler's.
    """
    if strategy == "uniform":
        return np.ones(len(squares), dtype=bool)
    threshold = theta**2 * largest(comm, squares) if strategy == "maximum" else bulk_threshold(comm, squares, theta)
    return squares >= threshold * (1 - _TIE)


def bulk_threshold(comm: Comm, squares: Array, theta: float) -> float:
    """Return the largest t for which the squares of at least t make up the share theta of all: Dörfler's criterion.

    The bit patterns of positive floats are ordered as their values, so 63 bisections find it exactly.
    """
    ascending = np.sort(squares)
    tails = np.append(np.cumsum(ascending[::-1])[::-1], 0.0)
    wanted = theta * total(comm, tails[0])
    low, high = 0, int(np.float64(largest(comm, squares)).view(np.int64))
    while low < high:
        middle = (low + high + 1) // 2
        enough = total(comm, tails[np.searchsorted(ascending, np.int64(middle).view(np.float64))]) >= wanted
        low, high = (middle, high) if enough else (low, middle - 1)
    return float(np.int64(low).view(np.float64))
