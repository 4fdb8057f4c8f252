"""A result's cells as VTK's Lagrange cells. They have no points in common, so the polynomials carry over exactly."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

from ..mesh import bernstein
from ..mesh.mesh import Mesh
from ..model.functions import Array

# This many points are converted at a time, whose coordinates take 12 MB.
_AT_A_TIME = 2**19
# VTK lists a cell's corners, and then the points inside its edges, its faces and itself. Each word here is one such
# part, with a character for each axis: 0 and 1 are the ends, and - is all that lies between.
_PARTS = {
    1: "0 1 -",
    2: "00 10 11 01 -0 1- -1 0- --",
    3: "000 100 110 010 001 101 111 011 -00 1-0 -10 0-0 -01 1-1 -11 0-1 00- 10- 11- 01- 0-- 1-- -0- -1- --0 --1 ---",
}
# These are the edges and the faces of a tetrahedron, in VTK's order. A triangle has the first three edges.
_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
_FACES = [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)]

# A slab is a slice of the first axis, the number of its first cell, and that of the cell after its last.
Slab = tuple[slice, int, int]


class BoxOfCells:
    """The cells of a box. `nodes` holds VTK's points of one cell, as fractions of its sides."""

    def __init__(self, edges: tuple[Array, ...], degree: int) -> None:
        self.edges = edges
        self.shape = [len(own) - 1 for own in edges]
        order = max(1, degree)
        self.type = 66 + 2 * len(edges)  # This is VTK's code for a Lagrange curve, quadrilateral or hexahedron.
        self.count = math.prod(self.shape)
        ranges = {"0": [0], "1": [order], "-": range(1, order)}
        parts = (itertools.product(*(ranges[c] for c in part[::-1])) for part in _PARTS[len(edges)].split())
        self.nodes = np.array([node[::-1] for part in parts for node in part]) / order
        self._values: Array = np.ones((len(self.nodes), 1))
        for fractions in self.nodes.T:
            products = self._values[:, :, None] * legendre.legvander(2 * fractions - 1, degree)[:, None]
            self._values = products.reshape(len(self.nodes), -1)
        self.regions: dict[str, Array] = {}

    def slabs(self) -> Iterator[Slab]:
        """Yield the cells in slabs that are small enough to convert at once."""
        plane = self.count // self.shape[0]
        thickness = max(1, _AT_A_TIME // (plane * len(self.nodes)))
        for first in range(0, self.shape[0], thickness):
            stop = min(first + thickness, self.shape[0])
            yield slice(first, stop), first * plane, stop * plane

    def positions(self, first: int, stop: int) -> Array:
        """Return the coordinates of these cells' points, as [cell, point, axis]."""
        cells = zip(self.edges, np.unravel_index(np.arange(first, stop), self.shape), self.nodes.T)
        return np.stack(
            [edges[i, None] * (1 - fractions) + edges[i + 1, None] * fractions for edges, i, fractions in cells], -1
        )

    def values(self, coefficients: Array, first: int, stop: int) -> Array:
        """Return the values at those points, given the cells' stored coefficients."""
        return np.asarray(coefficients.reshape(stop - first, -1) @ self._values.T)


class MeshOfCells:
    """The cells of a mesh. Its `nodes` are barycentric, and its `regions` are fields with a value for each cell."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        d = mesh.dimension
        order = max(degree, 1 if mesh.bulges is None else 2)
        self.mesh = mesh
        self.type = 65 + 2 * d  # This is VTK's code for a Lagrange triangle or tetrahedron.
        self.count = len(mesh.cells)
        self.nodes = np.array(_lattice(d, order)) / order
        # VTK wants a positive volume. The other cells have two vertices change places.
        self._both = np.array([self.nodes, self.nodes[:, [1, 0, *range(2, d + 1)]]])
        self._is_turned = (mesh.shapes().signed_volumes(np.full((1, d + 1), 1 / (d + 1)))[:, 0] < 0).astype(int)
        self._values = bernstein.values(self._both, degree)
        inside = {group: np.isin(mesh.zones, group.members) for group in mesh.regions}
        self.regions = {f"region_{group.key}": cells.astype(np.uint8) for group, cells in inside.items()}
        self.regions["region"] = np.zeros(self.count, np.int32)
        # Where regions overlap, the smallest wins.
        for group in sorted(inside, key=lambda group: -inside[group].sum()):
            self.regions["region"][inside[group]] = group.number

    def slabs(self) -> Iterator[Slab]:
        stride = _AT_A_TIME // len(self.nodes)
        for first in range(0, self.count, stride):
            yield slice(first, first + stride), first, min(first + stride, self.count)

    def positions(self, first: int, stop: int) -> Array:
        return self.mesh.shapes(slice(first, stop)).place(self._both[self._is_turned[first:stop]])

    def values(self, coefficients: Array, first: int, stop: int) -> Array:
        plain, turned = (coefficients @ values.T for values in self._values)
        return np.where(self._is_turned[first:stop, None], turned, plain)


def _lattice(dimension: int, order: int) -> list[Array]:
    """Return a simplex's points in VTK's order, as barycentric coordinates times the order."""
    if order <= 0:
        return [np.zeros(dimension + 1, int)] if order == 0 else []
    units = np.eye(dimension + 1, dtype=int)
    points = list(order * units)
    points += [(order - i) * units[a] + i * units[b] for a, b in _EDGES[: 3 * dimension - 3] for i in range(1, order)]
    if dimension == 3:
        points += [(1 + point) @ units[list(face)] for face in _FACES for point in _lattice(2, order - 3)]
    return points + [1 + point for point in _lattice(dimension, order - dimension - 1)]
