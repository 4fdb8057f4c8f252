"""Reading, drawing and converting results. No MPI, no PETSc."""
