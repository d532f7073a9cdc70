"""Solving with the state matrix: local blocks are eliminated cell by cell, and the rest goes to a global solver."""

from dcp.linalg.condensed import Condensed, Solver
from dcp.linalg.factorization import Factorization
from dcp.linalg.multigrid import Multigrid
from dcp.linalg.state_matrix import StateMatrix
from dcp.parallel import Array


class _Copy:
    """The solver of the identity."""

    name = "none"

    def solve(self, b: Array, transpose: bool = False) -> Array:
        return b.copy()


class StateSolver:
    """Solves with A or Aᵀ, by a factorisation or by multigrid. Without a tolerance, multigrid applies one cycle."""

    def __init__(
        self,
        A: StateMatrix,
        multigrid: bool,
        tolerance: float | None,
        many_solves: bool = False,
        on_all_ranks: bool = False,
    ) -> None:
        """The last two arguments are those of `Factorization`."""
        self.condensed = Condensed(A)
        matrix = self.condensed.matrix
        self.inner: Solver
        if A.is_identity:
            self.inner = _Copy()
        elif multigrid:
            self.inner = Multigrid(matrix, A.coarse_space(), tolerance, group=A.group, relax=A.defeats_ilu)
        else:
            self.inner = Factorization(
                matrix, A.dimension, group=A.group, many_solves=many_solves, on_all_ranks=on_all_ranks
            )
        self.name = self.inner.name
        self.nonzeros = 0 if A.is_identity else int(matrix.getInfo()["nz_used"])

    def solve(self, b: Array, transpose: bool = False) -> Array:
        return self.condensed.solve(self.inner, b, transpose)
