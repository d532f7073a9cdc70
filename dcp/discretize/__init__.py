"""Function spaces, the linear maps between them, and the system of matrices that the solvers take."""
