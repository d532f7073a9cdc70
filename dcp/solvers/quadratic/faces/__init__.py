"""Face solvers: each minimises a quadratic cost while given constraints stay active."""
