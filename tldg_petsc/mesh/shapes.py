"""The maps from barycentric coordinates l onto the cells of a mesh, which are affine or quadratic:

    x = sum(l_i vertex_i) + sum(4 l_i l_j bulge_ij),

where the second sum is over the edges. An edge's bulge is the vector from the midpoint of its chord to its own
midpoint. Face f is the one opposite vertex f.

Barycentric points are given as [point, l] if all cells share them, and otherwise as [cell, point, l].
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..model.functions import Array

# Newton's method inverts a curved cell's map. It starts from the straight cell's answer, which is close, so a point in
# the cell needs only a few iterations. The limit ends the work on points far outside, where it may never converge.
_MAX_NEWTON_ITERATIONS = 8
_NEWTON_TOLERANCE = 1e-13  # The iteration stops once no barycentric coordinate changes by more, which is near rounding.
_NEWTON_FAILURE = 1e-8  # A point has not converged if its last change is this large, which is far above rounding.


def edges_of(dimension: int) -> Array:
    """Return the two vertices of each edge of a simplex, in lexicographic order."""
    return np.array(list(itertools.combinations(range(dimension + 1), 2)))


def on_face(points: Array, face: int) -> Array:
    """Convert points from a face's own barycentric coordinates to those of its cell."""
    return np.insert(points, face, 0.0, axis=-1)


@dataclass(frozen=True)
class Shapes:
    """The geometry of some cells: the map onto each of them, its derivatives and its inverse."""

    vertices: Array  # These are indexed by [cell, vertex, axis].
    bulges: Array | None  # These are indexed by [cell, edge, axis], or are None if all edges are straight.

    @property
    def dimension(self) -> int:
        return int(self.vertices.shape[-1])

    def __len__(self) -> int:
        return len(self.vertices)

    def __getitem__(self, cells: Array | slice) -> "Shapes":
        return Shapes(self.vertices[cells], None if self.bulges is None else self.bulges[cells])

    def place(self, points: Array) -> Array:
        """Return the positions x of barycentric points, as [cell, point, axis]."""
        x = points @ self.vertices
        if self.bulges is not None:
            first, second = edges_of(self.dimension).T
            x += 4 * (points[..., first] * points[..., second]) @ self.bulges
        return np.asarray(x)

    def tangents(self, points: Array) -> Array:
        """Return the Jacobian: the derivatives of x along the edges that leave vertex 0, as [cell, point, edge, axis].

        If all cells are straight, the Jacobian is constant in each, and the axis of points has length 1.
        """
        tangents = (self.vertices[:, 1:] - self.vertices[:, :1])[:, None]
        if self.bulges is None:
            return np.asarray(tangents)
        d = self.dimension
        first, second = edges_of(self.dimension).T
        directions = np.eye(d + 1)[1:] - np.eye(d + 1)[0]
        # These are the derivatives of each bulge's factor 4 l_i l_j, by the product rule.
        rates = 4 * (
            directions[:, first] * points[..., None, second] + directions[:, second] * points[..., None, first]
        )
        curved_part = rates.reshape(*rates.shape[:-3], rates.shape[-3] * rates.shape[-2], len(first)) @ self.bulges
        return np.asarray(tangents + curved_part.reshape(len(self), points.shape[-2], d, d))

    def signed_volumes(self, points: Array) -> Array:
        """Return det(J) / d! at the points, as [cell, point]. For a straight cell, that is its signed volume."""
        return _cofactors(self.tangents(points))[1] / math.factorial(self.dimension)

    def metric(self, points: Array) -> tuple[Array, Array]:
        """Return the gradients of l_1, ..., l_d as [cell, point, l, axis], and |det(J)| / d! as [cell, point]."""
        cofactors, determinants = _cofactors(self.tangents(points))
        return cofactors / determinants[..., None, None], np.abs(determinants) / math.factorial(self.dimension)

    def normals(self, points: Array, faces: Array) -> Array:
        """Return the outward normals at points on one face of each cell, as [cell, point, axis].

        A normal's length is the element of area, scaled so that its mean over the face is the face's area.
        """
        gradients, volumes = self.metric(points)
        gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
        return np.asarray(-self.dimension * volumes[..., None] * gradients[np.arange(len(self)), :, faces])

    def invert(self, x: Array) -> Array:
        """Return the barycentric coordinates of x, given as [cell, point, axis], or NaN where Newton's method fails."""
        # Positions are measured from each cell's first vertex, which keeps more digits far from the origin.
        straight = Shapes(self.vertices - self.vertices[:, :1], None)
        curved = Shapes(straight.vertices, self.bulges)
        x = x - self.vertices[:, :1]
        points = np.zeros((*x.shape[:-1], self.dimension + 1))
        points[..., 0] = 1
        with np.errstate(all="ignore"):
            # The first step inverts the straight cell exactly, and any further steps correct for the bulges.
            for mapping in [straight] + [curved] * (0 if self.bulges is None else _MAX_NEWTON_ITERATIONS):
                gradients = _broadcast_to_points(mapping.metric(points)[0], x)
                change = np.einsum("cpla,cpa->cpl", gradients, x - mapping.place(points))
                points[..., 1:] += change
                points[..., 0] -= change.sum(axis=-1)
                if mapping is curved and not (np.abs(change) > _NEWTON_TOLERANCE).any():
                    break
            if self.bulges is not None:
                points[~(np.abs(change).max(axis=-1) < _NEWTON_FAILURE)] = np.nan
        return points

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper corners of a bounding box for each cell.

        A curved cell lies in the convex hull of its Bezier control points, which are its vertices and, for each edge,
        the midpoint of the chord plus twice the bulge.
        """
        hull = self.vertices
        if self.bulges is not None:
            hull = np.concatenate([hull, hull[:, edges_of(self.dimension)].mean(axis=2) + 2 * self.bulges], axis=1)
        return hull.min(axis=1), hull.max(axis=1)


def _broadcast_to_points(gradients: Array, x: Array) -> Array:
    return np.broadcast_to(gradients, (*x.shape[:2], *gradients.shape[2:]))


def _cofactors(rows: Array) -> tuple[Array, Array]:
    """Return the cofactors and determinants of 2 x 2 or 3 x 3 matrices. LAPACK is slow on many small matrices."""
    if rows.shape[-1] == 2:  # NumPy's loops over an axis of length 2 are slow too, so the entries are taken one by one.
        a, b, c, d = (rows[..., i, j] for i in (0, 1) for j in (0, 1))
        return np.stack([d, -c, -b, a], axis=-1).reshape(rows.shape), a * d - b * c
    cofactors = np.cross(np.roll(rows, -1, axis=-2), np.roll(rows, -2, axis=-2))
    return cofactors, np.sum(cofactors[..., 0, :] * rows[..., 0, :], axis=-1)
