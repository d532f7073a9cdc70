"""Building PETSc matrices from the rows that each rank holds in SciPy, and back."""

import functools
import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike
from petsc4py import PETSc
from scipy import sparse

from dcp.errors import InputError
from dcp.linalg.arena import in_arena
from dcp.linalg.dense_blocks import narrowest_index
from dcp.parallel import Array, Comm, largest, offsets, total
from dcp.runtime import WIDER_INDICES, largest_index

type Rows = sparse.csr_array  # this rank's rows, with global column numbers


def index_type(comm: Comm, height: int, width: int, entries: int) -> DTypeLike:
    """Return PETSc's integer type, or refuse a matrix that it cannot number: a cast would wrap around silently.

    Args:
        height: This rank's number of rows.
        width: The whole matrix's number of columns.
        entries: This rank's number of entries.
    """
    size = max(int(total(comm, height)), width)
    most_entries = int(largest(comm, entries))
    if size > largest_index():
        raise InputError(
            f"a matrix has {size:,} rows or columns, and this PETSc's indices end at {largest_index():,}. "
            f"Use a coarser mesh or a lower degree, or {WIDER_INDICES}."
        )
    if most_entries > largest_index():
        raise InputError(
            f"a matrix has {most_entries:,} entries on one rank, and this PETSc's indices end at {largest_index():,}. "
            f"Start more ranks, or {WIDER_INDICES}."
        )
    return PETSc.IntType


def from_rows(comm: Comm, rows: Rows, local_columns: int) -> PETSc.Mat:
    """Return the distributed matrix with these rows. It belongs to the active arena.

    Args:
        rows: On one rank the matrix shares their arrays, so they must not be changed afterwards.
        local_columns: The number of columns that this rank owns.
    """
    rows = sparse.csr_array(rows)
    rows.sort_indices()
    sizes = ((rows.shape[0], None), (local_columns, rows.shape[1]))
    index = index_type(comm, rows.shape[0], rows.shape[1], rows.nnz)
    csr = (rows.indptr.astype(index, copy=False), rows.indices.astype(index, copy=False), rows.data)
    if comm.size == 1 and rows.nnz:
        return in_arena(PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm))  # type: ignore[arg-type]
    return in_arena(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))  # type: ignore[arg-type]


def from_own_columns(comm: Comm, block: sparse.csr_array) -> PETSc.Mat:
    """Return the matrix in which each rank's rows have only its own columns. It belongs to the active arena.

    Args:
        block: This rank's rows, with its own columns numbered from 0.
    """
    starts = offsets(comm, block.shape[1])
    entries = (block.data, block.indices + starts[comm.rank], block.indptr)
    return from_rows(comm, sparse.csr_array(entries, shape=(block.shape[0], starts[-1])), block.shape[1])


def to_rows(matrix: PETSc.Mat) -> Rows:
    """Return a copy of this rank's rows, for SciPy."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


def dense_rows(values: Array, columns: Array, width: int) -> Rows:
    """Return sparse rows from equally many entries a row, without the zeros.

    Args:
        values: The entries, row by row.
        columns: The global column of each entry. It may be negative where the value is 0.
        width: The whole matrix's number of columns.
    """
    starts = np.arange(len(values) + 1) * values.shape[1]
    rows = sparse.csr_array((values.flatten(), np.maximum(columns, 0).ravel(), starts), shape=(len(values), width))
    rows.eliminate_zeros()
    return rows


def diagonal_rows(comm: Comm, values: Array) -> Rows:
    """Return this rank's rows of a diagonal matrix. This is collective.

    Args:
        values: This rank's share of the diagonal. It is copied.
    """
    starts = offsets(comm, len(values))
    index = index_type(comm, len(values), starts[-1], len(values))
    columns = np.arange(*starts[comm.rank : comm.rank + 2], dtype=index)
    return sparse.csr_array(
        (np.array(values, dtype=float), columns, np.arange(len(values) + 1, dtype=index)),
        shape=(len(values), starts[-1]),
    )


def stack(
    comm: Comm, blocks: Sequence[Sequence[Rows | None]], heights: Sequence[int], widths: Sequence[int]
) -> PETSc.Mat:
    """Join blocks into one matrix. A rank's share of a vector is its shares of the blocks, one after the other.

    Args:
        blocks: Row by row, with None for a block of zeros.
        heights: The rows that this rank owns of each row of blocks.
        widths: The columns that this rank owns of each column of blocks.
    """
    if len(heights) == len(widths) == 1 and blocks[0][0] is not None:
        return from_rows(comm, blocks[0][0], widths[0])
    shares = np.array(comm.allgather(list(widths)))  # by rank, and by column of blocks
    joined_starts = (np.cumsum(shares) - shares.ravel()).reshape(shares.shape)
    block_starts = np.cumsum(shares, axis=0) - shares
    shifts = joined_starts - block_starts
    width = int(shares.sum())
    joined_rows = []
    for row, height in zip(blocks, heights, strict=True):
        terms = []
        for j, block in enumerate(row):
            if block is None:
                continue
            owners: Array | int = 0
            if comm.size > 1:
                owners = np.searchsorted(block_starts[:, j], block.indices, side="right") - 1
            columns = block.indices + shifts[owners, j].astype(narrowest_index(width))
            terms.append(sparse.csr_array((block.data, columns, block.indptr), shape=(height, width)))
        if terms:
            joined_rows.append(functools.reduce(operator.add, terms))
        else:
            joined_rows.append(sparse.csr_array((height, width)))
    return from_rows(comm, sparse.vstack(joined_rows, format="csr"), sum(widths))


def block_diagonal(comm: Comm, blocks: Sequence[Rows]) -> PETSc.Mat:
    """Join square blocks along the diagonal of one matrix, numbered as by `stack`. It belongs to the active arena.

    Args:
        blocks: This rank's rows of each block, with the block's own global column numbers.
    """
    sizes = [block.shape[0] for block in blocks]
    rows = [[block if i == j else None for j in range(len(blocks))] for i, block in enumerate(blocks)]
    return stack(comm, rows, sizes, sizes)


def along_diagonal(comm: Comm, blocks: Sequence[Rows]) -> Rows:
    """Return the rows of a block diagonal matrix with many square blocks of one size, numbered as by `stack`."""
    count = len(blocks)
    height = blocks[0].shape[0]
    starts = offsets(comm, height)
    ends = np.cumsum([0, *(block.nnz for block in blocks)])
    index = index_type(comm, count * height, count * starts[-1], ends[-1])
    columns = np.empty(ends[-1], dtype=index)
    pointers = np.zeros(count * height + 1, dtype=index)
    for i, block in enumerate(blocks):
        owners = np.searchsorted(starts, block.indices, side="right") - 1
        columns[ends[i] : ends[i + 1]] = block.indices + (count - 1) * starts[owners] + i * np.diff(starts)[owners]
        pointers[1 + i * height : 1 + (i + 1) * height] = ends[i] + block.indptr[1:]
    values = np.concatenate([block.data for block in blocks])
    return sparse.csr_array((values, columns, pointers), shape=(count * height, count * starts[-1]))


def own_diagonal(comm: Comm, rows: Rows) -> Array:
    """Return this rank's share of a square matrix's diagonal."""
    start = offsets(comm, rows.shape[0])[comm.rank]
    if not rows.shape[0]:
        return np.empty(0)
    return rows.diagonal(start)
