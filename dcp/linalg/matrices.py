"""Products and sums of PETSc matrices. A vector is the NumPy array of the entries that this rank owns."""

import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
from petsc4py import PETSc

from dcp.linalg.arena import VIEWS, in_arena
from dcp.linalg.dense_blocks import diagonal_inverses, rows_of
from dcp.linalg.rows import Rows, along_diagonal, from_rows, to_rows
from dcp.parallel import Array, Comm, anywhere, largest, total

type Mat = PETSc.Mat
type Apply = Callable[[Array], Array]

_ACTION, _PIECES = "dcp_action", "dcp_pieces"
_PIECE_ROWS = 2_000
"""A rank's rows from which a product with a piece takes longer than the call does."""


def dot(comm: Comm, a: Array, b: Array) -> float:
    return total(comm, a @ b)


def comm_of(matrix: Mat) -> Comm:
    return matrix.getComm().tompi4py()


@contextmanager
def wrapped(matrix: Mat, source: Array, target: Array, transpose: bool = False) -> Iterator[list[PETSc.Vec]]:
    """View the arrays as PETSc vectors that `matrix` maps from and to. It keeps them, as making one is collective."""
    if (views := cast("list[PETSc.Vec] | None", matrix.getAttr(VIEWS))) is None:
        sizes: Any = matrix.getSizes()
        views = [PETSc.Vec().createWithArray(np.empty(size[0]), size, comm=matrix.getComm()) for size in sizes]  # type: ignore[arg-type]
        matrix.setAttr(VIEWS, views)
    vectors = views if transpose else views[::-1]
    for vector, array in zip(vectors, (source, target), strict=True):
        vector.placeArray(np.ascontiguousarray(array, dtype=float))  # type: ignore[arg-type]
    try:
        yield vectors
    finally:
        for vector in vectors:
            vector.resetArray()


def times(matrix: Mat, x: Array, transpose: bool = False) -> Array:
    """Return the product of the matrix, or of its transpose, with a vector."""
    if (action := matrix.getAttr(_ACTION)) is not None:
        return cast(Apply, action)(x)
    y = np.empty(matrix.getLocalSize()[transpose])
    for own_rows, piece in pieces_of(matrix):
        with wrapped(piece, x[own_rows], y[own_rows], transpose) as vectors:
            (piece.multTranspose if transpose else piece.mult)(*vectors)
    return y


def _without_entries(comm: Comm, size: int, attribute: str, value: object) -> Mat:
    matrix = in_arena(PETSc.Mat().create(comm))  # type: ignore[arg-type]
    matrix.setSizes(((size, comm.allreduce(size)),) * 2)
    matrix.setAttr(attribute, value)
    return matrix


def in_pieces(pieces: Sequence[Mat]) -> Mat:
    """Return the matrix that has these square ones along its diagonal. A piece that recurs is stored once.

    PETSc does not know its entries: it serves `times`, `diagonal`, `scaled`, `add` and `pieces_of`.
    """
    if len(pieces) == 1:
        return pieces[0]
    ends = list(itertools.accumulate(piece.getLocalSize()[0] for piece in pieces))
    places = map(slice, [0, *ends], ends)
    return _without_entries(comm_of(pieces[0]), ends[-1], _PIECES, list(zip(places, pieces, strict=False)))


def pieces_of(matrix: Mat) -> list[tuple[slice, Mat]]:
    """Return a matrix's pieces, each with this rank's rows of it. An ordinary matrix is its only piece."""
    return cast("list[tuple[slice, Mat]] | None", matrix.getAttr(_PIECES)) or [(slice(None), matrix)]


def _piece_by_piece(make: Callable[..., Mat], *operands: Sequence[Mat]) -> Mat:
    """Return the matrix whose pieces are made from the operands' pieces, once for each distinct combination."""
    made, pieces = dict[tuple[int, ...], Mat](), []
    for together in zip(*operands, strict=True):
        if (key := tuple(map(id, together))) not in made:
            made[key] = make(*together)
        pieces.append(made[key])
    return in_pieces(pieces)


def repeated(comm: Comm, blocks: Sequence[Rows], copies: Sequence[int]) -> Mat:
    """Return the matrix in pieces that has so many copies of each square block along its diagonal."""
    pieces = []
    for block, count in zip(blocks, copies, strict=True):
        together = min(count, -(-_PIECE_ROWS * comm.size // max(block.shape[1], 1)))
        for size, recurs in ((together, count // together), (count % together, 1)):
            if size:
                pieces += [from_rows(comm, along_diagonal(comm, [block] * size), size * block.shape[0])] * recurs
    return in_pieces(pieces)


def identity(comm: Comm, size: int) -> Mat:
    """Return the identity, for `times` alone."""
    return _without_entries(comm, size, _ACTION, np.copy)


def by_action(comm: Comm, size: int, action: Apply) -> Mat:
    """Return a symmetric matrix that has no entries, for `times` and `add` alone. It remembers its last product."""
    last = dict[bytes, Array]()  # by the digest of the vector, which saves a copy of that

    def product(x: Array) -> Array:
        if not anywhere(comm, x):
            return np.zeros(size)
        if anywhere(comm, (digest := hashlib.sha256(np.ascontiguousarray(x).data).digest()) not in last):
            last.clear()
            last[digest] = action(x)
        return last[digest].copy()

    return _without_entries(comm, size, _ACTION, product)


def diagonal(matrix: Mat) -> Array:
    values = np.empty(matrix.getLocalSize()[0])
    for own_rows, piece in pieces_of(matrix):
        vector = piece.getDiagonal()
        values[own_rows] = vector.array
        vector.destroy()
    return values


def scaled(matrix: Mat, factor: float) -> Mat:
    """Return a multiple of the matrix."""

    def multiple(piece: Mat) -> Mat:
        result = in_arena(piece.copy())
        result.scale(factor)
        return result

    return _piece_by_piece(multiple, [piece for _, piece in pieces_of(matrix)])


def scale(matrix: Mat, rows: Array, columns: Array) -> Mat:
    """Scale the matrix's rows and columns in place."""
    with wrapped(matrix, columns, rows) as (right, left):
        matrix.diagonalScale(left, right)
    return matrix


def decouple(matrix: Mat, fixed: Array, value: float = 1.0) -> Mat:
    """Clear the `fixed` rows and columns in place, and put `value` on their diagonal."""
    matrix.zeroRowsColumns((matrix.getOwnershipRange()[0] + np.flatnonzero(fixed)).astype(PETSc.IntType), value)  # type: ignore[arg-type]
    return matrix


def add(a: Mat, b: Mat, factor: float = 1.0) -> Mat:
    """Return a + factor b. If a is in pieces, b has the same ones, or is an ordinary matrix within them."""
    if a.getAttr(_ACTION) is not None:
        return by_action(comm_of(a), a.getLocalSize()[0], lambda x: times(a, x) + factor * times(b, x))

    def total_of(one: Mat, other: Mat) -> Mat:
        result = in_arena(one.copy())
        result.axpy(factor, other)
        return result

    places, ours = zip(*pieces_of(a), strict=True)
    theirs = [piece for _, piece in pieces_of(b)]
    return _piece_by_piece(total_of, ours, theirs if len(theirs) == len(ours) else [_cut(b, each) for each in places])


def _cut(matrix: Mat, own_rows: slice) -> Mat:
    """Return one square block from the diagonal of an ordinary matrix."""
    first = matrix.getOwnershipRange()[0] + own_rows.start
    rows = in_arena(PETSc.IS().createStride(own_rows.stop - own_rows.start, first, 1, comm=matrix.getComm()))
    return in_arena(matrix.createSubMatrix(rows, rows))


def padded(matrix: Mat, other: Mat) -> Mat:
    """Return `matrix` with room for the entries of `other`, which PETSc then adds many times faster."""
    comm, rows, places = comm_of(matrix), to_rows(matrix), to_rows(other)
    values, rows.data, places.data = rows.data, np.ones(rows.nnz, dtype=bool), np.ones(places.nnz, dtype=bool)
    if not anywhere(comm, (missing := places > rows).nnz):
        return matrix
    rows.data = np.where(values == 0, np.nan, values)  # SciPy's sum would drop a zero
    both = rows + np.nan * missing
    both.data[np.isnan(both.data)] = 0
    return from_rows(comm, both, matrix.getLocalSize()[1])


def block_inverse(matrix: Mat, size: int) -> Mat:
    """Invert a matrix that consists of dense diagonal blocks of this size."""
    comm, blocks = comm_of(matrix), to_rows(matrix).tobsr((size, size))
    blocks.data = diagonal_inverses(comm, blocks)
    return from_rows(comm, rows_of(blocks), blocks.shape[0])


def is_symmetric(matrix: Mat) -> bool:
    """Test symmetry on one generic vector, entry by entry."""
    x = np.random.default_rng(matrix.getOwnershipRange()[0]).uniform(-1, 1, matrix.getLocalSize()[0])
    defect = np.abs(times(matrix, x) - times(matrix, x, transpose=True))
    return largest(comm_of(matrix), defect - 1e-11 * np.abs(diagonal(matrix))) <= 0
