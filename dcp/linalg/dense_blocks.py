"""Sparse matrices of small dense blocks, as discontinuous spaces give: one for each pair of cells or facets."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from dcp.errors import SolverError
from dcp.parallel import Array, Comm, Delivery, collectively, fetch_rows, offsets

type Blocks = sparse.bsr_array  # this rank's rows, with global column numbers
type Places = tuple[Array, Array]  # the global numbers of some blocks' rows and columns. They broadcast.

_CHUNK = 2**16
"""Numbers that are worked on at a time. So many stay in the cache, and need no fresh memory."""
_NOISE = 1e-13
"""What round-off leaves of a cancellation within a cell, where the bases are of high degree."""


class BlockSum:
    """Adds up blocks that any rank may give for any row. Making and finishing one is collective.

    Args:
        places: All that this rank will add to, in any order and as often as it likes.
        shape: This rank's number of rows, and the whole matrix's number of columns.
    """

    def __init__(self, comm: Comm, places: Sequence[Places], shape: tuple[int, int], block: tuple[int, int]) -> None:
        self.comm, self.shape, self._width = comm, shape, max(shape[1] // block[1], 1)
        self._starts = offsets(comm, shape[0] // block[0])
        self._keys = distinct([self._key(each) for each in places])
        if comm.size > 1:
            self._keys = distinct([self._keys, *self._to_owners(self._keys)])
        self.data = np.zeros((len(self._keys), *block))

    def _key(self, places: Places) -> Array:
        return places[0].astype(np.int64) * self._width + places[1]

    def _to_owners(self, *arrays: Array) -> list[Array]:
        """Send what belongs to other ranks' rows there, and return what they send. Each array has a row for a key."""
        first, last = np.searchsorted(self._keys, self._starts[self.comm.rank : self.comm.rank + 2] * self._width)
        foreign = np.r_[:first, last : len(self._keys)]
        owners = np.searchsorted(self._starts, self._keys[foreign] // self._width, side="right") - 1
        delivery = Delivery(self.comm, owners)
        return [delivery.send(values[foreign]) for values in arrays]

    def slots(self, places: Places) -> Array:
        """Return where these blocks are in `data`."""
        return np.searchsorted(self._keys, self._key(places))

    def finished(self) -> Blocks:
        """Return the sum."""
        if self.comm.size > 1:
            keys, values = self._to_owners(self._keys, self.data)
            np.add.at(self.data, np.searchsorted(self._keys, keys), values)
        first, last = self._starts[self.comm.rank : self.comm.rank + 2]
        starts = np.searchsorted(self._keys, np.arange(first, last + 1) * self._width)
        owned = slice(starts[0], starts[-1])
        return blocks_of(self.data[owned], self._keys[owned] % self._width, starts - starts[0], self.shape)


def distinct(keys: Sequence[Array]) -> Array:
    """Return the numbers in these arrays, sorted and each once. None may be negative."""
    ordered = np.concatenate([np.empty(0, np.int64), *(each.ravel() for each in keys)])
    ordered.sort(kind="stable")  # it finds the runs that are sorted already
    return ordered[np.diff(ordered, prepend=-1) > 0]


def narrowest_index(largest: int) -> type[np.signedinteger]:
    """Return the type of indices that SciPy would choose to count this far."""
    return np.int32 if largest <= np.iinfo(np.int32).max else np.int64


def blocks_of(data: Array, columns: Array, starts: Array, shape: tuple[int, int]) -> Blocks:
    """Return the matrix with these blocks, with indices no wider than it needs."""
    index = narrowest_index(max(*shape, data.size))
    return sparse.bsr_array((data, columns.astype(index), starts.astype(index)), shape=shape)


def _row_numbers(matrix: Blocks) -> Array:
    """Return each block's row, counted from this rank's first."""
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))


def chunks(count: int, size: int) -> Iterator[slice]:
    """Cut so many items, of `size` numbers each, into runs that are quick to work on."""
    step = max(_CHUNK // max(size, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))


def without_empty_blocks(matrix: Blocks) -> Blocks:
    """Return the matrix without the blocks that are only round-off beside the others of their row."""
    rows, squares = _row_numbers(matrix), np.einsum("kij,kij->k", matrix.data, matrix.data)
    kept = squares > _NOISE**2 * np.bincount(rows, squares)[rows]
    if kept.all():
        return matrix
    return blocks_of(matrix.data[kept], matrix.indices[kept], np.cumsum(np.r_[0, kept])[matrix.indptr], matrix.shape)


def block_times(comm: Comm, matrix: Blocks, x: Array) -> Array:
    """Return the product with a vector."""
    values = fetch_rows(comm, x.reshape(-1, matrix.blocksize[1]), matrix.indices).ravel()
    columns = np.arange(len(matrix.indices))
    return blocks_of(matrix.data, columns, matrix.indptr, (matrix.shape[0], len(values))) @ values


def diagonal_inverses(comm: Comm, matrix: Blocks) -> Array:
    """Return the inverses of a block diagonal matrix's blocks."""
    blocks = matrix.data
    with collectively(comm):
        try:
            if not np.array_equal(matrix.indptr, np.arange(len(matrix.indptr))):
                raise np.linalg.LinAlgError
            return np.linalg.inv(blocks) if (inverses := _inverses_of_multiples(blocks)) is None else inverses
        except np.linalg.LinAlgError:
            raise SolverError("the equations within a cell are singular. Is the reaction strongly negative?") from None


def _inverses_of_multiples(blocks: Array) -> Array | None:
    """Return the inverses if all blocks are multiples of the first, as mass matrices on straight simplices are."""
    if not len(blocks):
        return None
    first, size = np.linalg.inv(blocks[0]), blocks.shape[1]
    factors = blocks[:, 0] @ first[:, 0]
    if not factors.all():
        return None
    for some in chunks(len(blocks), size**2):
        products = (blocks[some].reshape(-1, size) @ first).reshape(-1, size**2)
        if not np.abs(products / factors[some, None] - np.eye(size).ravel()).max() <= _NOISE:
            return None
    return np.multiply.outer(1 / factors, first)


def add_product(comm: Comm, base: Blocks, left: Blocks, middle: Array, right: Blocks) -> Blocks:
    """Return base + leftᵀ D right, where D is block diagonal with the blocks `middle`. It goes cell by cell."""
    (m, a), b = left.blocksize, right.blocksize[1]
    first = offsets(comm, len(base.indptr) - 1)[comm.rank]
    groups = list(_rows_of_equal_length(left, right))
    places = [(left.indices[lefts][:, :, None], right.indices[rights][:, None]) for _, lefts, rights in groups]
    total = BlockSum(comm, [own := (first + _row_numbers(base), base.indices), *places], base.shape, (a, b))
    total.data[total.slots(own)] = base.data
    within = np.arange(a * b).reshape(a, 1, b)
    for (rows, lefts, rights), slots in zip(groups, map(total.slots, places), strict=True):
        height, width = a * lefts.shape[1], b * rights.shape[1]
        for some in chunks(len(rows), max(m, height) * max(m, width)):
            transposed = left.data[lefts[some]].transpose(0, 1, 3, 2).reshape(-1, height, m)
            products = transposed @ (middle[rows[some]] @ right.data[rights[some]].swapaxes(1, 2).reshape(-1, m, width))
            entries = a * b * slots[some, :, None, :, None] + within
            np.add.at(total.data.reshape(-1), entries.ravel(), products.ravel())
    return total.finished()


def _rows_of_equal_length(left: Blocks, right: Blocks) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the rows that have equally many blocks, with the numbers of those blocks in either matrix."""
    lefts, rights = np.diff(left.indptr), np.diff(right.indptr)
    for i, j in itertools.product(*(np.flatnonzero(np.bincount(each)[1:]) + 1 for each in (lefts, rights))):
        if len(rows := np.flatnonzero((lefts == i) & (rights == j))):
            yield rows, left.indptr[rows, None] + np.arange(i), right.indptr[rows, None] + np.arange(j)


def rows_of(matrix: Blocks | sparse.csr_array) -> sparse.csr_array:
    """Return the matrix entry by entry, without its zeros."""
    rows = matrix.tocsr(copy=False)
    rows.eliminate_zeros()
    return rows
