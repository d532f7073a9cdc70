"""The matrix of the state equation, in blocks."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from dcp.linalg.matrices import Mat, times
from dcp.linalg.rows import stack, to_rows
from dcp.parallel import Array, Comm


@dataclass(frozen=True)
class StateMatrix:
    """A, with one block for each pair of a method's unknowns."""

    comm: Comm
    blocks: list[list[Mat]]
    cell_sizes: tuple[int, ...]
    """All blocks but the last couple only within a cell. These are their unknowns a cell."""
    group: int
    """The last block's unknowns on a cell or facet, if it is discontinuous; else 1."""
    observed: int
    """The block of the state itself."""
    dimension: int
    coarse_space: Callable[[], Mat | None]
    """Makes the map from continuous functions of low degree to the last block; None if that is what it holds."""
    defeats_ilu: bool = False
    """Whether an ILU is likely to be indefinite: on irregular tetrahedra, above degree 1 or with a mixed method."""
    is_identity: bool = False
    """In time, where sweeps have eliminated the state. As y = u, solvers skip the copies and sweeps for it."""

    @cached_property
    def sizes(self) -> list[int]:
        """This rank's share of each block."""
        return [row[i].getLocalSize()[0] for i, row in enumerate(self.blocks)]

    def split(self, x: Array) -> list[Array]:
        """Return each block's share of a vector."""
        return np.split(x, np.cumsum(self.sizes)[:-1])

    def times(self, x: Array, transpose: bool = False) -> Array:
        rows, product = (
            zip(*self.blocks, strict=True) if transpose else self.blocks,
            partial(times, transpose=transpose),
        )
        return np.concatenate([reduce(operator.iadd, map(product, row, self.split(x))) for row in rows])

    def joined(self) -> Mat:
        """Return the blocks as one matrix."""
        if len(self.blocks) == 1:
            return self.blocks[0][0]
        rows = [[to_rows(block) for block in row] for row in self.blocks]
        return stack(self.comm, rows, self.sizes, self.sizes)
