"""The linear and nonlinear solvers, on PETSc's KSP and SNES. `interface.py` says what they offer."""
