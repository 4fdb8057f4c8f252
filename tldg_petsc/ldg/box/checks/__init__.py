"""The checks that are made of a box and its coefficients before a run."""
