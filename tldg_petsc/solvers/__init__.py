"""Solving (A + shift) x = b. `interface.py` says what a solver and a preconditioner offer."""
