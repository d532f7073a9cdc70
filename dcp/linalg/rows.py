"""Building PETSc matrices from the rows that each rank holds in SciPy, and back."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dcp.errors import InputError
from dcp.linalg.arena import in_arena
from dcp.linalg.dense_blocks import narrowest_index
from dcp.parallel import Array, Comm, largest, offsets, total
from dcp.runtime import WIDER_INDICES, largest_index

type Rows = sparse.csr_array  # this rank's rows, with global column numbers


def index_type(comm: Comm, height: int, width: int, entries: int) -> Any:
    """Return PETSc's integer type, or refuse a matrix that it cannot number: a cast would wrap around silently.

    `height` and `entries` are this rank's, and `width` is the whole matrix's.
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
    """Return the distributed matrix with these rows, of whose columns this rank owns `local_columns`."""
    rows = sparse.csr_array(rows)
    rows.sort_indices()
    sizes = ((rows.shape[0], None), (local_columns, rows.shape[1]))
    index = index_type(comm, rows.shape[0], rows.shape[1], rows.nnz)
    csr = (rows.indptr.astype(index, copy=False), rows.indices.astype(index, copy=False), rows.data)
    if comm.size == 1 and rows.nnz:
        return in_arena(PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm))  # type: ignore[arg-type]
    return in_arena(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))  # type: ignore[arg-type]


def to_rows(matrix: PETSc.Mat) -> Rows:
    """Return a copy of this rank's rows, for SciPy."""
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


def dense_rows(values: Array, columns: Array, width: int) -> Rows:
    """Return sparse rows from equally many entries a row, without the zeros."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    rows = sparse.csr_array((values.flatten(), np.maximum(columns, 0).ravel(), starts), shape=(len(values), width))
    rows.eliminate_zeros()
    return rows


def diagonal_rows(comm: Comm, values: Array) -> Rows:
    """Return this rank's rows of the diagonal matrix with these values."""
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
    """Join blocks into one matrix. A rank's share of a vector is its shares of the blocks, one after the other."""
    if len(heights) == len(widths) == 1 and blocks[0][0] is not None:
        return from_rows(comm, blocks[0][0], widths[0])
    shares = np.array(comm.allgather(list(widths)))
    new_starts = (np.cumsum(shares) - shares.ravel()).reshape(shares.shape)
    old_starts = np.cumsum(shares, axis=0) - shares
    shifts, lines = new_starts - old_starts, []
    for row, height in zip(blocks, heights, strict=True):
        terms, shape = [], (height, int(shares.sum()))
        for j, block in enumerate(row):
            if block is not None:
                owners = np.searchsorted(old_starts[:, j], block.indices, side="right") - 1 if comm.size > 1 else 0
                columns = block.indices + shifts[owners, j].astype(narrowest_index(shape[1]))
                terms.append(sparse.csr_array((block.data, columns, block.indptr), shape=shape))
        lines.append(functools.reduce(operator.add, terms) if terms else sparse.csr_array(shape))
    return from_rows(comm, sparse.vstack(lines, format="csr"), sum(widths))


def block_diagonal(comm: Comm, blocks: Sequence[Rows]) -> PETSc.Mat:
    """Join square blocks along the diagonal of one matrix."""
    sizes = [block.shape[0] for block in blocks]
    rows = [[block if i == j else None for j in range(len(blocks))] for i, block in enumerate(blocks)]
    return stack(comm, rows, sizes, sizes)


def along_diagonal(comm: Comm, blocks: Sequence[Rows]) -> Rows:
    """Join many square blocks of one size, as `block_diagonal` does a few."""
    count, height = len(blocks), blocks[0].shape[0]
    starts, ends = offsets(comm, height), np.cumsum([0, *(block.nnz for block in blocks)])
    index = index_type(comm, count * height, count * starts[-1], ends[-1])
    columns, pointers = np.empty(ends[-1], dtype=index), np.zeros(count * height + 1, dtype=index)
    for i, block in enumerate(blocks):
        owners = np.searchsorted(starts, block.indices, side="right") - 1
        columns[ends[i] : ends[i + 1]] = block.indices + (count - 1) * starts[owners] + i * np.diff(starts)[owners]
        pointers[1 + i * height : 1 + (i + 1) * height] = ends[i] + block.indptr[1:]
    values = np.concatenate([block.data for block in blocks])
    return sparse.csr_array((values, columns, pointers), shape=(count * height, count * starts[-1]))


def own_diagonal(comm: Comm, rows: Rows) -> Array:
    """Return this rank's share of a square matrix's diagonal."""
    start = offsets(comm, rows.shape[0])[comm.rank]
    return rows.diagonal(start) if rows.shape[0] else np.empty(0)
