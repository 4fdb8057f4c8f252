"""Meshes of triangles or tetrahedra, in NumPy alone: reading, refining, and finding points in them."""
