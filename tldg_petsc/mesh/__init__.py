"""This package holds the reference cells, and reads, maps and refines meshes of triangles or tetrahedra.

Nothing in it needs MPI.
"""
