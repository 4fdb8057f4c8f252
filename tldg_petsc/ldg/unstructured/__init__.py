"""The LDG discretisation on triangles and tetrahedra."""
