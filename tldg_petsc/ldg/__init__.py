"""The local discontinuous Galerkin (LDG) discretisation in space."""
