"""The coordinates of a domain, and the cells of a box."""

from dataclasses import dataclass

import numpy as np

from .boundaries import Boundary
from .functions import Array, Field, Function

CURVATURES = {"cartesian": 0, "cylindrical": 1, "spherical": 2}


@dataclass(frozen=True)
class Coordinate:
    """Its range, and the transport along it."""

    name: str
    start: float
    end: float
    kappa: Field
    velocity: Field


@dataclass(frozen=True)
class Axis(Coordinate):
    """A coordinate of a box."""

    cells: int
    grading: Function | None
    listed_edges: Array | None
    boundaries: tuple[Boundary, Boundary]
    curvature: int = 0  # 1 for the radius of a cylinder, and 2 for that of a sphere

    @property
    def periodic(self) -> bool:
        return self.boundaries[0].kind == "periodic"

    @property
    def uniform(self) -> bool:
        return self.grading is None and self.listed_edges is None

    @property
    def rounding(self) -> float:
        """A distance that rounding in a position cannot reach."""
        return float(8 * np.spacing(max(abs(self.start), abs(self.end))))

    def edges(self, numbers: Array) -> Array:
        """The positions of the given faces, computed on demand so that no rank holds a whole axis."""
        if self.listed_edges is not None:
            return np.asarray(self.listed_edges[numbers])
        s = numbers / self.cells
        if self.grading is not None:
            s = np.where((s == 0) | (s == 1), s, self.grading(s=s))
        return np.where(numbers == self.cells, self.end, self.start + (self.end - self.start) * s)

    def widths(self, cells: Array) -> Array:
        if self.uniform:
            return np.full(cells.shape, (self.end - self.start) / self.cells)
        return self.edges(cells + 1) - self.edges(cells)

    def areas(self, x: Array) -> Array:
        """Of the surfaces across the axis, for a unit extent along the others."""
        return surface_areas(x, self.curvature)

    def points(self, cells: Array, reference: Array) -> Array:
        """Points of [-1, 1] mapped into each cell in turn, as one flat array."""
        low = self.edges(cells)[:, None]
        high = self.edges(cells + 1)[:, None]
        return (low * (1 - reference) / 2 + high * (1 + reference) / 2).ravel()


def surface_areas(x: Array, curvature: int) -> Array:
    return np.asarray(2 * np.pi * curvature * x**curvature) if curvature else np.ones(np.shape(x))


def cell_volumes(low: Array, high: Array, curvature: int) -> Array:
    """By Simpson's rule, which is exact here, and does not cancel in a thin shell."""
    first, middle, last = (surface_areas(x, curvature) for x in (low, (low + high) / 2, high))
    return np.asarray((high - low) * (first + 4 * middle + last) / 6)
