"""Algebraic multigrid, on a space of continuous linear functions where the matrix's own is richer."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dcp.errors import SolverError
from dcp.linalg.arena import own
from dcp.linalg.krylov import failure, run, scaled_norms
from dcp.linalg.matrices import Mat, comm_of, diagonal, is_symmetric, times
from dcp.linalg.petsc_options import defaults
from dcp.parallel import Array, smallest

_MAX_STEPS = 200
_WRONG_FROM = 1e-4
"""The relative residual at which a solve has failed, whatever PETSc reports."""
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 500,
    "pc_gamg_threshold": 0.01,
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_esteig_ksp_max_it": 5,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


class Multigrid:
    """Solves to a relative `tolerance` or, if that is None, applies one cycle."""

    name = "multigrid"

    def __init__(self, matrix: Mat, coarse_space: Mat | None, tolerance: float | None, prefix: str = "") -> None:
        self.coarse_space, self.tolerance, self.prefix = coarse_space, tolerance, prefix
        self.symmetric = is_symmetric(matrix)
        self._diagonal = diagonal(matrix)
        self.steps = 0
        """Of the last solve."""
        self._matrices = [matrix] if self.symmetric else [matrix, own(matrix.transpose(PETSc.Mat()))]
        self._solvers = [self._hierarchy(each) for each in self._matrices]

    def _hierarchy(self, matrix: Mat) -> PETSc.KSP:
        ksp = own(PETSc.KSP().create(matrix.getComm()))
        ksp.setOptionsPrefix(self.prefix or None)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)  # type: ignore[arg-type]
        ksp.setOperators(matrix)
        options: dict[str, Any] = {"ksp_type": "preonly"}
        if self.tolerance is not None:
            krylov = "cg" if self.symmetric else "gmres"
            options = {"ksp_type": krylov, "ksp_rtol": self.tolerance, "ksp_max_it": _MAX_STEPS}
        if self.coarse_space is None:
            options |= _GAMG
        else:
            pc = ksp.getPC()
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, self.coarse_space)
            options |= {f"mg_coarse_{key}": value for key, value in _GAMG.items()}
            options |= {key: value for key, value in _GAMG.items() if key.startswith("mg_levels")}
            options |= {"pc_mg_galerkin": "both", "mg_coarse_ksp_type": "preonly"}
            options["mg_levels_pc_type"] = "bjacobi"  # ILU: a cell's unknowns are too strongly coupled for SOR
        # PETSc's threshold for a zero pivot is absolute, and in SI units a whole matrix may lie below it.
        for level in ("mg_levels", "mg_coarse", "mg_coarse_mg_coarse"):
            options[f"{level}_sub_pc_factor_zeropivot"] = 1e-14 * smallest(comm_of(matrix), np.abs(self._diagonal))
        with defaults({self.prefix + key: value for key, value in options.items()}):
            ksp.setFromOptions()
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
            if self.coarse_space is not None and ksp.getPC().getType() == "mg":
                ksp.getPC().getMGCoarseSolve().setUp()
        return ksp

    def update(self, matrix: Mat) -> None:
        """Take other values in the same places. The coarse spaces stay, as finding them is most of the set-up."""
        matrix.copy(self._matrices[0], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)  # type: ignore[arg-type]
        if not self.symmetric:
            self._matrices[0].transpose(self._matrices[1])

    def solve(self, b: Array, transpose: bool = False) -> Array:
        which = int(transpose and not self.symmetric)
        ksp = self._solvers[which]
        x = run(ksp, self._matrices[which], b)
        self.steps = ksp.getIterationNumber()
        reason = failure(ksp)
        if reason is None and self.tolerance is not None:  # a bad preconditioner makes PETSc's own measure look small
            matrix = self._matrices[which]
            size, missed, given = scaled_norms(comm_of(matrix), self._diagonal, x, times(matrix, x) - b, b)
            missed /= (given + 1e-9 * size) or 1.0  # on a fine mesh the load may be below the round-off of A x
            reason = None if missed <= max(_WRONG_FROM, 1e3 * self.tolerance) else f"a true residual of {missed:.1e}"
        if reason:
            raise SolverError(
                f"multigrid did not solve the state equation: {reason} after {self.steps} steps. "
                'Try solver.state_solver = "factorization".'
            )
        return x
