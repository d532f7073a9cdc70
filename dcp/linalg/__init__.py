"""Linear algebra on PETSc: matrices, Krylov methods, factorisations, multigrid, and solves with the state matrix."""
