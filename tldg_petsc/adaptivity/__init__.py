"""This package chooses cells that meet -tldg_space_tol, by solving, estimating, marking and refining in turn."""
