"""The block solver's preconditioner where the state has bounds: the factors of its whole matrix [M −Aᵀ; A C].

Bounds add to M a diagonal that jumps by many orders of magnitude, and PRESB then takes some thirty steps a solve.
"""

import numpy as np
from petsc4py import PETSc

from dcp.linalg.arena import Arena, in_arena, temporary_arena
from dcp.linalg.factorization import Factorization
from dcp.linalg.matrices import block_inverse, decouple, diagonal, scale
from dcp.linalg.operators import Operator
from dcp.linalg.rows import Rows, own_diagonal, stack, to_rows
from dcp.parallel import Array, anywhere, total
from dcp.solvers.quadratic.faces.face_solver import explicit_state, matrix_of
from dcp.solvers.quadratic.problem import QuadraticProblem


class CoupledFactors:
    """The factors for one M, one H and one set of free controls at a time. They belong to the active arena."""

    def __init__(self) -> None:
        self._arena = in_arena(Arena())
        self._factors: Factorization | None = None
        self._made_for: tuple[Operator, Operator, Array] | None = None
        self.exact = False
        """Whether the last iteration has shown that they solve the system, and not only a nearby one."""

    @temporary_arena()
    def prepare(self, problem: QuadraticProblem, free: Array, strength: Array) -> None:
        """Factor [M −Aᵀ; A C], unless the factors for this problem and these free controls are at hand.

        Args:
            free: The mask of the free controls.
            strength: For each of the state's unknowns, about the ratio of C to the observations' mass matrix.
        """
        if self._serve(problem, free):
            return
        comm = problem.comm
        state = explicit_state(problem)
        A = state.linearization.A.joined()
        C = _coupling(problem, free, strength)

        sizes = np.abs(diagonal(A))
        units = np.where(sizes, sizes, 1) ** -0.5
        forced = total(comm, units**2 * abs(own_diagonal(comm, C)))
        observed = total(comm, units**2 * abs(state.plain_cost.M.diagonal()))
        balance = 1.0
        if forced > 0 and observed > 0:
            balance = (forced / observed) ** 0.25
        inverse_balance = 1 / balance
        self._rows = np.concatenate([units / balance, units * balance])
        self._columns = np.concatenate([units / inverse_balance, units * inverse_balance])

        # The equations are swapped, which puts A's diagonal on the whole matrix's.
        A_transposed = in_arena(A.transpose(PETSc.Mat()))
        blocks = [[to_rows(A), C], [to_rows(matrix_of(state.M)), -to_rows(A_transposed)]]
        block_sizes = [len(state.f)] * 2
        self._factors = None
        self._made_for = None
        self._arena.close()
        with self._arena.active():
            matrix = scale(stack(comm, blocks, block_sizes, block_sizes), self._rows, self._columns)
            self._factors = Factorization(matrix, state.linearization.A.dimension, "optimality system", "direct_")
        self._made_for = (state.M, problem.H, free)

    def _serve(self, problem: QuadraticProblem, free: Array) -> bool:
        """Tell whether the factors were made for this problem's operators and these free controls."""
        if self._made_for is None:
            return False
        M, H, last_free = self._made_for
        return M is explicit_state(problem).M and H is problem.H and not anywhere(problem.comm, last_free != free)

    def solve(self, load: Array) -> Array:
        """Return y and z, one after the other. `prepare` must have been called.

        Args:
            load: The adjoint's load, followed by the state's.
        """
        assert self._factors is not None
        return self._columns * self._factors.solve(self._rows * np.roll(load, len(load) // 2))


def _coupling(problem: QuadraticProblem, free: Array, strength: Array) -> Rows:
    """Return C = B H⁻¹ Bᵀ. That is dense for a continuous control, where a weighted mass matrix stands in for it.

    Args:
        free: The mask of the free controls.
        strength: For each of the state's unknowns, about the ratio of C to the observations' mass matrix.
    """
    state = explicit_state(problem)
    cell_size = problem.metric.cell_size
    if cell_size is None:
        mass = in_arena(matrix_of(state.plain_cost.M).copy())
        return to_rows(scale(mass, np.sqrt(strength), np.sqrt(strength)))
    B_transposed = in_arena(state.linearization.B.transpose(PETSc.Mat()))
    scale(B_transposed, free.astype(float), np.ones(len(state.f)))
    free_H = decouple(in_arena(matrix_of(problem.H).copy()), ~free)
    return to_rows(in_arena(block_inverse(free_H, cell_size).ptap(B_transposed)))
