"""Fitting parameters to measurements: of a uniform reach by its transform, and of any problem through the solver."""
