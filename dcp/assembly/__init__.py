"""Forms into numbers, vectors and matrices: measures, the assembler, and the cache of compiled forms."""
