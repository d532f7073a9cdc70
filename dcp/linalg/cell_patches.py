"""A map R from one value a cell to each cell's coefficients, and the products of matrices with it."""

import itertools

import numpy as np
from scipy import sparse

from dcp.linalg.dense_blocks import Blocks, blocks_of, distinct
from dcp.linalg.rows import Rows
from dcp.parallel import Array, Comm, fetch_rows, offsets


class CellPatches:
    """R gives cell c the coefficients `w[patches[c]] @ weights[c]`. Patches are padded with -1, and weights with 0.

    All ranks pad to the same length.

    Its products take a cell's coefficients together, which PETSc's do not. They work on the columns that this rank
    uses, as SciPy needs room for every column.
    """

    def __init__(self, comm: Comm, weights: Array, patches: Array) -> None:
        self.comm, self.weights, self.patches = comm, weights, patches
        self.cells, _, self.size = weights.shape
        self._starts = offsets(comm, self.cells)
        self._own, self._reached = self._rows(weights, patches)
        self._transposed = self._own.T

    def times(self, w: Array) -> Array:
        """Return R w."""
        return self._own @ fetch_rows(self.comm, w, self._reached)

    def transposed_times(self, matrix: Rows) -> Rows:
        """Return Rᵀ matrix."""
        return self._restricted(*self._on_used_columns(matrix.tobsr((self.size, 1))), matrix.shape[1])

    def projected(self, matrix: Rows | Blocks) -> Rows:
        """Return Rᵀ matrix R."""
        blocks, cells = self._on_used_columns(matrix.tobsr((self.size, self.size)))
        R, reached = self._own, self._reached
        if self.comm.size > 1:
            R, reached = self._rows(*(fetch_rows(self.comm, each, cells) for each in (self.weights, self.patches)))
        return self._restricted(blocks @ R, reached, self._starts[-1])

    def _rows(self, weights: Array, patches: Array) -> tuple[Blocks, Array]:
        """Return some cells' rows of R on the columns that they use, and those columns."""
        present = patches >= 0
        starts, shape = np.r_[0, np.cumsum(present.sum(axis=1))], (len(patches) * self.size, self._starts[-1])
        return self._on_used_columns(blocks_of(weights[present][:, :, None], patches[present], starts, shape))

    def _on_used_columns(self, matrix: Blocks) -> tuple[Blocks, Array]:
        if self.comm.size == 1:
            return matrix, np.arange(matrix.shape[1] // matrix.blocksize[1])
        used = distinct([matrix.indices])
        shape = (matrix.shape[0], len(used) * matrix.blocksize[1])
        return blocks_of(matrix.data, np.searchsorted(used, matrix.indices), matrix.indptr, shape), used

    def _restricted(self, matrix: Blocks, columns: Array, width: int) -> Rows:
        """Return the owned rows of Rᵀ matrix, where the matrix's columns have the global numbers `columns`."""
        product = (self._transposed @ matrix).tocsr()
        if self.comm.size == 1:
            return product
        rows = sparse.csr_array((product.data, columns[product.indices], product.indptr), (product.shape[0], width))
        cuts, first = np.searchsorted(self._reached, self._starts), self._starts[self.comm.rank]
        shares = [(self._reached[a:b], rows[a:b]) if b > a else None for a, b in itertools.pairwise(cuts)]
        total = sparse.csr_array((self.cells, width))
        for numbers, share in filter(None, self.comm.alltoall(shares)):
            starts = share.indptr[np.searchsorted(numbers, first + np.arange(self.cells + 1))]
            total += sparse.csr_array((share.data, share.indices, starts), total.shape).sorted_indices()
        return total
