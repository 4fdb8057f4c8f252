"""Point location: finding the cells of a mesh that contain given points."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.functions import Array
from .shapes import Shapes

# A point counts as inside a cell if no barycentric coordinate is further below zero than this, which absorbs rounding.
_STRAIGHT_TOLERANCE = 1e-9

# This takes its place on a curved mesh. A quadratic side only approximates the true boundary, so a point on the true
# boundary may lie slightly outside every cell. A larger value would accept more points that are really outside.
_CURVED_TOLERANCE = 2e-3

# Points are located in batches of this many, which bounds the RAM that their candidate cells take.
_POINTS_AT_A_TIME = 2**14

# A bin's key is the dot product of its integer coordinates with these large, unrelated numbers. If two bins happen to
# share a key, that only adds candidates.
_HASH_MULTIPLIERS = np.array([1, 2654435761, 805459861**2])

# Rounding may have moved a point by this many units in the last place. It is a generous allowance, not a bound.
_POINT_ULPS = 64
_BOX_ULPS = 8  # A cell's bounding box is widened by this many, so that its margin is not lost in rounding.


class Found(NamedTuple):
    """The pairs of a point and a cell that contains it, sorted by point and then by cell.

    A point on a face or at a vertex has a row for each cell that meets there.
    """

    points: Array  # These are indices into the points that were sought.
    cells: Array
    places: Array  # These are the point's barycentric coordinates in the cell.


class _HashGrid(NamedTuple):
    """A uniform grid of bins, stored as a row for each pair of a bin and a cell whose bounding box meets it."""

    bin_width: float
    keys: Array  # These are the bins' keys, in increasing order.
    cells: Array


class Finder:
    """A search for the cells that contain given points, by hierarchical spatial hashing.

    The cells are divided into classes by size, and each class has a grid of bins about as wide as its cells. So a cell
    meets few bins and a bin holds few cells, even if the mesh is strongly graded.
    """

    def __init__(self, shapes: Shapes) -> None:
        self.shapes = shapes
        self.tolerance = _STRAIGHT_TOLERANCE if shapes.bulges is None else _CURVED_TOLERANCE
        low, high = shapes.bounds()
        margins = 2 * self.tolerance * (high - low).max(axis=1, keepdims=True) + _BOX_ULPS * np.spacing(np.abs(high))
        self.low = low - margins
        self.high = high + margins
        self.origin = self.low.min(axis=0)
        # The width of a cell's bins is the power of 4 that lies between half and twice the width of its box.
        bin_widths = 4.0 ** np.ceil(np.log2((self.high - self.low).max(axis=1)) / 2 - 0.5)
        self._grids = [self._grid(width, np.flatnonzero(bin_widths == width)) for width in np.unique(bin_widths)]

    def _bins(self, x: Array, bin_width: float) -> Array:
        """Return the integer coordinates of the bin that holds each point. Those of remote points are clipped."""
        return np.floor((x - self.origin) / bin_width).clip(-1, 2**52).astype(np.int64)

    def _grid(self, bin_width: float, cells: Array) -> _HashGrid:
        first = self._bins(self.low[cells], bin_width)
        last = self._bins(self.high[cells], bin_width)
        keys = []
        members = []
        # A box is at most two bins wide, so it meets at most three along each axis.
        for offset in itertools.product(range(3), repeat=first.shape[1]):
            reached = (first + offset <= last).all(axis=1)
            keys.append((first[reached] + offset) @ _HASH_MULTIPLIERS[: len(offset)])
            members.append(cells[reached])
        order = np.argsort(np.concatenate(keys))
        return _HashGrid(bin_width, np.concatenate(keys)[order], np.concatenate(members)[order])

    def _candidates(self, x: Array) -> Iterator[tuple[Array, Array]]:
        """Yield, for each grid, the indices of the points and cells such that the point is in the cell's box."""
        for grid in self._grids:
            keys = self._bins(x, grid.bin_width) @ _HASH_MULTIPLIERS[: x.shape[1]]
            first = np.searchsorted(grid.keys, keys)
            stop = np.searchsorted(grid.keys, keys, "right")
            points = np.repeat(np.arange(len(x)), stop - first)
            # These rows are the ranges first:stop of all the points, one after another.
            rows = np.arange(len(points)) + (stop - np.cumsum(stop - first))[points]
            cells = grid.cells[rows]
            for a in range(x.shape[1]):
                within = (self.low[cells, a] <= x[points, a]) & (x[points, a] <= self.high[cells, a])
                points = points[within]
                cells = cells[within]
            yield points, cells

    def __call__(self, x: Array) -> Found:
        """Return the cells that contain the points x, given as [point, axis]. A point outside the mesh gets no row."""
        x = np.nan_to_num(x, nan=np.inf, posinf=1e300, neginf=-1e300)
        starts = range(0, max(1, len(x)), _POINTS_AT_A_TIME)
        batches = [self._find(x[first : first + _POINTS_AT_A_TIME], first) for first in starts]
        return Found(*map(np.concatenate, zip(*batches)))

    def _find(self, x: Array, first: int) -> Found:
        """Locate one batch of points, whose indices start at `first`."""
        points, cells = map(np.concatenate, zip(*self._candidates(x)))
        if not len(points):
            return Found(points, cells, np.zeros((0, x.shape[1] + 1)))
        places = self.shapes[cells].invert(x[points, None])[:, 0]
        # Far from the origin, the coordinates of a point on a face are too coarse to put it exactly on that face.
        point_errors = _POINT_ULPS * np.spacing(np.abs(x[points]).max(axis=1))
        rounding = point_errors / (self.high - self.low)[cells].min(axis=1)
        # A point's depth in a cell is its least barycentric coordinate, which is negative outside.
        depths = np.nan_to_num(places.min(axis=1), nan=-1) + rounding
        deepest = np.full(len(x), -np.inf)
        np.maximum.at(deepest, points, depths)
        # A cell that only nearly contains a point is kept only if no other cell does better.
        is_best = depths >= np.minimum(deepest[points], 0) - _STRAIGHT_TOLERANCE
        kept = np.flatnonzero((depths >= -self.tolerance) & is_best)
        kept = kept[np.lexsort((cells[kept], points[kept]))]
        return Found(first + points[kept], cells[kept], places[kept])
