"""Eliminating a mixed method's flux, cell by cell. No cost sees the flux, so no solver has to."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import sparse

from dcp.assembly.assembler import Assembler
from dcp.binding.problem_data import ProblemData
from dcp.discretize.maps.unknown_map import Assembled, UnknownMap
from dcp.discretize.state_space import StateSpace
from dcp.linalg.dense_blocks import add_product, block_times, diagonal_inverses, without_empty_blocks, without_zeros
from dcp.linalg.matrices import Mat, times
from dcp.linalg.rows import Rows, stack
from dcp.parallel import Array, anywhere


class FluxElimination(UnknownMap):
    """The map for a mixed method, whose first block is the flux q.

    With Q q + G y = g and −Gᵀq + C y = f, the other blocks y solve (C + GᵀQ⁻¹G) y = f + GᵀQ⁻¹g.
    """

    first = 1

    def __init__(self, state: StateSpace) -> None:
        super().__init__(state)
        self.flux_size = state.sizes[0]
        self.B: Mat | None = None
        """The controls' share of g."""

    def copy(self) -> Self:
        other = super().copy()
        other.B = None
        return other

    def operator(self, assembled: Assembled) -> list[list[Mat]]:
        """Return the blocks of the Schur complement C + GᵀQ⁻¹G, and keep Q⁻¹ and G."""
        flux_row, *other_rows = assembled
        Q, *G = flux_row
        self.inverses = diagonal_inverses(self.comm, Q)
        self.G = [without_empty_blocks(block) for block in G]
        complement = []
        for row, left in zip(other_rows, self.G, strict=True):
            pairs = zip(row[1:], self.G, strict=True)
            complement.append([add_product(self.comm, C, left, self.inverses, right) for C, right in pairs])
        return super().operator(complement)

    def coupling(self, blocks: Sequence[Sequence[Rows | None]], widths: Sequence[int]) -> Mat:
        """Return the system's B, in which each control's loads g and f have become f + GᵀQ⁻¹g."""
        if self.B is None:  # a paper's inexact gradient comes second
            self.B = stack(self.comm, blocks[:1], [self.flux_size], widths)
        columns: list[Sequence[Rows | None]] = []
        for g, *f in zip(*blocks, strict=True):
            if g is not None and anywhere(self.comm, g.nnz):
                columns.append(self._loads(g, f))
            else:
                columns.append(f)
        rows = list(zip(*columns, strict=True))
        return super().coupling(rows, widths)

    def load(self, f: Array, data: ProblemData, assembler: Assembler) -> Array:
        """Return f + GᵀQ⁻¹g, from the assembled load that holds g and then f."""
        g, rest = np.split(f, [self.flux_size])
        if not anywhere(self.comm, g):
            return rest
        shares = self._loads(sparse.csr_array(g[:, None]), [None] * len(self.G))
        return rest + np.concatenate([share.toarray().ravel() for share in shares])

    def taken_out(self, f: Array) -> Array:
        return np.where(np.arange(len(f)) < self.flux_size, f, 0)

    def _loads(self, g: Rows, f: Sequence[Rows | None]) -> list[Rows]:
        """Return f + GᵀQ⁻¹g block by block, for loads that are the columns of matrices."""
        right = g.tobsr((self.inverses.shape[1], 1))
        loads = []
        for block, left, size in zip(f, self.G, self.sizes, strict=True):
            if block is None:
                block = sparse.csr_array((size, g.shape[1]))
            base = block.tobsr((left.blocksize[1], 1))
            loads.append(without_zeros(add_product(self.comm, base, left, self.inverses, right)))
        return loads

    def gradient(self, d: Array) -> Array:
        return d[self.flux_size :]

    def expand(self, y: Array) -> Array:
        return np.concatenate([np.zeros(self.flux_size), y])

    def expand_state(self, y: Array, u: Array, f: Array) -> Array:
        """Return the flux q = Q⁻¹(g − G y), followed by y. The load g includes the controls' share."""
        assert self.B is not None
        g = f[: self.flux_size] + times(self.B, u)
        return self._with_flux(g - self._times_G(y), y)

    def expand_adjoint(self, z: Array) -> Array:
        """Return the adjoint's flux Q⁻¹G z, followed by z."""
        return self._with_flux(self._times_G(z), z)

    def _times_G(self, y: Array) -> Array:
        parts = np.split(y, np.cumsum(self.sizes)[:-1])
        return np.sum([block_times(self.comm, G, part) for G, part in zip(self.G, parts, strict=True)], axis=0)

    def _with_flux(self, load: Array, y: Array) -> Array:
        """Return Q⁻¹ load, followed by y. Q is symmetric, as the diffusion is."""
        flux = np.einsum("cij,cj->ci", self.inverses, load.reshape(self.inverses.shape[:2]))
        return np.concatenate([flux.ravel(), y])
