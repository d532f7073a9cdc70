"""Solving in the controls' own inner product, which no PDE enters. The solvers belong to the active arena."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from dcp.errors import SolverError
from dcp.linalg.arena import in_arena, temporary_arena
from dcp.linalg.coupled import CoupledInTime
from dcp.linalg.factorization import Factorization
from dcp.linalg.few_ranks import worth_factoring
from dcp.linalg.krylov import failure_reason, solve_with
from dcp.linalg.matrices import Apply, Mat, block_inverse, comm_of, decouple, times
from dcp.linalg.multigrid import Multigrid
from dcp.linalg.operators import BlockDiagonal
from dcp.model.constraints import Face
from dcp.model.controls import ControlMetric
from dcp.parallel import Array, anywhere
from dcp.solvers.quadratic.faces.coupled_inverse import coupled_inverse
from dcp.solvers.quadratic.problem import QuadraticProblem

_FACTOR_UP_TO = {1: np.inf, 2: 1_500_000, 3: 60_000}
"""Global unknowns, by dimension, up to which a norm with gradients is factored. Beyond, multigrid solves."""
_MASS_ACCURACY = 1e-13
"""The relative accuracy of a solve with a continuous control's mass matrix, unless another is asked for."""


def metric_inverse(metric: ControlMetric) -> Apply:
    """Return the inverse of N, or of the metric's `gram` if N is only a seminorm's."""
    size = metric.N.size
    everywhere = Face(metric.comm, np.broadcast_to(0.0, size), np.ones(size, dtype=bool), [])
    return inverse_on_face(metric, metric.N, 1.0, everywhere, _MASS_ACCURACY)


def face_inverse(problem: QuadraticProblem, face: Face, accuracy: float = _MASS_ACCURACY) -> Apply:
    """Return the inverse of a problem's H on a face's directions; of a definite matrix near H if N is a seminorm's.

    Args:
        accuracy: The relative accuracy to which a continuous control's mass matrix is inverted.
    """
    return inverse_on_face(problem.metric, problem.H, problem.alpha_factor, face, accuracy)


def inverse_on_face(metric: ControlMetric, H: BlockDiagonal, alpha_factor: float, face: Face, accuracy: float) -> Apply:
    """Return the inverse of H on a face's directions.

    Args:
        H: `alpha_factor` times the metric's N, plus any further curvature.
        accuracy: The relative accuracy to which a continuous control's mass matrix is inverted.
    """
    if metric.cell_size == 1:
        values = H.diagonal()
        return face.restricted(lambda r: r / values)
    if isinstance(H, CoupledInTime):
        if metric.gram is not metric.N:
            assert isinstance(metric.gram, CoupledInTime)
            H = CoupledInTime(metric.gram.scaled_without_rates(alpha_factor).terms, H.rest)
        return face.restricted(coupled_inverse(H, face.free, accuracy, partial(_norm_solver, metric)))
    if metric.gram is not metric.N:
        H = H.plus_blocks(metric.N, -alpha_factor).plus_blocks(metric.gram, alpha_factor)
    blocks = _BlockSolvers(metric, alpha_factor, accuracy)
    solvers = [blocks.solver(block, face.free[rows]) for rows, block in zip(H.rows, H.blocks, strict=True)]
    block_rows = H.rows

    def solve(r: Array) -> Array:
        x = np.empty(len(r))
        for rows, solver in zip(block_rows, solvers, strict=True):
            x[rows] = solver(r[rows])
        return x

    return face.restricted(solve)


class _BlockSolvers:
    """Makes the solvers for the diagonal blocks of H. A block that recurs with the same free unknowns shares one."""

    def __init__(self, metric: ControlMetric, alpha_factor: float, accuracy: float) -> None:
        self.metric = metric
        self.accuracy = accuracy
        self.fixed_diagonal = alpha_factor * float(np.max(metric.weights, initial=1e-300))
        self._first: dict[int, tuple[Array, Apply]] = {}
        """By the identity of a block: the free unknowns with which it first came, and the solver for those."""

    def solver(self, block: Mat, free: Array) -> Apply:
        """Return the inverse of a block on its free unknowns. A mass matrix keeps no solver but its first."""
        if id(block) not in self._first:
            solver = self._cheapest(self._on_free(block, free))
            self._first[id(block)] = (free, solver)
            return solver
        first_free, solver = self._first[id(block)]
        if not anywhere(self.metric.comm, free != first_free):
            return solver
        if self.metric.is_mass:
            return partial(self._solve_once, block, free)
        return self._cheapest(self._on_free(block, free))

    def _on_free(self, block: Mat, free: Array) -> Mat:
        """Return a block in which the unknowns that are not free are coupled with no others."""
        if not anywhere(self.metric.comm, ~free):
            return block
        return decouple(in_arena(block.copy()), ~free, self.fixed_diagonal)

    @temporary_arena()
    def _solve_once(self, block: Mat, free: Array, r: Array) -> Array:
        return _mass_solver(self._on_free(block, free), self.accuracy)(r)

    def _cheapest(self, matrix: Mat) -> Apply:
        """Return the cheapest solver that suits one block."""
        metric = self.metric
        if metric.cell_size is not None:
            return partial(times, block_inverse(matrix, metric.cell_size))
        if metric.is_mass:
            return _mass_solver(matrix, self.accuracy)
        return _norm_solver(metric, matrix)


def _norm_solver(metric: ControlMetric, matrix: Mat) -> Apply:
    """Return the inverse of a matrix in space that holds gradients."""
    if worth_factoring(matrix.getSize()[0], _FACTOR_UP_TO[metric.dimension], metric.comm.size):
        return Factorization(matrix, metric.dimension, "control's norm", "control_").solve
    return Multigrid(matrix, None, 1e-12, "control_").solve


def _mass_solver(matrix: Mat, accuracy: float) -> Apply:
    """Return the inverse of a mass matrix, by CG, which needs a few steps on any mesh."""
    ksp = in_arena(PETSc.KSP().create(matrix.getComm()))
    ksp.setOperators(matrix)
    ksp.setType("cg")
    # The other norms would mix the controls' units.
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)  # type: ignore[arg-type]
    ksp.getPC().setType("sor")
    ksp.setTolerances(rtol=accuracy, atol=0, max_it=1000)

    def solve(r: Array) -> Array:
        x = solve_with(ksp, matrix, r)
        reason = failure_reason(ksp)
        if reason and anywhere(comm_of(matrix), r):
            raise SolverError(f"the control's mass matrix could not be inverted: {reason}.")
        return x

    return solve
