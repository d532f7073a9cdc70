"""Minimising over a face by one factorisation of the whole optimality system."""

import numpy as np
from petsc4py import PETSc

from dcp.errors import InputError
from dcp.linalg.arena import Arena, in_arena
from dcp.linalg.factorization import Factorization
from dcp.linalg.matrices import Mat, decouple, diagonal, dot, scale, times
from dcp.linalg.operators import LowRank, split_low_rank
from dcp.linalg.rows import diagonal_rows, stack, to_rows
from dcp.model.constraints import Face
from dcp.model.iterate import Iterate
from dcp.parallel import Array, anywhere, largest, totals
from dcp.solvers.quadratic.faces.face_solver import explicit_state, matrix_of
from dcp.solvers.quadratic.problem import QuadraticProblem
from dcp.solvers.quadratic.states import ExplicitState

_REFINEMENTS = 3
"""Without iterative refinement this factorisation silently loses digits."""


def suits_direct(problem: QuadraticProblem) -> bool:
    """Tell whether the direct solver can take a problem. It needs matrices, but M may have a part of low rank too."""
    state = problem.state
    if not isinstance(state, ExplicitState):
        return False
    return split_low_rank(state.M) is not None and problem.H.assembled() is not None


def require_direct(problem: QuadraticProblem) -> None:
    """Raise an `InputError` unless the direct solver can take a problem."""
    if not suits_direct(problem):
        raise InputError(
            'solver.algorithm: "direct" needs the whole optimality system as a matrix, which this problem does not '
            'have. Use "auto".'
        )


class DirectSolver:
    """The face solver that needs no iteration. It keeps its factors while the same controls are free."""

    def __init__(self, problem: QuadraticProblem) -> None:
        self.problem = problem
        state = explicit_state(problem)
        self.linearization = state.linearization
        self.A = state.linearization.A.joined()
        parts = split_low_rank(state.M)
        assert parts is not None
        self.sparse_M, self.low_rank_M = parts
        self._arena = in_arena(Arena())
        self._kept: tuple[Array, _ScaledFactors | _WoodburyFactors] | None = None
        """The mask of the free controls, and the factors for it."""

    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        """Return the minimiser over a face, as `FaceSolver` says."""
        problem = self.problem
        state = explicit_state(problem)
        comm = problem.comm
        state_size = len(state.f)
        factors = self._factors(face.free)

        def solve(state_load: Array, control_load: Array, adjoint_load: Array) -> list[Array]:
            solution = factors.solve(np.concatenate([state_load, control_load, adjoint_load]))
            return np.split(solution, [state_size, state_size + len(control_load)])

        control_load = face.free * (problem.r - face.slope - problem.H.apply(face.point))
        y, change, z = solve(state.f + self.linearization.control_load(face.point), control_load, state.d)
        if face.normals:  # each is held by a multiplier, whose response is one more solve
            responses = [solve(np.zeros(state_size), normal, np.zeros(state_size)) for normal in face.normals]
            products = np.array([[dot(comm, normal, u) for _, u, _ in responses] for normal in face.normals])
            multipliers = np.linalg.solve(products, [dot(comm, normal, change) for normal in face.normals])
            for multiplier, (dy, du, dz) in zip(multipliers, responses, strict=True):
                y = y - multiplier * dy
                change = change - multiplier * du
                z = z - multiplier * dz
        return Iterate(face.point + face.free * change, y, z)

    def _factors(self, free: Array) -> "_ScaledFactors | _WoodburyFactors":
        """Return the factors of the optimality system in which these controls are free."""
        if self._kept is None or anywhere(self.problem.comm, self._kept[0] != free):
            self._arena.close()
            with self._arena.active():
                rows, columns = self._scales(free)
                factors = _ScaledFactors(self._matrix(free), rows, columns, self.linearization.A.dimension)
            if self.low_rank_M is None:
                self._kept = (free, factors)
            else:
                self._kept = (free, _WoodburyFactors(factors, self.low_rank_M))
        return self._kept[1]

    def _scales(self, free: Array) -> tuple[Array, Array]:
        """Return factors for the rows and the columns that free the matrix of units.

        A and H get ones on their diagonals, and y is weighed against z so that M and B Bᵀ are of one size.
        """
        comm = self.problem.comm
        sizes = np.abs(diagonal(self.A))
        states = np.where(sizes > 0, sizes, 1) ** -0.5
        controls = self.problem.H.diagonal() ** -0.5
        observed = largest(comm, states**2 * explicit_state(self.problem).M.diagonal())
        scaled_B = scale(in_arena(self.linearization.B.copy()), states, controls)
        forced = largest(comm, abs(to_rows(scaled_B)).sum(axis=1))
        balance = 1.0
        if forced > 0 and observed > 0:
            balance = (forced**2 / observed) ** 0.25
        controls = np.where(free, controls, 1.0)
        rows = np.concatenate([states / balance, controls, states * balance])
        columns = np.concatenate([states * balance, controls, states / balance])
        return rows, columns

    def _matrix(self, free: Array) -> Mat:
        """Return [A −B 0; 0 H Bᵀ; M 0 −Aᵀ], with M's sparse part, and the identity in the place of the active controls.

        The symmetric order of these rows has zeros on the diagonal, which make MUMPS several times slower.
        """
        comm = self.problem.comm
        ones = np.ones(len(explicit_state(self.problem).f))
        is_free = free.astype(float)
        B = scale(in_arena(self.linearization.B.copy()), ones, is_free)
        B_gradient = scale(in_arena(self.linearization.B_gradient.copy()), ones, is_free)
        A_transposed = in_arena(self.A.transpose(PETSc.Mat()))
        B_transposed = in_arena(B_gradient.transpose(PETSc.Mat()))
        free_H = decouple(in_arena(matrix_of(self.problem.H).copy()), ~free, 0.0)
        blocks = [
            [to_rows(self.A), -to_rows(B), None],
            [None, to_rows(free_H) + diagonal_rows(comm, 1 - is_free), to_rows(B_transposed)],
            [to_rows(self.sparse_M), None, -to_rows(A_transposed)],
        ]
        sizes = [len(ones), len(free), len(ones)]
        return stack(comm, blocks, sizes, sizes)


class _ScaledFactors:
    """The factors of a matrix whose rows and columns are scaled first, in place. They belong to the active arena.

    Args:
        rows: The factor on each row.
        columns: The factor on each column.
        dimension: That of the domain.
    """

    def __init__(self, matrix: Mat, rows: Array, columns: Array, dimension: int) -> None:
        self.rows = rows
        self.columns = columns
        self.scaled = scale(matrix, rows, columns)
        self.factors = Factorization(self.scaled, dimension, "optimality system", "direct_", _REFINEMENTS)

    def solve(self, load: Array) -> Array:
        return self.columns * self.factors.solve(self.rows * load)

    def apply(self, x: Array) -> Array:
        """Return the product with the matrix as it was before the scaling."""
        return times(self.scaled, x / self.columns) / self.rows


class _WoodburyFactors:
    """Solves an optimality system whose M has a part of low rank, by Woodbury's formula on the sparse part's factors.

    That part maps the state, which is the first block of the unknowns, into the last block of the equations.
    """

    def __init__(self, sparse: _ScaledFactors, low_rank: LowRank) -> None:
        self.sparse = sparse
        self.low_rank = low_rank
        self.responses = np.array([sparse.solve(self._as_adjoint_load(vector)) for vector in low_rank.vectors])
        """A row for each of the part's vectors: the sparse system's solution with it as the adjoint's load."""
        couplings = np.array([self._coefficients(response) for response in self.responses])
        self.capacitance = np.eye(len(self.responses)) + couplings.T

    def _as_adjoint_load(self, vector: Array) -> Array:
        return np.concatenate([np.zeros(len(self.sparse.rows) - len(vector)), vector])

    def _coefficients(self, x: Array) -> Array:
        """Return the factor on each of the part's vectors in its product with the state in x."""
        low_rank = self.low_rank
        return low_rank.weights * totals(low_rank.comm, low_rank.vectors @ x[: low_rank.size])

    def _by_formula(self, load: Array) -> Array:
        x = self.sparse.solve(load)
        return x - np.linalg.solve(self.capacitance, self._coefficients(x)) @ self.responses

    def solve(self, load: Array) -> Array:
        """Return the solution, refined once: where α is small, the formula is a difference of far larger terms."""
        x = self._by_formula(load)
        product = self.sparse.apply(x) + self._as_adjoint_load(self.low_rank.apply(x[: self.low_rank.size]))
        return x + self._by_formula(load - product)
