"""The maps from barycentric coordinates l onto cells: x = sum(l_i vertex_i) + sum(4 l_i l_j bulge_ij).

A bulge is how far the middle of an edge lies from that of its chord. Face f is the one opposite vertex f.
Barycentric points are [point, l] if all cells share them, and otherwise [cell, point, l].
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..model.functions import Array

_NEWTON = 8  # iterations


def edges_of(dimension: int) -> Array:
    """Pairs of vertices."""
    return np.array(list(itertools.combinations(range(dimension + 1), 2)))


def on_face(points: Array, face: int) -> Array:
    """From a face's own barycentric coordinates to its cell's."""
    return np.insert(points, face, 0.0, axis=-1)


@dataclass(frozen=True)
class Shapes:
    vertices: Array  # [cell, vertex, axis]
    bulges: Array | None  # [cell, edge, axis]; None if all edges are straight

    @property
    def dimension(self) -> int:
        return int(self.vertices.shape[-1])

    def __len__(self) -> int:
        return len(self.vertices)

    def __getitem__(self, cells: Array | slice) -> "Shapes":
        return Shapes(self.vertices[cells], None if self.bulges is None else self.bulges[cells])

    def place(self, points: Array) -> Array:
        """As [cell, point, axis]."""
        x = points @ self.vertices
        if self.bulges is not None:
            first, second = edges_of(self.dimension).T
            x += 4 * (points[..., first] * points[..., second]) @ self.bulges
        return np.asarray(x)

    def tangents(self, points: Array) -> Array:
        """dx/dl along the edges from vertex 0, as [cell, point, edge, axis]. For straight cells, one point serves."""
        tangents = (self.vertices[:, 1:] - self.vertices[:, :1])[:, None]
        if self.bulges is None:
            return np.asarray(tangents)
        d = self.dimension
        first, second = edges_of(self.dimension).T
        moves = np.eye(d + 1)[1:] - np.eye(d + 1)[0]
        rates = 4 * (moves[:, first] * points[..., None, second] + moves[:, second] * points[..., None, first])
        bent = rates.reshape(*rates.shape[:-3], -1, len(first)) @ self.bulges
        return np.asarray(tangents + bent.reshape(len(self), points.shape[-2], d, d))

    def signed_volumes(self, points: Array) -> Array:
        """Those that the cells would have if they were everywhere as at these points."""
        return _cofactors(self.tangents(points))[1] / math.factorial(self.dimension)

    def metric(self, points: Array) -> tuple[Array, Array]:
        """The gradients of l_1, l_2 (and l_3) as [cell, point, l, axis], and the volumes at the points."""
        cofactors, determinants = _cofactors(self.tangents(points))
        return cofactors / determinants[..., None, None], np.abs(determinants) / math.factorial(self.dimension)

    def normals(self, points: Array, faces: Array) -> Array:
        """Outward, and as long as the face would be large, at points on one face of each cell."""
        gradients, volumes = self.metric(points)
        gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
        return np.asarray(-self.dimension * volumes[..., None] * gradients[np.arange(len(self)), :, faces])

    def invert(self, x: Array) -> Array:
        """The barycentric coordinates of [cell, point, axis]. They are NaN where Newton's method fails."""
        straight = Shapes(self.vertices - self.vertices[:, :1], None)
        shapes = Shapes(straight.vertices, self.bulges)  # which keeps more digits
        x = x - self.vertices[:, :1]
        points = np.zeros((*x.shape[:-1], self.dimension + 1))
        points[..., 0] = 1
        with np.errstate(all="ignore"):
            for own in [straight] + [shapes] * (0 if self.bulges is None else _NEWTON):
                change = np.einsum("cpla,cpa->cpl", _spread(own.metric(points)[0], x), x - own.place(points))
                points[..., 1:] += change
                points[..., 0] -= change.sum(axis=-1)
                if own is shapes and not (np.abs(change) > 1e-13).any():
                    break
            if self.bulges is not None:
                points[~(np.abs(change).max(axis=-1) < 1e-8)] = np.nan
        return points

    def bounds(self) -> tuple[Array, Array]:
        """The corners of boxes that hold the cells."""
        hull = self.vertices
        if self.bulges is not None:
            hull = np.concatenate([hull, hull[:, edges_of(self.dimension)].mean(axis=2) + 2 * self.bulges], axis=1)
        return hull.min(axis=1), hull.max(axis=1)


def _spread(gradients: Array, x: Array) -> Array:
    return np.broadcast_to(gradients, (*x.shape[:2], *gradients.shape[2:]))


def _cofactors(rows: Array) -> tuple[Array, Array]:
    """Of 2 x 2 or 3 x 3 matrices, and their determinants. LAPACK is slow on so many so small."""
    if rows.shape[-1] == 2:
        cofactors = rows[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        cofactors = np.cross(np.roll(rows, -1, axis=-2), np.roll(rows, -2, axis=-2))
    return cofactors, np.sum(cofactors[..., 0, :] * rows[..., 0, :], axis=-1)
