"""What operators hold as sparse matrices, for solvers that assemble larger ones."""

import numpy as np

from dcp.linalg.coupled import CoupledInTime
from dcp.linalg.operators import BlockDiagonal, Operator, Sum
from dcp.linalg.rows import Rows, block_diagonal, diagonal_rows, stack, to_rows


def is_sparse(operator: Operator) -> bool:
    """Tell whether an operator is all in its `sparse_part`."""
    if isinstance(operator, Sum):
        return all(is_sparse(term) for _, term in operator.terms)
    return isinstance(operator, BlockDiagonal)


def sparse_part(operator: Operator) -> Rows:
    """Return this rank's rows of an operator, without its terms of low rank or others that have no sparse matrix."""
    matrix = operator.assembled()
    if matrix is not None:
        return to_rows(matrix)
    if isinstance(operator, Sum):
        first, *others = (factor * sparse_part(term) for factor, term in operator.terms)
        return sum(others, first)
    if isinstance(operator, CoupledInTime):
        return _coupled_rows(operator)
    if isinstance(operator, BlockDiagonal):
        return to_rows(block_diagonal(operator.comm, [to_rows(block) for block in operator.blocks]))
    return diagonal_rows(operator.comm, np.zeros(operator.size))


def _coupled_rows(operator: CoupledInTime) -> Rows:
    """Return this rank's rows of a sum of Kronecker products and a sparse matrix."""
    by_control = []
    for terms in operator.by_control():
        products = []
        for term in terms:
            X = to_rows(term.space.matrix)
            blocks = [[factor * X if factor else None for factor in row] for row in term.dense_in_time()]
            sizes = [X.shape[0]] * len(blocks)
            products.append(to_rows(stack(operator.comm, blocks, sizes, sizes)))
        by_control.append(sum(products[1:], products[0]))
    return to_rows(block_diagonal(operator.comm, by_control)) + to_rows(operator.rest)
