"""Reference cells, and meshes of triangles or tetrahedra: their geometry, refinement and readers. This needs no MPI."""
