"""This module evaluates a stored field at points in a box.

In each cell of a 2D box, the field is the sum over i and j of c_ij P_i(xi) P_j(eta), where P_i is Legendre's polynomial
and the reference coordinates xi and eta run from -1 to 1. Other dimensions have one factor for each axis.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre

from ..errors import InputError
from ..model.functions import AXES, Array

# Points are grouped by tiles of cells that hold about this many coefficients, and one tile is read at a time. Larger
# tiles would read much that scattered points do not need, and smaller ones would take many reads.
_NUMBERS_PER_TILE = 2**16


class BoxCells:
    """The cells of a result on a box, which are given by their edges along each axis."""

    def __init__(self, edges: Sequence[Array], degree: int, local_cells: Sequence[Array] | None = None) -> None:
        """For a result in RAM, `local_cells` has the consecutive numbers of this rank's cells along each axis."""
        self.edges = edges
        self.degree = degree
        self.shape = tuple(len(x) - 1 for x in edges)
        self.bounds = np.array([x[[0, -1]] for x in edges])  # [axis, lower or upper]
        # These two columns have the first cell that this rank holds along each axis, and how many it holds.
        self.local_start = np.array([cells[0] for cells in local_cells] if local_cells else [0] * len(edges))[:, None]
        self.local_shape = np.array(list(map(len, local_cells)) if local_cells else self.shape)[:, None]

    def none_held(self) -> "BoxCells":
        """Return these cells as a rank sees them that holds none."""
        cells = BoxCells(self.edges, self.degree)
        cells.local_shape[:] = 0
        return cells

    def evaluate(self, points: Array, read: Callable[[tuple[slice, ...]], Array], derivative: int | None) -> Array:
        """Return a field at the points, or its derivative along the axis numbered `derivative`.

        Given a slice along each axis, `read` returns the coefficients of those cells. The value is zero at a point in
        another rank's cell.
        """
        cells = np.empty(points.T.shape, dtype=int)  # [axis, point]
        factors = []  # For each axis, this has the Legendre polynomials or their derivatives, as [point, degree].
        for a, (edges, x) in enumerate(zip(self.edges, points.T)):
            cells[a], reference = locate(edges, x, AXES[a])
            factors.append(legendre.legvander(reference, self.degree))
            if a == derivative:
                slopes = legendre.legval(reference, legendre.legder(np.eye(self.degree + 1))).T
                factors[a] = slopes * 2 / np.diff(edges)[cells[a], None]
        cells -= self.local_start
        values = np.zeros(len(points))
        local_points = np.flatnonzero(np.all((cells >= 0) & (cells < self.local_shape), axis=0))
        # A tile has `side` cells along each axis. Of each tile, only the bounding box of its points is read.
        side = max(1, round(_NUMBERS_PER_TILE ** (1 / len(self.edges))) // (self.degree + 1))
        tiles = np.ravel_multi_index(tuple(cells[:, local_points] // side), tuple(self.local_shape[:, 0] // side + 1))
        for group in grouped(local_points, tiles):
            low = cells[:, group].min(axis=1)
            high = cells[:, group].max(axis=1) + 1
            # The coefficients are [point, degree in x, degree in y, ...], and each factor sums out one of the degrees.
            coefficients = read(tuple(map(slice, low, high)))[tuple(cells[:, group] - low[:, None])]
            for factor in factors:
                coefficients = np.einsum("pi...,pi->p...", coefficients, factor[group])
            values[group] = coefficients
        return values


def grouped(items: Array, keys: Array) -> list[Array]:
    """Split the items into groups that have the same key."""
    if not items.size:
        return []
    order = np.argsort(keys, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(keys[order])) + 1)


def locate(edges: Array, x: Array, name: str) -> tuple[Array, Array]:
    """Return the cell of each coordinate along the named axis, and its reference coordinate there, in [-1, 1].

    A coordinate that lies on a face, to within rounding error, belongs to the lower cell.
    """
    rounding = 4 * np.spacing(np.abs(edges[[0, -1]]).max())
    outside = ~((x >= edges[0] - rounding) & (x <= edges[-1] + rounding))
    if outside.any():
        raise InputError(f"{name} = {x[outside][0]:g} is outside the domain. Stay in [{edges[0]:g}, {edges[-1]:g}].")
    widths = np.diff(edges)
    # Each inner face is moved up by the rounding error, but by no more than a negligible part of the cell above it.
    cells = np.searchsorted(edges[1:-1] + np.minimum(rounding, 1e-6 * widths[1:]), x)
    return cells, 2 * (x - edges[cells]) / widths[cells] - 1
