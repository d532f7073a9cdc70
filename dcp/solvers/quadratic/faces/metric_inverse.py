"""Solving in the control's own inner product, which no PDE enters."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from dcp.errors import SolverError
from dcp.linalg.arena import in_arena, scratch
from dcp.linalg.factorization import Factorization
from dcp.linalg.few_ranks import worth_factoring
from dcp.linalg.krylov import failure, run
from dcp.linalg.matrices import Apply, Mat, add, block_inverse, comm_of, decouple, diagonal, pieces_of, times
from dcp.linalg.multigrid import Multigrid
from dcp.model.constraints import Face
from dcp.parallel import Array, anywhere
from dcp.solvers.system import System

_FACTOR_UP_TO = {1: np.inf, 2: 1_500_000, 3: 60_000}


def metric_inverse(system: System) -> Apply:
    """Return the inverse of N."""
    everywhere = Face(system.comm, system.r, np.ones(len(system.r), dtype=bool), [])
    return face_inverse(system, system.metric.N, everywhere)


def face_inverse(system: System, H: Mat, face: Face, accuracy: float = 1e-13) -> Apply:
    """Return the inverse of H on the face's directions; of a definite matrix near H if that is a seminorm's.

    A continuous control's mass matrix is inverted only to this relative `accuracy`.
    """
    metric = system.metric
    if metric.cell_size == 1:
        values = diagonal(H)
        return face.restricted(lambda r: r / values)
    if metric.gram is not metric.N:
        H = add(add(H, metric.N, -system.alpha_factor), metric.gram, system.alpha_factor)
    pieces, unit = pieces_of(H), system.alpha_factor * float(np.max(metric.weights, initial=1e-300))
    shared = dict[int, tuple[Array, Apply]]()

    def on_free(piece: Mat, free: Array) -> Mat:
        return decouple(in_arena(piece.copy()), ~free, unit) if anywhere(system.comm, ~free) else piece

    @scratch()
    def solve_once(piece: Mat, free: Array, r: Array) -> Array:
        return _mass_solver(on_free(piece, free), accuracy)(r)

    def solver_of(piece: Mat, free: Array) -> Apply:
        """A piece that recurs with the same free unknowns shares its solver. A mass matrix keeps no further one."""
        if id(piece) not in shared:
            shared[id(piece)] = free, _inverse(system, on_free(piece, free), accuracy)
        first_free, solver = shared[id(piece)]
        if free is first_free or not anywhere(system.comm, free != first_free):
            return solver
        return partial(solve_once, piece, free) if metric.is_mass else _inverse(system, on_free(piece, free), accuracy)

    solvers = [(rows, solver_of(piece, face.free[rows])) for rows, piece in pieces]

    def solve(r: Array) -> Array:
        x = np.empty(len(r))
        for rows, solver in solvers:
            x[rows] = solver(r[rows])
        return x

    return face.restricted(solve)


def _inverse(system: System, matrix: Mat, accuracy: float) -> Apply:
    """Return the cheapest solver that suits one piece of the metric."""
    if system.metric.cell_size is not None:
        return partial(times, block_inverse(matrix, system.metric.cell_size))
    if system.metric.is_mass:
        return _mass_solver(matrix, accuracy)
    if worth_factoring(matrix.getSize()[0], _FACTOR_UP_TO[system.A.dimension], system.comm.size):
        return Factorization(matrix, system.A.dimension, "control's norm", "control_").solve
    return Multigrid(matrix, None, 1e-12, "control_").solve


def _mass_solver(matrix: Mat, accuracy: float) -> Apply:
    """Return the inverse of a mass matrix, by CG, which needs a few steps on any mesh."""
    ksp = in_arena(PETSc.KSP().create(matrix.getComm()))
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)  # the other norms would mix the controls' units  # type: ignore[arg-type]
    ksp.getPC().setType("sor")
    ksp.setTolerances(rtol=accuracy, atol=0, max_it=1000)

    def solve(r: Array) -> Array:
        x = run(ksp, matrix, r)
        if (reason := failure(ksp)) and anywhere(comm_of(matrix), r):
            raise SolverError(f"the control's mass matrix could not be inverted: {reason}.")
        return x

    return solve
