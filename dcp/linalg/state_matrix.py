"""The matrix of the state equation, in blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcp.linalg.matrices import Mat, diagonal, times
from dcp.linalg.rows import stack, to_rows
from dcp.parallel import Array, Comm


@dataclass(frozen=True)
class StateMatrix:
    """The matrix A of the state equation, with one block for each pair of a method's unknowns."""

    comm: Comm
    blocks: list[list[Mat]]
    cell_sizes: tuple[int, ...]
    """For each block but the last, its unknowns on one cell. Those blocks couple only within a cell."""
    group: int
    """The last block's unknowns on a cell or facet, if it is discontinuous; else 1."""
    observed: int
    """The number of the block that holds the state itself."""
    dimension: int
    coarse_space: Callable[[], Mat | None]
    """Makes the map from continuous functions of low degree to the last block; None if that is what it holds."""
    defeats_ilu: bool = False
    """Whether an ILU is likely to be indefinite: on irregular tetrahedra, above degree 1 or with a mixed method."""

    @cached_property
    def sizes(self) -> list[int]:
        """This rank's number of unknowns in each block."""
        return [row[i].getLocalSize()[0] for i, row in enumerate(self.blocks)]

    def split(self, x: Array) -> list[Array]:
        """Return a view of each block's entries of a vector.

        Args:
            x: This rank's entries of all blocks, one block after the other.
        """
        return np.split(x, np.cumsum(self.sizes)[:-1])

    def diagonal(self) -> Array:
        """Return this rank's entries of the diagonal."""
        return np.concatenate([diagonal(row[i]) for i, row in enumerate(self.blocks)])

    def times(self, x: Array, transpose: bool = False) -> Array:
        """Return the product of A, or of its transpose, with a vector."""
        rows = self.blocks
        if transpose:
            rows = [list(column) for column in zip(*rows, strict=True)]
        parts = self.split(x)
        products = []
        for row in rows:
            product = times(row[0], parts[0], transpose)
            for block, part in zip(row[1:], parts[1:], strict=True):
                product += times(block, part, transpose)
            products.append(product)
        return np.concatenate(products)

    def joined(self) -> Mat:
        """Return the blocks as one matrix."""
        if len(self.blocks) == 1:
            return self.blocks[0][0]
        rows = [[to_rows(block) for block in row] for row in self.blocks]
        return stack(self.comm, rows, self.sizes, self.sizes)
