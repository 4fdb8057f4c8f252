"""An a posteriori estimate of the L2 error on a mesh, from the jumps of the solution between cells.

The squared error in a cell is taken to be C times its volume times the sum, over its faces, of the mean squared jump.
"""

import numpy as np

from ..model.functions import Array
from . import bernstein
from .mesh import Neighbours
from .shapes import Shapes

# These are the constant C for degrees above 0, and for degree 0. They were fitted to smooth solutions on Gmsh's meshes.
_ERROR_CONSTANT = 0.2
_ERROR_CONSTANT_AT_DEGREE_0 = 0.1

_CELLS_AT_A_TIME = 2**15  # Cells are taken in batches of at most this many, which bounds the RAM for their jumps.


def squared_jumps(shapes: Shapes, neighbours: Neighbours, cells: Array, coefficients: Array, degree: int) -> Array:
    """Return the estimate of the squared L2 error in each of the given `cells`.

    The Bernstein `coefficients` are given as [cell, polynomial], and must include those of the cells' neighbours.
    """
    d = shapes.dimension
    squares = []
    # The trace on face f has the coefficients of those polynomials in which l_f has the power 0.
    on_faces = np.array([np.flatnonzero(powers == 0) for powers in bernstein.powers(d, degree).T])
    centroid = np.full((1, d + 1), 1 / (d + 1))
    for batch in np.array_split(cells, 1 + len(cells) // _CELLS_AT_A_TIME):
        others = neighbours.cells[batch]
        their_faces = neighbours.faces[batch]
        is_interior = others >= 0
        jumps = coefficients[batch][:, on_faces] - coefficients[others[..., None], on_faces[their_faces]]
        mean_squares = np.sum(jumps @ bernstein.mass(d - 1, degree) * jumps, axis=-1) * is_interior
        # A face on the boundary has no jump, so it is given the average of the cell's other faces.
        sums = mean_squares.sum(axis=1) * (d + 1) / is_interior.sum(axis=1).clip(min=1)
        volumes = shapes[batch].metric(centroid)[1][:, 0]
        squares.append(volumes * sums)
    return np.concatenate(squares) * (_ERROR_CONSTANT if degree else _ERROR_CONSTANT_AT_DEGREE_0)
