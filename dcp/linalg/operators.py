"""Square operators on distributed vectors: sparse, block diagonal, of low rank, or a sum of such.

They are the Hessians of the cost. A vector is the NumPy array of the entries that this rank owns.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from petsc4py import PETSc

from dcp.linalg.arena import in_arena
from dcp.linalg.matrices import Mat, add, comm_of, diagonal, scaled, times, wrapped
from dcp.linalg.rows import Rows, along_diagonal, from_rows
from dcp.parallel import Array, Comm, totals

LEAST_BLOCK_ROWS = 2_000
"""A rank's rows from which a product with a block takes longer than the call does."""


class Operator(ABC):
    """A linear map from a distributed vector to one of the same layout. All methods are collective.

    Args:
        size: How many entries of a vector this rank owns.
    """

    def __init__(self, comm: Comm, size: int) -> None:
        self.comm = comm
        self.size = size

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Return the product with a vector, as a new array."""

    def apply_in_pieces(self, x: Array) -> Iterator[Array]:
        """Yield the product with a vector in consecutive pieces, so that a long one need not be held whole."""
        yield self.apply(x)

    def assembled(self) -> Mat | None:
        """Return the operator as one PETSc matrix, or None if it is not stored as one."""
        return None

    def diagonal(self) -> Array:
        """Return this rank's entries of the diagonal. An operator that is known only by its action has none."""
        raise NotImplementedError(f"a {type(self).__name__} is known only by its action")

    def plus(self, other: "Operator", factor: float = 1.0) -> "Operator":
        """Return self + factor other. Any new matrix belongs to the active arena."""
        return Sum([(1.0, self), (factor, other)])


class BlockDiagonal(Operator):
    """A sparse operator with square blocks along its diagonal. A block that recurs is stored once."""

    def __init__(self, blocks: Sequence[Mat]) -> None:
        ends = list(itertools.accumulate(block.getLocalSize()[0] for block in blocks))
        super().__init__(comm_of(blocks[0]), ends[-1])
        self.blocks = list(blocks)
        self.rows = [slice(start, end) for start, end in itertools.pairwise([0, *ends])]
        """For each block, this rank's entries of a vector that it acts on."""

    def apply(self, x: Array) -> Array:
        product = np.empty(self.size)
        for rows, block in zip(self.rows, self.blocks, strict=True):
            with wrapped(block, x[rows], product[rows]) as vectors:
                block.mult(*vectors)
        return product

    def diagonal(self) -> Array:
        return np.concatenate([diagonal(block) for block in self.blocks])

    def scaled(self, factor: float) -> "BlockDiagonal":
        """Return a multiple of the operator, in the active arena."""
        return _block_by_block(lambda block: scaled(block, factor), self.blocks)

    def plus_blocks(self, other: "BlockDiagonal", factor: float = 1.0) -> "BlockDiagonal":
        """Return self + factor other, in the active arena.

        Args:
            other: It has the same blocks, or is one matrix without entries outside them.
        """
        others = other.blocks
        if len(others) != len(self.blocks):
            (whole,) = others
            others = [_diagonal_block(whole, rows) for rows in self.rows]
        return _block_by_block(lambda own, added: add(own, added, factor), self.blocks, others)

    def plus(self, other: Operator, factor: float = 1.0) -> Operator:
        if isinstance(other, BlockDiagonal):
            return self.plus_blocks(other, factor)
        return super().plus(other, factor)


class Sparse(BlockDiagonal):
    """An operator that is one assembled PETSc matrix."""

    def __init__(self, matrix: Mat) -> None:
        super().__init__([matrix])
        self.matrix = matrix

    def apply(self, x: Array) -> Array:
        return times(self.matrix, x)

    def diagonal(self) -> Array:
        return diagonal(self.matrix)

    def assembled(self) -> Mat:
        return self.matrix


class LowRank(Operator):
    """The operator Σ w v vᵀ, of a few weights w and distributed vectors v. It is never assembled, as it is dense.

    Args:
        vectors: A row for each v, with this rank's entries.
    """

    def __init__(self, comm: Comm, weights: Array, vectors: Array) -> None:
        super().__init__(comm, vectors.shape[1])
        self.weights = weights
        self.vectors = vectors

    def apply(self, x: Array) -> Array:
        projections = totals(self.comm, self.vectors @ x)
        return (self.weights * projections) @ self.vectors

    def diagonal(self) -> Array:
        return self.weights @ self.vectors**2


class Sum(Operator):
    """A linear combination of operators that are kept apart.

    Args:
        terms: Each operator after its factor.
    """

    def __init__(self, terms: Sequence[tuple[float, Operator]]) -> None:
        first = terms[0][1]
        super().__init__(first.comm, first.size)
        self.terms = list(terms)

    def apply(self, x: Array) -> Array:
        product = np.zeros(self.size)
        for factor, term in self.terms:
            product += factor * term.apply(x)
        return product

    def diagonal(self) -> Array:
        return np.sum([factor * term.diagonal() for factor, term in self.terms], axis=0)

    def plus(self, other: Operator, factor: float = 1.0) -> Operator:
        """Return self + factor other. A sparse operator joins a sparse first term, and one of low rank such a last."""
        first_factor, first = self.terms[0]
        if isinstance(first, Sparse) and isinstance(other, Sparse):
            merged = first.plus(other, factor / first_factor)
            return Sum([(first_factor, merged), *self.terms[1:]])
        last_factor, last = self.terms[-1]
        if isinstance(last, LowRank) and isinstance(other, LowRank):
            weights = np.concatenate([last_factor * last.weights, factor * other.weights])
            return Sum([*self.terms[:-1], (1.0, LowRank(self.comm, weights, np.vstack([last.vectors, other.vectors])))])
        return Sum([*self.terms, (factor, other)])


def split_low_rank(operator: Operator) -> tuple[Mat, LowRank | None] | None:
    """Return an operator's sparse matrix and any part of low rank beside it; None if it is no such sum."""
    if isinstance(operator, Sparse):
        return operator.matrix, None
    if isinstance(operator, Sum):
        match operator.terms:
            case [(1.0, Sparse() as sparse), (1.0, LowRank() as low_rank)]:
                return sparse.matrix, low_rank
    return None


def repeated(comm: Comm, blocks: Sequence[Rows], copies: Sequence[int]) -> BlockDiagonal:
    """Return a block diagonal operator in which each block is repeated. It belongs to the active arena.

    Copies of a small block are joined into one matrix, as a product with each would be dominated by the call.

    Args:
        blocks: This rank's rows of each square block, in their order along the diagonal.
        copies: For each block, how often it stands there in a row.
    """
    matrices: list[Mat] = []
    for block, count in zip(blocks, copies, strict=True):
        enough = math.ceil(LEAST_BLOCK_ROWS * comm.size / max(block.shape[1], 1))
        joined = min(count, enough)
        matrices += [_joined_copies(comm, block, joined)] * (count // joined)
        if count % joined:
            matrices.append(_joined_copies(comm, block, count % joined))
    return _from_blocks(matrices)


def _joined_copies(comm: Comm, block: Rows, count: int) -> Mat:
    """Return one matrix with `count` copies of a square block along its diagonal."""
    return from_rows(comm, along_diagonal(comm, [block] * count), count * block.shape[0])


def _from_blocks(blocks: Sequence[Mat]) -> BlockDiagonal:
    """Return the operator with these blocks along its diagonal, which is `Sparse` if there is only one."""
    if len(blocks) == 1:
        return Sparse(blocks[0])
    return BlockDiagonal(blocks)


def _block_by_block(make: Callable[..., Mat], *operands: Sequence[Mat]) -> BlockDiagonal:
    """Return the operator whose blocks are made from the operands' blocks, once for each distinct combination.

    Args:
        make: Takes one block of each operand, and returns the result's block.
        operands: The lists of blocks, all equally long. Blocks are told apart by identity.
    """
    made: dict[tuple[int, ...], Mat] = {}
    blocks = []
    for combination in zip(*operands, strict=True):
        key = tuple(map(id, combination))
        if key not in made:
            made[key] = make(*combination)
        blocks.append(made[key])
    return _from_blocks(blocks)


def _diagonal_block(matrix: Mat, local_rows: slice) -> Mat:
    """Return the square block of a matrix in which this rank has these of its rows."""
    first = matrix.getOwnershipRange()[0] + local_rows.start
    count = local_rows.stop - local_rows.start
    rows = in_arena(PETSc.IS().createStride(count, first, 1, comm=matrix.getComm()))
    return in_arena(matrix.createSubMatrix(rows, rows))
