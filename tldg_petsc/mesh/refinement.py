"""Uniform (red) refinement, which splits each cell into 2^d children at the midpoints of its edges.

The children of cell c are numbered consecutively from c 2^d. Together they fill exactly their parent, even if it is
curved.
"""

import numpy as np

from ..model.functions import Array
from .mesh import Mesh, unique_rows
from .shapes import edges_of

# These tables give each child's vertices. The parent's vertices are numbered first, and then the midpoints of its edges
# in the order of `edges_of`.
_TRIANGLES = np.array([[[0, 3, 4], [1, 3, 5], [2, 4, 5], [3, 4, 5]]])
_CORNERS = [[0, 4, 5, 6], [1, 4, 7, 8], [2, 5, 7, 9], [3, 6, 8, 9]]
# Cutting the corners off a tetrahedron leaves an octahedron, which is split into four around one of its three
# diagonals. This gives the ring of four midpoints around each diagonal, and `_TETRAHEDRA` has a table for each.
_RINGS = {(4, 9): (5, 6, 8, 7), (5, 8): (4, 6, 9, 7), (6, 7): (4, 5, 9, 8)}
_TETRAHEDRA = np.array(
    [_CORNERS + [[*diagonal, ring[i - 1], ring[i]] for i in range(4)] for diagonal, ring in _RINGS.items()]
)

# Diagonals whose lengths are within this ratio count as equal, so that rounding does not decide between them.
_TIE_RATIO = 1.001


def refined(mesh: Mesh) -> Mesh:
    """Return the mesh refined once. Children inherit their parent's zone and its pieces of the boundary."""
    d = mesh.dimension
    count = len(mesh.cells)
    edges = edges_of(mesh.dimension)
    pairs = mesh.cells[:, edges].reshape(-1, 2)
    firsts, numbers = unique_rows(pairs)
    midpoints = mesh.points[pairs[firsts]].mean(axis=1)
    if mesh.bulges is not None:
        midpoints += mesh.bulges.reshape(-1, d)[firsts]
    points = np.vstack([mesh.points, midpoints])
    nodes = np.hstack([mesh.cells, len(mesh.points) + numbers.reshape(count, -1)])
    tables = _TRIANGLES[np.zeros(count, int)] if d == 2 else _TETRAHEDRA[_shortest_diagonals(points, nodes)]
    parents = np.repeat(np.arange(count), 2**d)
    return children_of(mesh, points, parents, nodes[parents], tables.reshape(-1, d + 1))


def children_of(mesh: Mesh, points: Array, parents: Array, nodes: Array, local: Array) -> Mesh:
    """Return the mesh of some children of a mesh's cells, whose vertices are among the `points`.

    For each child, `nodes` has the numbers of its parent's vertices and then of the midpoints of its parent's edges.
    `local` says which of those are the child's vertices.
    """
    d = mesh.dimension
    # A `Mesh` needs each child's vertices in increasing order of their global numbers.
    local = np.take_along_axis(local, np.argsort(np.take_along_axis(nodes, local, axis=1), axis=1), axis=1)
    # These are the barycentric coordinates of a parent's vertices and midpoints.
    places = np.vstack([np.eye(d + 1), np.eye(d + 1)[edges_of(d)].mean(axis=1)])
    return Mesh(
        points=points,
        cells=np.take_along_axis(nodes, local, axis=1),
        bulges=None if mesh.bulges is None else _child_bulges(mesh.bulges[parents], places[local]),
        zones=mesh.zones[parents],
        pieces=_child_pieces(mesh.pieces[parents], (places > 0)[local]),
        regions=mesh.regions,
        boundaries=mesh.boundaries,
    )


def _shortest_diagonals(points: Array, nodes: Array) -> Array:
    """Return the index of each octahedron's shortest diagonal, which gives the least distorted children."""
    first, second = np.array(list(_RINGS)).T
    lengths = np.linalg.norm(points[nodes[:, first]] - points[nodes[:, second]], axis=-1)
    return np.asarray((lengths < _TIE_RATIO * lengths.min(axis=1, keepdims=True)).argmax(axis=1))


def _child_bulges(of_parents: Array, places: Array) -> Array:
    """Return the children's bulges, given their parents' bulges and their vertices' barycentric coordinates there.

    The parent's map is quadratic. So an edge whose ends differ by c in those coordinates has the bulge
    -sum(c_i c_j bulge_ij).
    """
    first, second = edges_of(of_parents.shape[-1]).T
    chords = places[:, first] - places[:, second]
    return np.asarray(-(chords[..., first] * chords[..., second]) @ of_parents)


def _child_pieces(of_parents: Array, is_positive: Array) -> Array:
    """Return the piece of the boundary for each face of each child, or -1 for an interior face.

    `is_positive[child, vertex, f]` says whether the parent's barycentric coordinate f is positive at that vertex. A
    child's face lies in the parent's face f if that coordinate is zero at all the vertices of the child's face.
    """
    positive_counts = is_positive.sum(axis=1, keepdims=True, dtype=np.int8) - is_positive
    return np.asarray(np.where(positive_counts == 0, of_parents[:, None].astype(np.int32), -1).max(axis=2))
