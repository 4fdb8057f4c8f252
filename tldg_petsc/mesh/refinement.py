"""Uniform refinement. Cell c has the children from c 2^d on, and they keep its shape exactly."""

import numpy as np

from ..model.functions import Array
from .mesh import Mesh, distinct
from .shapes import edges_of

# The children's vertices, among the parent's and then the middles of its edges.
_TRIANGLES = np.array([[[0, 3, 4], [1, 3, 5], [2, 4, 5], [3, 4, 5]]])
_CORNERS = [[0, 4, 5, 6], [1, 4, 7, 8], [2, 5, 7, 9], [3, 6, 8, 9]]
# What is left of a tetrahedron is cut round one of three diagonals, which has this ring of four middles about it.
_RINGS = {(4, 9): (5, 6, 8, 7), (5, 8): (4, 6, 9, 7), (6, 7): (4, 5, 9, 8)}
_TETRAHEDRA = np.array(
    [_CORNERS + [[*diagonal, ring[i - 1], ring[i]] for i in range(4)] for diagonal, ring in _RINGS.items()]
)


def refined(mesh: Mesh) -> Mesh:
    d = mesh.dimension
    count = len(mesh.cells)
    edges = edges_of(mesh.dimension)
    pairs = mesh.cells[:, edges].reshape(-1, 2)
    firsts, numbers = distinct(pairs)
    middles = mesh.points[pairs[firsts]].mean(axis=1)
    if mesh.bulges is not None:
        middles += mesh.bulges.reshape(-1, d)[firsts]
    points = np.vstack([mesh.points, middles])
    nodes = np.hstack([mesh.cells, len(mesh.points) + numbers.reshape(count, -1)])
    local = (_TRIANGLES[np.zeros(count, int)] if d == 2 else _TETRAHEDRA[_shortest(points, nodes)]).reshape(-1, d + 1)
    parents = np.repeat(np.arange(count), 2**d)
    local = np.take_along_axis(local, np.argsort(nodes[parents[:, None], local], axis=1), axis=1)
    places = np.vstack([np.eye(d + 1), np.eye(d + 1)[edges].mean(axis=1)])  # of the nodes, in the parent
    return Mesh(
        points=points,
        cells=nodes[parents[:, None], local],
        bulges=None if mesh.bulges is None else _bulges(mesh.bulges[parents], places[local]),
        zones=mesh.zones[parents],
        pieces=_pieces(mesh.pieces[parents], (places > 0)[local]),
        regions=mesh.regions,
        boundaries=mesh.boundaries,
    )


def _shortest(points: Array, nodes: Array) -> Array:
    """The diagonal that keeps the children best in shape. Rounding does not tip a tie."""
    first, second = np.array(list(_RINGS)).T
    lengths = np.linalg.norm(points[nodes[:, first]] - points[nodes[:, second]], axis=-1)
    return np.asarray((lengths < 1.001 * lengths.min(axis=1, keepdims=True)).argmax(axis=1))


def _bulges(of_parents: Array, places: Array) -> Array:
    first, second = edges_of(of_parents.shape[-1]).T
    chords = places[:, first] - places[:, second]
    return np.asarray(-(chords[..., first] * chords[..., second]) @ of_parents)


def _pieces(of_parents: Array, touches: Array) -> Array:
    """A face lies in the parent's face opposite the one vertex that none of its own has a share in."""
    others = touches.sum(axis=1, keepdims=True, dtype=np.int8) - touches
    return np.asarray(np.where(others == 0, of_parents[:, None].astype(np.int32), -1).max(axis=2))
