"""The linear map between a method's assembled matrices and the system that is solved."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from dcp.assembly.assembler import Assembler, drop_round_off
from dcp.binding.problem_data import ProblemData
from dcp.discretize.state_space import StateSpace
from dcp.linalg.dense_blocks import Blocks
from dcp.linalg.matrices import Mat
from dcp.linalg.rows import Rows, block_diagonal, from_rows, stack
from dcp.parallel import Array

type Assembled = Sequence[Sequence[Rows | Blocks]]  # a matrix for each form of a method's operator


class UnknownMap:
    """The map between the coefficients of a method's functions and the unknowns of the system that is solved.

    This class is the identity. Subclasses impose Dirichlet values, eliminate a flux, or reconstruct polynomials.

    The system is A y = B u + f. Call `operator` first, and then `coupling`: a subclass keeps what they take out of A
    and B, and needs that for loads, expansions and reactions.
    """

    first = 0
    """The first of the method's blocks that the system holds."""

    def __init__(self, state: StateSpace) -> None:
        self.comm = state.assembler.comm
        self.sizes = state.sizes[self.first :]
        """This rank's number of coefficients in each block that the system holds."""
        self.coefficients = sum(state.sizes)
        """This rank's number of coefficients in all the method's blocks."""

    def copy(self) -> Self:
        """Return a map for other matrices on the same mesh."""
        return copy.copy(self)

    def kept(self) -> list[Mat]:
        """Return the matrices that the map has taken out of A and B, and keeps for loads and reactions."""
        return []

    def operator(self, assembled: Assembled) -> list[list[Mat]]:
        """Return the blocks of the system's A, from those of the assembled bilinear form."""
        return [
            [
                from_rows(self.comm, drop_round_off(block.tocsr()), width)
                for block, width in zip(row, self.sizes, strict=True)
            ]
            for row in assembled
        ]

    def coupling(self, blocks: Sequence[Sequence[Rows | None]], widths: Sequence[int]) -> Mat:
        """Return the system's B.

        Args:
            blocks: A row for each of the method's blocks, and a column for each control. None stands for zeros.
            widths: The number of each control's unknowns that this rank owns.
        """
        return stack(self.comm, blocks, self.sizes, widths)

    def load(self, f: Array, data: ProblemData, assembler: Assembler) -> Array:
        """Return the system's right-hand side, from the assembled one."""
        return self.gradient(f)

    def taken_out(self, f: Array) -> Array:
        """Return a load with zeros but for the entries that `expand_state` and `reactions` read."""
        return np.zeros(len(f))

    def gradient(self, d: Array) -> Array:
        """Return a derivative by the unknowns, from one by the coefficients. This is the transpose of `expand`."""
        return d

    def hessian(self, blocks: Sequence[Rows]) -> Mat:
        """Return the cost's second derivative by the unknowns, from its diagonal blocks by the coefficients."""
        return block_diagonal(self.comm, blocks[self.first :])

    def jacobian(self, blocks: Sequence[Rows]) -> list[Mat]:
        """Return the diagonal blocks of the equations' derivative by the unknowns, from those by the coefficients."""
        return [from_rows(self.comm, rows, size) for rows, size in zip(blocks[self.first :], self.sizes, strict=True)]

    def given_values(self, data: ProblemData, assembler: Assembler) -> Array:
        """Return the values that the map prescribes for some unknowns, and 0 for the others."""
        return self.unknowns_of(np.zeros(self.coefficients))

    def expand(self, y: Array) -> Array:
        """Return the coefficients of the functions that a cost can see. Any others are 0."""
        return y

    def expand_state(self, y: Array, u: Array, f: Array) -> Array:
        """Return the coefficients of all the state's functions.

        Args:
            y: The state's unknowns.
            u: The controls' unknowns.
            f: The load as it was assembled, before the map.
        """
        return self.expand(y)

    def expand_adjoint(self, z: Array) -> Array:
        """Return the coefficients of the adjoint's functions."""
        return self.expand(self.adjoint_values(z))

    def adjoint_values(self, z: Array) -> Array:
        """Return the adjoint with 0 for the equations that the map has replaced."""
        return z

    def changeable(self, y: Array) -> Array:
        """Return a vector with 0 for the unknowns whose values are given."""
        return y

    def unknowns_of(self, coefficients: Array) -> Array:
        """Return the unknowns of the functions with these coefficients, or of functions near them."""
        return self.gradient(coefficients)

    def reactions(self, y: Array, u: Array, f: Array) -> Array | None:
        """Return the residuals of the equations that the map has replaced, or None if it has replaced none.

        Args:
            y: The state's unknowns.
            u: The controls' unknowns.
            f: The load as it was assembled, before the map.
        """
        return None
