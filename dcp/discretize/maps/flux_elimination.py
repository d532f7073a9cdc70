"""Eliminating a mixed method's flux, cell by cell. No cost sees the flux, so no solver has to."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import sparse

from dcp.assembly.assembler import Assembler
from dcp.binding.problem_data import ProblemData
from dcp.discretize.maps.unknown_map import Assembled, UnknownMap
from dcp.discretize.state_space import StateSpace
from dcp.linalg.dense_blocks import add_product, block_times, diagonal_inverses, rows_of, without_empty_blocks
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
        (Q, *G), *others = assembled
        self.inverses = diagonal_inverses(self.comm, Q)
        self.G = list(map(without_empty_blocks, G))
        return super().operator(
            [
                [add_product(self.comm, C, left, self.inverses, right) for C, right in zip(row, self.G, strict=True)]
                for (_, *row), left in zip(others, self.G, strict=True)
            ]
        )

    def coupling(self, blocks: Sequence[Sequence[Rows | None]], widths: Sequence[int]) -> Mat:
        if self.B is None:  # a paper's inexact gradient comes second
            self.B = stack(self.comm, blocks[:1], [self.flux_size], widths)
        columns = [
            f if g is None or not anywhere(self.comm, g.nnz) else self._loads(g, f)
            for g, *f in zip(*blocks, strict=True)
        ]
        return super().coupling(list(zip(*columns, strict=True)), widths)

    def load(self, f: Array, data: ProblemData, assembler: Assembler) -> Array:
        g, rest = np.split(f, [self.flux_size])
        if not anywhere(self.comm, g):
            return rest
        shares = self._loads(sparse.csr_array(g[:, None]), [None] * len(self.G))
        return rest + np.concatenate([share.toarray().ravel() for share in shares])

    def taken_out(self, f: Array) -> Array:
        return np.where(np.arange(len(f)) < self.flux_size, f, 0)

    def _loads(self, g: Rows, f: Sequence[Rows | None]) -> list[Rows]:
        """Return f + GᵀQ⁻¹g block by block, for loads that are the columns of matrices."""
        right, shares = g.tobsr((self.inverses.shape[1], 1)), []
        for own, left, size in zip(f, self.G, self.sizes, strict=True):
            base = (sparse.csr_array((size, g.shape[1])) if own is None else own).tobsr((left.blocksize[1], 1))
            shares.append(rows_of(add_product(self.comm, base, left, self.inverses, right)))
        return shares

    def gradient(self, d: Array) -> Array:
        return d[self.flux_size :]

    def expand(self, y: Array) -> Array:
        return np.concatenate([np.zeros(self.flux_size), y])

    def expand_state(self, y: Array, u: Array, f: Array) -> Array:
        assert self.B is not None
        return self._with_flux(f[: self.flux_size] + times(self.B, u) - self._times_G(y), y)

    def expand_adjoint(self, z: Array) -> Array:
        return self._with_flux(self._times_G(z), z)

    def _times_G(self, y: Array) -> Array:
        parts = np.split(y, np.cumsum(self.sizes)[:-1])
        return np.sum([block_times(self.comm, G, part) for G, part in zip(self.G, parts, strict=True)], axis=0)

    def _with_flux(self, load: Array, y: Array) -> Array:
        """Return Q⁻¹ load, followed by y. Q is symmetric, as the diffusion is."""
        flux = np.einsum("cij,cj->ci", self.inverses, load.reshape(self.inverses.shape[:2]))
        return np.concatenate([flux.ravel(), y])
