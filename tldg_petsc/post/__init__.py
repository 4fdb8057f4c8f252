"""Draws results, and exports them to other formats. Nothing here needs MPI or PETSc."""
