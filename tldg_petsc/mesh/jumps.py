"""The error on a mesh, estimated from the jumps between cells. It serves stored results too."""

import numpy as np

from ..model.functions import Array
from . import bernstein
from .mesh import Neighbours
from .shapes import Shapes

# The squared error over a cell's volume times the mean squared jumps on its faces; and the same at degree 0.
# Fitted to smooth solutions on Gmsh's meshes.
_SHARE = 0.2
_SHARE_AT_0 = 0.1
_AT_A_TIME = 2**15  # cells


def squared_jumps(shapes: Shapes, neighbours: Neighbours, cells: Array, coefficients: Array, degree: int) -> float:
    """On some `cells`, whose neighbours' Bernstein coefficients are known too."""
    d = shapes.dimension
    square = 0.0
    on_faces = np.array([np.flatnonzero(powers == 0) for powers in bernstein.powers(d, degree).T])
    for own in np.array_split(cells, 1 + len(cells) // _AT_A_TIME):
        others = neighbours.cells[own]
        their_faces = neighbours.faces[own]
        jumps = coefficients[own][:, on_faces] - coefficients[others[..., None], on_faces[their_faces]]
        means = np.sum(jumps @ bernstein.mass(d - 1, degree) * jumps, axis=-1) * (others >= 0)
        volumes = shapes[own].metric(np.full((1, d + 1), 1 / (d + 1)))[1][:, 0]
        square += float(volumes @ (means.sum(axis=1) * (d + 1) / (others >= 0).sum(axis=1).clip(min=1)))
    return square * (_SHARE if degree else _SHARE_AT_0)
