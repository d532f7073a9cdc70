"""Solving in the control's own inner product, which no PDE enters."""

import numpy as np
from petsc4py import PETSc

from dcp.errors import SolverError
from dcp.linalg.arena import own
from dcp.linalg.factorization import Factorization
from dcp.linalg.krylov import failure, run
from dcp.linalg.matrices import Apply, Mat, add, block_inverse, comm_of, decouple, diagonal, times
from dcp.linalg.multigrid import Multigrid
from dcp.parallel import Array, anywhere
from dcp.solvers.constraints import Face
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
    if anywhere(system.comm, ~face.free):
        H = decouple(own(H.copy()), ~face.free, system.alpha_factor * float(np.max(metric.weights, initial=1e-300)))
    if metric.cell_size is not None:
        inverse = block_inverse(H, metric.cell_size)
        return face.restricted(lambda r: times(inverse, r))
    if metric.is_mass:
        return face.restricted(_mass_solver(H, accuracy))
    if H.getSize()[0] <= _FACTOR_UP_TO[system.A.dimension]:
        return face.restricted(Factorization(H, system.A.dimension, "control's norm", "control_").solve)
    return face.restricted(Multigrid(H, None, 1e-12, "control_").solve)


def _mass_solver(matrix: Mat, accuracy: float) -> Apply:
    """Return the inverse of a mass matrix, by CG, which needs a few steps on any mesh."""
    ksp = own(PETSc.KSP().create(matrix.getComm()))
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
