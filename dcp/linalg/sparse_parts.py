"""What operators hold as sparse matrices, for solvers that assemble larger ones."""

import numpy as np

from dcp.linalg.operators import BlockDiagonal, Operator, Sparse, Sum
from dcp.linalg.rows import Rows, block_diagonal, diagonal_rows, to_rows


def is_sparse(operator: Operator) -> bool:
    """Tell whether an operator is all in its `sparse_part`."""
    if isinstance(operator, Sum):
        return all(is_sparse(term) for _, term in operator.terms)
    return isinstance(operator, BlockDiagonal)


def sparse_part(operator: Operator) -> Rows:
    """Return this rank's rows of an operator, without its terms of low rank or others that have no sparse matrix."""
    if isinstance(operator, Sparse):
        return to_rows(operator.matrix)
    if isinstance(operator, Sum):
        first, *others = (factor * sparse_part(term) for factor, term in operator.terms)
        return sum(others, first)
    if isinstance(operator, BlockDiagonal):
        return to_rows(block_diagonal(operator.comm, [to_rows(block) for block in operator.blocks]))
    return diagonal_rows(operator.comm, np.zeros(operator.size))
