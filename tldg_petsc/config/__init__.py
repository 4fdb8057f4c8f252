"""From options, however they were written, to a checked `Settings`. No MPI, no PETSc."""
