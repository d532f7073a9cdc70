"""Factoring among many ranks: whether it pays, and moving a small matrix to the few that should do it.

A sparse factorisation and each solve with it pass messages among all the ranks that take part. With few rows on each,
those messages are nearly the whole cost, and MUMPS's own tables grow with the number of ranks.
"""

import math

import numpy as np
from scipy import sparse

from dcp.linalg.communicators import subset
from dcp.linalg.matrices import Mat, comm_of
from dcp.linalg.rows import from_rows, to_rows
from dcp.parallel import FEW_RANKS, Delivery

LEAST_ROWS = 10_000
"""A rank that factors gets at least so many rows. One rank solves with them in about a millisecond."""
_LEAST_MULTIGRID_ROWS = 5_000
"""Multigrid is taken to gain from further ranks while each has so many rows."""


def worth_factoring(rows: int, limit: float, ranks: int) -> bool:
    """Tell whether to factor a matrix rather than use multigrid.

    Multigrid is taken to speed up like the number of ranks that it can keep busy, and a factorisation like the root
    of that. So the limit falls by this root. It is a model, and has not been timed on many cores.

    Args:
        rows: Of the whole matrix.
        limit: The rows up to which factoring pays on a few ranks.
        ranks: How many there are to solve.
    """
    busy = min(ranks, rows / _LEAST_MULTIGRID_ROWS)
    return rows <= limit / math.sqrt(max(busy / FEW_RANKS, 1))


def ranks_to_factor(rows: int, ranks: int) -> int:
    """Return how many of the `ranks` should factor a matrix with so many `rows`.

    It is all of them, or a power of two, so that few different communicators are needed.
    """
    useful = max(rows // LEAST_ROWS, 1)
    if ranks <= FEW_RANKS or useful >= ranks:
        return ranks
    return 1 << (useful.bit_length() - 1)


class OnFewRanks:
    """A copy of a square matrix on `count` ranks, with the same numbering. Making it is collective.

    These ranks are spread evenly over all, and so over the machines and their memory.

    Args:
        group: The number of unknowns on a cell or facet. Their rows stay together on one rank.

    Attributes:
        matrix: The copy, or None on a rank that has no part in it.
        delivery: Sends a vector's entries to the copy's ranks, and takes a solution back.
    """

    def __init__(self, matrix: Mat, count: int, group: int = 1) -> None:
        comm = comm_of(matrix)
        size = matrix.getSize()[0]
        chosen = np.arange(count) * comm.size // count
        starts = np.arange(count) * (size // group) // count * group
        own_rows = np.arange(*matrix.getOwnershipRange())
        destinations = chosen[np.searchsorted(starts, own_rows, side="right") - 1]
        self.delivery = Delivery(comm, destinations)

        rows = to_rows(matrix)
        lengths = np.diff(rows.indptr).astype(np.int64)
        of_entries = Delivery(comm, np.repeat(destinations, lengths))
        values = of_entries.send(rows.data)
        columns = of_entries.send(rows.indices.astype(np.int64))
        lengths = self.delivery.send(lengths)

        few = subset(comm, tuple(chosen.tolist()))
        self.matrix: Mat | None = None
        if comm.rank in chosen:
            pointers = np.concatenate([[0], np.cumsum(lengths)])
            moved = sparse.csr_array((values, columns, pointers), shape=(len(lengths), size))
            self.matrix = from_rows(few, moved, len(lengths))
