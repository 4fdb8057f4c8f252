"""Triangles and tetrahedra as a `Space`."""
