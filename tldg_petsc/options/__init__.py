"""This package reads options, however they were written, and resolves them into `Settings`. It needs no MPI or PETSc.

The work has three stages. `reader` gathers the options from all their sources as entries, which are not yet
interpreted. `values` converts an entry to the type that `table` declares for it. `resolve` then builds the settings,
with the help of one module for each group of options. For a restart, `continuation` starts from the stored options.
"""
