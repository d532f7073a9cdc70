"""Eliminating a mixed method's flux, cell by cell. No cost sees the flux, so no solver has to.

With Q q + G y = g and −Gᵀq + C y = f, the other blocks y solve (C + GᵀQ⁻¹G) y = f + GᵀQ⁻¹g.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcp.discretize.maps.unknown_map import BlockColumns, BlockMatrix, Reduction
from dcp.linalg.dense_blocks import (
    Blocks,
    add_product,
    block_times,
    blockwise,
    compact_inverses,
    without_empty_blocks,
    without_zeros,
)
from dcp.linalg.rows import Rows
from dcp.parallel import Array, Comm, anywhere


@dataclass(frozen=True)
class FluxElimination:
    """The `UnknownMap` that eliminates a mixed method's first block, the flux q, by static condensation.

    Args:
        flux_size: How many of the flux's coefficients this rank owns.
    """

    comm: Comm
    flux_size: int
    eliminated_blocks = 1

    def prolong(self, y: Array) -> Array:
        return np.concatenate([np.zeros(self.flux_size), y])

    def restrict(self, d: Array) -> Array:
        return d[self.flux_size :]

    def interpolate(self, x: Array) -> Array:
        return x[self.flux_size :]

    def project(self, diagonal: Sequence[Rows]) -> Sequence[Rows]:
        return diagonal[1:]

    def reduce(self, A: BlockMatrix) -> tuple[BlockMatrix, Reduction]:
        """Return the Schur complement C + GᵀQ⁻¹G, and its reduction.

        Args:
            A: Matrices of the cells' dense blocks. Q must be symmetric. The column below it is not read, but taken to
                be −Gᵀ, as `FROM_FLUX_ROW` says. That fails for the Jacobian of a diffusion that depends on the state.
        """
        flux_row, *other_rows = A
        Q, *couplings = flux_row
        inverses = compact_inverses(self.comm, Q)
        G = tuple(without_empty_blocks(block) for block in couplings)
        complement = []
        for row, left in zip(other_rows, G, strict=True):
            pairs = zip(row[1:], G, strict=True)
            complement.append([add_product(self.comm, C, left, inverses, right) for C, right in pairs])
        sizes = tuple(row[0].shape[0] for row in complement)
        return complement, _Condensation(self.comm, self.flux_size, sizes, inverses, G)


@dataclass(frozen=True)
class _Condensation:
    """The `Reduction` that goes with one Schur complement.

    Args:
        flux_size: How many of the flux's coefficients this rank owns.
        sizes: How many coefficients of each other block it owns.
        inverses: Q⁻¹, as a dense matrix for each owned cell, or as their diagonals if they have no other entries.
        G: The rest of the flux's row, with a matrix for each other block.
    """

    comm: Comm
    flux_size: int
    sizes: tuple[int, ...]
    inverses: Array
    G: tuple[Blocks, ...]

    def reduce_load(self, f: Array) -> Array:
        """Return f + GᵀQ⁻¹g, from the load that holds g and then f."""
        g, rest = np.split(f, [self.flux_size])
        if not anywhere(self.comm, g):
            return rest
        shares = self._condensed(sparse.csr_array(g[:, None]), [None] * len(self.G))
        return rest + np.concatenate([share.toarray().ravel() for share in shares])

    def reduce_columns(self, B: BlockColumns) -> BlockColumns:
        columns: list[Sequence[Rows | None]] = []
        for g, *f in zip(*B, strict=True):
            if g is not None and anywhere(self.comm, g.nnz):
                columns.append(self._condensed(g, f))
            else:
                columns.append(f)
        return list(zip(*columns, strict=True))

    def recover_state(self, y: Array, f: Array) -> Array:
        """Return the flux q = Q⁻¹(g − G y), followed by y."""
        g = f[: self.flux_size]
        return np.concatenate([self._solve_Q(g - self._times_G(y)), y])

    def recover_adjoint(self, z: Array) -> Array:
        """Return the adjoint's flux Q⁻¹G z, followed by z. Q is symmetric, as the diffusion is."""
        return np.concatenate([self._solve_Q(self._times_G(z)), z])

    def _condensed(self, g: Rows, f: Sequence[Rows | None]) -> list[Rows]:
        """Return f + GᵀQ⁻¹g block by block, for loads that are the columns of matrices."""
        right = g.tobsr((self.inverses.shape[1], 1))
        loads = []
        for block, left, size in zip(f, self.G, self.sizes, strict=True):
            if block is None:
                block = sparse.csr_array((size, g.shape[1]))
            base = block.tobsr((left.blocksize[1], 1))
            loads.append(without_zeros(add_product(self.comm, base, left, self.inverses, right)))
        return loads

    def _times_G(self, y: Array) -> Array:
        parts = np.split(y, np.cumsum(self.sizes)[:-1])
        return np.sum([block_times(self.comm, G, part) for G, part in zip(self.G, parts, strict=True)], axis=0)

    def _solve_Q(self, load: Array) -> Array:
        by_cell = load.reshape(*self.inverses.shape[:2], 1)
        return blockwise(self.inverses, by_cell).ravel()
