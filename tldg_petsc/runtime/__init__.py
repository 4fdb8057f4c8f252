"""Starting MPI and PETSc, failing together, and free memory."""
