"""Finding the cells that hold given points."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.functions import Array
from .shapes import Shapes

_INSIDE = 1e-9  # by which a barycentric coordinate may be negative
_NEAR_A_CURVE = 2e-3  # the same, since a curved side only approximates the true one
_AT_A_TIME = 2**14  # points
_HASH = np.array([1, 2654435761, 805459861**2])


class Found(NamedTuple):
    """A row for each pair of a point and a cell that holds it, in the order of both."""

    points: Array
    cells: Array
    places: Array  # barycentric


class Finder:
    """Cells are sorted into classes by size. Each class has a grid of bins, and a cell meets few of those."""

    def __init__(self, shapes: Shapes) -> None:
        self.shapes = shapes
        self.slack = _INSIDE if shapes.bulges is None else _NEAR_A_CURVE
        low, high = shapes.bounds()
        margins = 2 * self.slack * (high - low).max(axis=1, keepdims=True) + 8 * np.spacing(np.abs(high))
        self.low = low - margins
        self.high = high + margins
        self.origin = self.low.min(axis=0)
        sizes = 4.0 ** np.ceil(np.log2((self.high - self.low).max(axis=1)) / 2 - 0.5)  # at least half of each cell
        self._grids = [self._grid(size, np.flatnonzero(sizes == size)) for size in np.unique(sizes)]

    def _bins(self, x: Array, size: float) -> Array:
        return np.floor((x - self.origin) / size).clip(-1, 2**52).astype(np.int64)

    def _grid(self, size: float, cells: Array) -> tuple[float, Array, Array]:
        first = self._bins(self.low[cells], size)
        last = self._bins(self.high[cells], size)
        keys = []
        held = []
        for offset in itertools.product(range(3), repeat=first.shape[1]):
            reached = (first + offset <= last).all(axis=1)
            keys.append((first[reached] + offset) @ _HASH[: len(offset)])
            held.append(cells[reached])
        order = np.argsort(np.concatenate(keys))
        return size, np.concatenate(keys)[order], np.concatenate(held)[order]

    def _candidates(self, x: Array) -> Iterator[tuple[Array, Array]]:
        for size, keys, held in self._grids:
            own = self._bins(x, size) @ _HASH[: x.shape[1]]
            first = np.searchsorted(keys, own)
            stop = np.searchsorted(keys, own, "right")
            points = np.repeat(np.arange(len(x)), stop - first)
            cells = held[np.arange(len(points)) + (stop - np.cumsum(stop - first))[points]]
            for a in range(x.shape[1]):
                within = (self.low[cells, a] <= x[points, a]) & (x[points, a] <= self.high[cells, a])
                points = points[within]
                cells = cells[within]
            yield points, cells

    def __call__(self, x: Array) -> Found:
        """Points outside are left out."""
        x = np.nan_to_num(x, nan=np.inf, posinf=1e300, neginf=-1e300)
        parts = [self._find(x[first : first + _AT_A_TIME], first) for first in range(0, max(1, len(x)), _AT_A_TIME)]
        return Found(*map(np.concatenate, zip(*parts)))

    def _find(self, x: Array, first: int) -> Found:
        points, cells = map(np.concatenate, zip(*self._candidates(x)))
        if not len(points):
            return Found(points, cells, np.zeros((0, x.shape[1] + 1)))
        places = self.shapes[cells].invert(x[points, None])[:, 0]
        # Far from the origin, a point on a face is only known to be near it.
        rounding = 64 * np.spacing(np.abs(x[points]).max(axis=1)) / (self.high - self.low)[cells].min(axis=1)
        depths = np.nan_to_num(places.min(axis=1), nan=-1) + rounding
        best = np.full(len(x), -np.inf)
        np.maximum.at(best, points, depths)
        kept = np.flatnonzero((depths >= -self.slack) & (depths >= np.minimum(best[points], 0) - _INSIDE))
        kept = kept[np.lexsort((cells[kept], points[kept]))]
        return Found(first + points[kept], cells[kept], places[kept])
