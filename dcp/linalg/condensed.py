"""Static condensation: eliminating the unknowns that couple only within a cell."""

from typing import Protocol

import numpy as np

from dcp.linalg.arena import in_arena
from dcp.linalg.matrices import Mat, block_inverse, times
from dcp.linalg.state_matrix import StateMatrix
from dcp.parallel import Array


class Solver(Protocol):
    """Solves with one matrix, or with its transpose."""

    name: str

    def solve(self, b: Array, transpose: bool = False) -> Array: ...


class Condensed:
    """Block Gaussian elimination of all blocks of a state matrix but the last.

    Attributes:
        matrix: The Schur complement that remains of the last block.
        blocks: The factors A = L U. U lies above the diagonal, and its own diagonal consists of identities.
        inverses: The inverses of L's diagonal blocks, but for the last.
    """

    def __init__(self, A: StateMatrix) -> None:
        self.A = A
        blocks = [list(row) for row in A.blocks]
        self.inverses: list[Mat] = []
        for k, size in enumerate(A.cell_sizes):
            self.inverses.append(block_inverse(blocks[k][k], size))
            for j in range(k + 1, len(blocks)):
                blocks[k][j] = in_arena(self.inverses[k].matMult(blocks[k][j]))
                for i in range(k + 1, len(blocks)):
                    update = in_arena(blocks[i][k].matMult(blocks[k][j]))
                    update.aypx(-1.0, blocks[i][j])
                    blocks[i][j] = update
        self.blocks = blocks
        self.matrix: Mat = blocks[-1][-1]

    def solve(self, inner: Solver, b: Array, transpose: bool) -> Array:
        """Solve A x = b, or Aᵀx = b, by forward and back substitution.

        The diagonal blocks belong to L. So A inverts them on its way forward, and Aᵀ on its way back.

        Args:
            inner: Solves with the Schur complement `matrix`.
            b: This rank's entries of all blocks, one block after the other. The solution has the same layout.
        """

        def coupling(i: int, j: int, x: Array) -> Array:
            block = self.blocks[j][i] if transpose else self.blocks[i][j]
            return times(block, x, transpose)

        parts = self.A.split(b)
        for k, inverse in enumerate(self.inverses):
            if not transpose:
                parts[k] = times(inverse, parts[k])
            for i in range(k + 1, len(parts)):
                parts[i] = parts[i] - coupling(i, k, parts[k])
        parts[-1] = inner.solve(parts[-1], transpose)
        for k, inverse in reversed(list(enumerate(self.inverses))):
            for j in range(k + 1, len(parts)):
                parts[k] = parts[k] - coupling(k, j, parts[j])
            if transpose:
                parts[k] = times(inverse, parts[k], transpose=True)
        if not self.inverses:
            return parts[0]
        return np.concatenate(parts)
