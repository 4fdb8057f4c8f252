"""The discretisation in space: basis, grid, projection and the LDG operator."""
