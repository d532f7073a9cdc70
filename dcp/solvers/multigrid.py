"""Algebraic multigrid, on a space of continuous linear functions where the matrix's own is richer."""

from typing import Any

from petsc4py import PETSc

from dcp.errors import SolverError
from dcp.parallel import Array
from dcp.solvers.arena import own
from dcp.solvers.krylov import failure, run
from dcp.solvers.linalg import Mat, is_symmetric
from dcp.solvers.options import defaults

_MAX_STEPS = 200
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
        self.steps = 0
        """Of the last solve."""
        self._matrices = [matrix] if self.symmetric else [matrix, own(matrix.transpose(PETSc.Mat()))]
        self._solvers = [self._hierarchy(each) for each in self._matrices]

    def _hierarchy(self, matrix: Mat) -> Any:
        ksp = own(PETSc.KSP().create(matrix.getComm()))
        ksp.setOptionsPrefix(self.prefix or None)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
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
        with defaults({self.prefix + key: value for key, value in options.items()}):
            ksp.setFromOptions()
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
            if self.coarse_space is not None and ksp.getPC().getType() == "mg":
                ksp.getPC().getMGCoarseSolve().setUp()
        return ksp

    def update(self, matrix: Mat) -> None:
        """Take other values in the same places. The coarse spaces stay, as finding them is most of the set-up."""
        matrix.copy(self._matrices[0], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if not self.symmetric:
            self._matrices[0].transpose(self._matrices[1])

    def solve(self, b: Array, transpose: bool = False) -> Array:
        which = int(transpose and not self.symmetric)
        ksp = self._solvers[which]
        x = run(ksp, self._matrices[which], b)
        self.steps = ksp.getIterationNumber()
        if reason := failure(ksp):
            raise SolverError(
                f"multigrid did not solve the state equation: {reason} after {self.steps} steps. "
                'Try solver.state_solver = "factorization".'
            )
        return x
