"""The services of a parallel run: starting MPI and PETSc, collective errors, partitions, signals and free RAM."""
