"""The block solver's preconditioner where the state has bounds: the factors of its whole matrix [M −Aᵀ; A C].

Bounds add to M a diagonal that jumps by many orders of magnitude, and PRESB then takes some thirty steps a solve.
"""

import numpy as np
from petsc4py import PETSc

from dcp.linalg.arena import Arena, in_arena, scratch
from dcp.linalg.factorization import Factorization
from dcp.linalg.matrices import Mat, block_inverse, decouple, diagonal, scale
from dcp.linalg.rows import Rows, own_diagonal, stack, to_rows
from dcp.parallel import Array, anywhere, total
from dcp.solvers.system import Quadratic, System


class CoupledFactors:
    """The factors for one cost and one set of free controls at a time. They belong to the active arena."""

    def __init__(self) -> None:
        self._arena = in_arena(Arena())
        self._factors: Factorization | None = None
        self._made_for: tuple[Mat, Mat, Array] | None = None
        self.exact = False
        """Whether the last iteration has shown that they solve the system, and not only a nearby one."""

    @scratch()
    def prepare(self, system: System, cost: Quadratic, free: Array, strength: Array) -> None:
        """Factor, unless that is done. `strength` is about C's ratio to the observations' mass matrix, by unknown."""
        comm, size, last = system.comm, len(system.f), self._made_for
        if last is not None and last[0] is cost.M and last[1] is cost.H and not anywhere(comm, last[2] != free):
            return
        A, C = system.A.joined(), _coupling(system, cost.H, free, strength)
        units = np.where(sizes := np.abs(diagonal(A)), sizes, 1) ** -0.5
        forced, observed = (total(comm, units**2 * abs(each)) for each in (own_diagonal(comm, C), diagonal(system.M)))
        balance = (forced / observed) ** 0.25 if forced > 0 and observed > 0 else 1.0
        self.rows, self.columns = (np.concatenate([units / each, units * each]) for each in (balance, 1 / balance))
        # The equations are swapped, which puts A's diagonal on the whole matrix's.
        blocks = [[to_rows(A), C], [to_rows(cost.M), -to_rows(in_arena(A.transpose(PETSc.Mat())))]]
        self._factors = self._made_for = None
        self._arena.close()
        with self._arena.active():
            matrix = scale(stack(comm, blocks, [size] * 2, [size] * 2), self.rows, self.columns)
            self._factors = Factorization(matrix, system.A.dimension, "optimality system", "direct_")
        self._made_for = cost.M, cost.H, free

    def solve(self, r: Array) -> Array:
        """Return y and z, one after the other."""
        assert self._factors is not None
        return self.columns * self._factors.solve(self.rows * np.roll(r, len(r) // 2))


def _coupling(system: System, H: Mat, free: Array, strength: Array) -> Rows:
    """Return C = B H⁻¹ Bᵀ. That is dense for a continuous control, where a weighted mass matrix stands in for it."""
    if (size := system.metric.cell_size) is None:
        return to_rows(scale(in_arena(system.M.copy()), np.sqrt(strength), np.sqrt(strength)))
    transposed = scale(in_arena(system.B.transpose(PETSc.Mat())), 1.0 * free, np.ones(len(system.f)))
    return to_rows(in_arena(block_inverse(decouple(in_arena(H.copy()), ~free), size).ptap(transposed)))
