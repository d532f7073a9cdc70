"""Products and sums of PETSc matrices. A vector is the NumPy array of the entries that this rank owns.

A function that returns a new matrix puts it in the active arena.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np
from petsc4py import PETSc

from dcp.linalg.arena import VIEWS, in_arena
from dcp.linalg.dense_blocks import block_matrix, diagonal_inverses, without_zeros
from dcp.linalg.rows import from_rows, to_rows
from dcp.parallel import Array, Comm, anywhere, largest, total

type Mat = PETSc.Mat
type Apply = Callable[[Array], Array]

_ASYMMETRY_OF_ROUND_OFF = 1e-11
"""The share of its diagonal by which a symmetric matrix's product may differ from its transpose's."""


def dot(comm: Comm, a: Array, b: Array) -> float:
    """Return the scalar product of two distributed vectors."""
    return total(comm, a @ b)


def comm_of(matrix: Mat) -> Comm:
    """Return a matrix's communicator, for mpi4py."""
    return matrix.getComm().tompi4py()


@contextmanager
def wrapped(matrix: Mat, source: Array, target: Array, transpose: bool = False) -> Iterator[list[PETSc.Vec]]:
    """View two arrays as the PETSc vectors that a matrix maps from and to. Nothing is copied.

    A matrix has only one such pair of vectors, so two blocks for the same matrix must not be nested.

    Args:
        source: This rank's entries of the vector that is multiplied.
        target: Receives the product. It must be a contiguous array of floats, or PETSc writes into a copy.
        transpose: Whether the vectors are for the transposed matrix.
    """
    row_vector, column_vector = _views(matrix)
    vectors = [column_vector, row_vector]
    if transpose:
        vectors.reverse()
    for vector, array in zip(vectors, (source, target), strict=True):
        vector.placeArray(np.ascontiguousarray(array, dtype=float))  # type: ignore[arg-type]
    try:
        yield vectors
    finally:
        for vector in vectors:
            vector.resetArray()


def _views(matrix: Mat) -> list[PETSc.Vec]:
    """Return vectors with the layout of a matrix's rows and of its columns. It keeps them: making one is collective."""
    views = cast("list[PETSc.Vec] | None", matrix.getAttr(VIEWS))
    if views is None:
        views = []
        for sizes in cast("list[tuple[int, int]]", matrix.getSizes()):
            views.append(PETSc.Vec().createWithArray(np.empty(sizes[0]), sizes, comm=matrix.getComm()))  # type: ignore[arg-type]
        matrix.setAttr(VIEWS, views)
    return views


def times(matrix: Mat, x: Array, transpose: bool = False) -> Array:
    """Return this rank's entries of the product of a matrix, or of its transpose, with a vector. This is collective."""
    height, width = matrix.getLocalSize()
    product = np.empty(width if transpose else height)
    with wrapped(matrix, x, product, transpose) as vectors:
        if transpose:
            matrix.multTranspose(*vectors)
        else:
            matrix.mult(*vectors)
    return product


def diagonal(matrix: Mat) -> Array:
    """Return this rank's entries of a matrix's diagonal."""
    vector = matrix.getDiagonal()
    values = vector.array.copy()
    vector.destroy()
    return values


def scaled(matrix: Mat, factor: float) -> Mat:
    """Return a multiple of a matrix, as a new one."""
    multiple = in_arena(matrix.copy())
    multiple.scale(factor)
    return multiple


def scale(matrix: Mat, rows: Array, columns: Array) -> Mat:
    """Multiply a matrix's rows and columns by factors, in place, and return the matrix.

    Args:
        rows: A factor for each row that this rank owns.
        columns: A factor for each column that this rank owns.
    """
    with wrapped(matrix, columns, rows) as (right, left):
        matrix.diagonalScale(left, right)
    return matrix


def decouple(matrix: Mat, fixed: Array, value: float = 1.0) -> Mat:
    """Clear some unknowns' rows and columns, in place, and return the matrix.

    Args:
        fixed: A mask of those unknowns, over this rank's rows.
        value: What is put on their diagonal.
    """
    rows = matrix.getOwnershipRange()[0] + np.flatnonzero(fixed)
    matrix.zeroRowsColumns(rows.astype(PETSc.IntType), value)  # type: ignore[arg-type]
    return matrix


def add(a: Mat, b: Mat, factor: float = 1.0) -> Mat:
    """Return a + factor b, as a new matrix.

    Prefer this to `axpy`. If that changes a matrix's pattern, the arrays that it was made from are never freed.
    """
    result = in_arena(a.copy())
    result.axpy(factor, b)
    return result


def padded(matrix: Mat, other: Mat) -> Mat:
    """Return a matrix with stored zeros wherever only another has entries. PETSc then adds that many times faster.

    Args:
        matrix: Gives the values. If it lacks no entry, it is returned itself, and not copied.
        other: Gives only its pattern.
    """
    comm = comm_of(matrix)
    rows = to_rows(matrix)
    values = rows.data
    rows.data = np.ones(rows.nnz, dtype=bool)
    wanted = to_rows(other)
    wanted.data = np.ones(wanted.nnz, dtype=bool)
    missing = wanted > rows
    if not anywhere(comm, missing.nnz):
        return matrix
    rows.data = np.where(values == 0, np.nan, values)  # SciPy's sum would drop a zero
    both = rows + np.nan * missing
    both.data[np.isnan(both.data)] = 0
    return from_rows(comm, both, matrix.getLocalSize()[1])


def block_inverse(matrix: Mat, size: int) -> Mat:
    """Return the inverse of a block diagonal matrix, or raise `SolverError` on all ranks if it is singular.

    Args:
        size: The rows of each dense block, such as the unknowns of a cell.
    """
    comm = comm_of(matrix)
    rows = to_rows(matrix)
    height = rows.shape[0]
    if anywhere(comm, rows.nnz != height * size):
        blocks = rows.tobsr((size, size))
        blocks.data = diagonal_inverses(comm, blocks)
        return from_rows(comm, without_zeros(blocks), height)
    # Full blocks lie in the rows as they would in an array of blocks, so nothing has to be converted.
    columns = rows.indices[:: size**2] // size
    blocks = block_matrix(rows.data.reshape(-1, size, size), columns, np.arange(len(columns) + 1), rows.shape)
    rows.data = diagonal_inverses(comm, blocks).ravel()
    return from_rows(comm, without_zeros(rows), height)


def is_symmetric(matrix: Mat) -> bool:
    """Tell whether a matrix and its transpose give the same product with one generic vector, entry by entry."""
    generator = np.random.default_rng(matrix.getOwnershipRange()[0])
    x = generator.uniform(-1, 1, matrix.getLocalSize()[0])
    defect = np.abs(times(matrix, x) - times(matrix, x, transpose=True))
    return largest(comm_of(matrix), defect - _ASYMMETRY_OF_ROUND_OFF * np.abs(diagonal(matrix))) <= 0
