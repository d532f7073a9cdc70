"""Forms into PETSc matrices: spaces, controls, reconstruction, errors and estimates."""
