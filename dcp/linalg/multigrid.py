"""Algebraic multigrid, on a space of continuous linear functions where the matrix's own is richer.

With convection, coarse grids see a larger Péclet number than the fine one, and their Galerkin matrices are unstable. So
the first of them is upwinded, and an incomplete factorisation follows the flow on the fine grid. Where the flow runs in
circles that may not do, and the factorisation gets more fill. Its memory stays linear in the unknowns.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dcp.errors import SolverError
from dcp.linalg.arena import in_arena, scratch
from dcp.linalg.krylov import failure, run, scaled_norms
from dcp.linalg.matrices import Mat, comm_of, diagonal, is_symmetric, times
from dcp.linalg.petsc_options import defaults, tunes_solver, user_sets
from dcp.linalg.rows import diagonal_rows, from_rows, to_rows
from dcp.linalg.set_up import set_up
from dcp.parallel import Array, smallest
from dcp.progress import phase

_MAX_STEPS = 200
_WRONG_FROM = 1e-4
"""The relative residual at which a solve has failed, whatever PETSc reports."""
_FILLS = ((0, 30), (1, 60), (2, 100), (4, 200), (8, 2000))
"""The levels of fill that are tried with convection, and the steps that each is given."""
_NARROW = 20
"""Blocks in a row, up to which the first level of fill is cheap."""
_UPWINDING = 0.5
"""The share of the diffusion that would make the coarse matrix monotone. It is stable with less, and more accurate."""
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
_BLOCK_JACOBI = {"mg_levels_ksp_type": "chebyshev", "mg_levels_ksp_max_it": 2, "mg_levels_pc_type": "pbjacobi"}
_ALONG_THE_FLOW = {"mg_levels_pc_type": "bjacobi", "mg_levels_sub_pc_factor_mat_ordering_type": "rcm"}


class Multigrid:
    """Solves to a relative `tolerance` or, if that is None, applies one cycle. The number may be changed."""

    name = "multigrid"

    @phase("setting up multigrid")
    def __init__(
        self,
        matrix: Mat,
        coarse_space: Mat | None,
        tolerance: float | None,
        prefix: str = "",
        group: int = 1,
        relax: bool = False,
    ) -> None:
        """`group` is the number of unknowns on a cell or facet. `relax` smooths by their blocks' Jacobi, not by ILU."""
        self.tolerance, self.symmetric = tolerance, is_symmetric(matrix)
        self._diagonal = diagonal(matrix)
        self.steps = 0
        """Of the last solve."""
        matrices = [matrix] if self.symmetric else [matrix, in_arena(matrix.transpose(PETSc.Mat()))]
        self._sides = [
            _Hierarchy(each, self.symmetric, coarse_space, tolerance, prefix, group, relax) for each in matrices
        ]

    def update(self, matrix: Mat) -> None:
        """Give a cycle other values in the same places. The coarse spaces, most of the set-up, stay."""
        matrix.copy(self._sides[0].matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)  # type: ignore[arg-type]
        if not self.symmetric:
            self._sides[0].matrix.transpose(self._sides[1].matrix)
        for side in self._sides:
            side.update()

    def solve(self, b: Array, transpose: bool = False) -> Array:
        side = self._sides[int(transpose and not self.symmetric)]
        x, self.steps = side.solve(b, self.tolerance)
        reason = failure(side.ksp)
        if reason is None and self.tolerance is not None:  # a bad preconditioner makes PETSc's own measure look small
            size, missed, given = scaled_norms(comm_of(side.matrix), self._diagonal, x, times(side.fine, x) - b, b)
            missed /= (given + 1e-9 * size) or 1.0  # on a fine mesh the load may be below the round-off of A x
            reason = None if missed <= max(_WRONG_FROM, 1e3 * self.tolerance) else f"a true residual of {missed:.1e}"
        if reason:
            raise SolverError(
                f"multigrid did not solve the state equation: {reason} after {self.steps} steps. "
                'Try solver.state_solver = "factorization".'
            )
        return x


class _Hierarchy:
    """The solver for one matrix."""

    def __init__(
        self,
        matrix: Mat,
        symmetric: bool,
        coarse_space: Mat | None,
        tolerance: float | None,
        prefix: str,
        group: int,
        relax: bool,
    ) -> None:
        comm, upwinds = comm_of(matrix), tolerance is not None and not symmetric
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)  # type: ignore[arg-type]
        self.matrix, self.coarse_space, self.coarse = matrix, coarse_space, matrix
        blocks = group > 1 and tolerance is not None and not user_sets(prefix + "pc_type")
        self.fine = _blocked(matrix, group) if blocks else matrix
        """The same matrix, in dense blocks if whole solves repay that. Their ILU is also the more stable."""
        self.ksp = ksp = in_arena(PETSc.KSP().create(matrix.getComm()))
        ksp.setOptionsPrefix(prefix or None)
        ksp.setOperators(self.fine)
        options: dict[str, Any] = {"ksp_type": "preonly"}
        if tolerance is not None:
            options = {"ksp_type": "cg" if symmetric else "bcgs", "ksp_max_it": _MAX_STEPS}
        if relax and blocks and symmetric:
            options |= _BLOCK_JACOBI
        if coarse_space is not None:
            self.coarse = in_arena(matrix.ptap(coarse_space))
            self.coarse.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)  # type: ignore[arg-type]
        self._fills: list[tuple[int, int]] = []
        if upwinds:
            self.coarse = upwinded(self.coarse, _UPWINDING)
            narrow = matrix.getInfo()["nz_used"] <= _NARROW * group * matrix.getSize()[0]
            self._fills = list(_FILLS[narrow:])
            options |= {f"mg_coarse_{key}": value for key, value in _ALONG_THE_FLOW.items()} | _ALONG_THE_FLOW
            options |= {"pc_mg_type": "kaskade", "mg_levels_sub_pc_factor_levels": self._fills[0][0]}
        options = (_GAMG if self.coarse is matrix else self._two_levels()) | options
        # PETSc's threshold for a zero pivot is absolute, and in SI units a whole matrix may lie below it.
        pivot = 1e-14 * smallest(comm, np.abs(diagonal(matrix)))
        for level in ("mg_levels", "mg_coarse", "mg_coarse_mg_levels", "mg_coarse_mg_coarse"):
            options[f"{level}_sub_pc_factor_zeropivot"] = pivot
        if tunes_solver(prefix):
            self._fills.clear()
        with defaults({prefix + key: value for key, value in options.items()}):
            ksp.setFromOptions()
            set_up(ksp)
            ksp.getPC().setUpOnBlocks()
            if self.coarse is not matrix and ksp.getPC().getType() == "mg":
                set_up(ksp.getPC().getMGCoarseSolve())
                ksp.getPC().getMGCoarseSolve().getPC().setUpOnBlocks()
        self._users_tolerance = user_sets(prefix + "ksp_rtol")

    def _two_levels(self) -> dict[str, Any]:
        """Put the coarse matrix below the fine one, and return the options for that."""
        pc, comm, size = self.ksp.getPC(), comm_of(self.matrix), self.matrix.getLocalSize()[0]
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self.coarse_space or from_rows(comm, diagonal_rows(comm, np.ones(size)), size))
        pc.getMGCoarseSolve().setOperators(self.coarse)
        options = {f"mg_coarse_{key}": value for key, value in _GAMG.items()} | {"mg_coarse_ksp_type": "preonly"}
        options |= {key: value for key, value in _GAMG.items() if key.startswith("mg_levels")}
        return options | {"mg_levels_pc_type": "bjacobi"}  # ILU: a cell's unknowns are too strongly coupled for SOR

    def update(self) -> None:
        """Follow a change of the matrix's values."""
        if self.coarse_space is not None:
            self.matrix.ptap(self.coarse_space, result=self.coarse)

    def solve(self, b: Array, tolerance: float | None) -> tuple[Array, int]:
        """Return the solution and the steps taken. Fill that a solve has needed stays for the next ones."""
        steps = 0
        while True:
            most = self._fills[0][1] if self._fills else None
            self.ksp.setTolerances(rtol=None if self._users_tolerance else tolerance, max_it=most)
            x, steps = run(self.ksp, self.matrix, b), steps + self.ksp.getIterationNumber()
            if len(self._fills) < 2 or not failure(self.ksp):
                return x, steps
            del self._fills[0]
            self.ksp.getPC().getMGSmoother(1).getPC().getBJacobiSubKSP()[0].getPC().setFactorLevels(self._fills[0][0])


def _blocked(matrix: Mat, group: int) -> Mat:
    matrix.setBlockSize(group)
    return in_arena(matrix.convert("baij", PETSc.Mat()))


def upwinded(matrix: Mat, share: float) -> Mat:
    """Return the matrix with diffusion added between each pair of unknowns where convection outweighs it.

    The row sums stay. With a `share` of 1, convection makes no entry off the diagonal positive.
    """
    comm, rows = comm_of(matrix), to_rows(matrix)
    with scratch():
        mirrored = to_rows(in_arena(matrix.transpose(PETSc.Mat())))
    added = (share * abs(rows - mirrored) + (rows + mirrored).minimum(0)).maximum(0) / 2
    return from_rows(comm, rows - added + diagonal_rows(comm, added.sum(axis=1)), rows.shape[0])
