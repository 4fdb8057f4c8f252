"""Reading options, however they were written, and resolving them into `Settings`. This needs no MPI or PETSc."""
