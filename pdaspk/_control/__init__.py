"""Every decision, as scalar logic: no arrays, MPI or PETSc. Rank 0 runs it."""
