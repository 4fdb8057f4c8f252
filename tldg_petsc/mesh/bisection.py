"""Local refinement of a mesh by Rivara's longest-edge bisection, which keeps it conforming.

A sweep halves some cells, each at the midpoint of one edge. A neighbour that shares such an edge is left with a hanging
node, so the next sweep halves it too. Since every cell is halved at its longest edge, that ends after a few sweeps, and
the angles stay bounded away from zero. Two tetrahedra cut their common face alike, because the longest edge of a cell
is also the longest of each face that holds it.

A cell's two children take its place in the list of cells, and together they fill it exactly, even if it is curved.
"""

import base64
import binascii
import zlib
from dataclasses import replace

import numpy as np

from ..model.functions import Array
from .mesh import Mesh
from .refinement import children_of
from .shapes import edges_of

_KEEP = 0  # In a sweep, this marks a cell that stays whole. Any other number is 1 more than that of the edge to halve.
# A record may decode to this many bytes, which bounds the RAM that a damaged one can take.
_LONGEST_RECORD = 2**30


class BadRecord(Exception):
    """A record of bisections does not belong to the mesh."""


class Bisection:
    """A mesh that is being refined, with a record of its sweeps from which the same mesh can be made again.

    Attributes:
        mesh: the present mesh. It is conforming, except during `refine`.
        parents: for each of its cells, the cell of the first mesh that holds it.
    """

    def __init__(self, mesh: Mesh, record: str = "") -> None:
        """Start from a mesh, and repeat the sweeps of an earlier `record`. Raise BadRecord if they do not fit it."""
        self.mesh = mesh
        self.parents = np.arange(len(mesh.cells))
        self._edges = edges_of(mesh.dimension)
        self._sweeps: tuple[Array, ...] = ()
        # These are the sorted keys of the edges that have been halved, and the numbers of their midpoints.
        self._halved = np.zeros(0, np.int64)
        self._midpoints = np.zeros(0, np.int64)
        remaining = _decoded(record)
        while len(remaining):
            choices, remaining = np.split(remaining, [len(self.mesh.cells)])
            if len(choices) < len(self.mesh.cells) or choices.max() > len(self._edges):
                raise BadRecord
            self._sweep(choices)
        if self._has_hanging_node().any():
            raise BadRecord

    @property
    def record(self) -> str:
        """Return the sweeps as one word. It has a byte for each cell of each sweep, compressed and in Base32."""
        data = zlib.compress(b"".join(choices.tobytes() for choices in self._sweeps))
        return base64.b32encode(data).decode().rstrip("=")

    def refine(self, in_cells: Array, at_vertices: Array) -> None:
        """Bisect each cell this many times, and its descendants that touch a vertex as many times as that has.

        The counts are those of the present cells and vertices. More bisections follow to remove the hanging nodes.
        """
        generations = np.zeros(len(in_cells), int)
        while True:
            at_vertices = np.pad(at_vertices, (0, len(self.mesh.points) - len(at_vertices)))
            wanted = np.maximum(in_cells, at_vertices[self.mesh.cells].max(axis=1))
            is_marked = (generations < wanted) | self._has_hanging_node()
            if not is_marked.any():
                return
            choices = np.full(len(is_marked), _KEEP, np.uint8)
            choices[is_marked] = 1 + self._longest_edges(self.mesh.cells[is_marked])
            self._sweep(choices)
            generations = np.repeat(generations + is_marked, 1 + is_marked)
            in_cells = np.repeat(in_cells, 1 + is_marked)

    def _longest_edges(self, cells: Array) -> Array:
        """Return each cell's longest edge. Of equal ones, all cells prefer the one with the lowest vertex numbers."""
        first, second = np.moveaxis(self.mesh.points[cells[:, self._edges]], 2, 0)
        return np.asarray(np.sum((second - first) ** 2, axis=-1).argmax(axis=1))

    def _has_hanging_node(self) -> Array:
        """Return whether each cell has an edge that a neighbour has halved."""
        keys = _keys(self.mesh.cells[:, self._edges])
        following = np.append(self._halved, -1)[np.searchsorted(self._halved, keys)]
        return np.asarray((following == keys).any(axis=1))

    def _sweep(self, choices: Array) -> None:
        """Halve each cell at the edge that is chosen for it."""
        mesh = self.mesh
        d = mesh.dimension
        split = np.flatnonzero(choices != _KEEP)
        edges = choices[split].astype(int) - 1
        points, midpoints = self._with_midpoints(split, edges)
        # A child has the vertices of its parent, with the edge's midpoint in place of one of the edge's ends.
        local = np.tile(np.arange(d + 1), (2 * len(split), 1))
        local[np.arange(len(local)), self._edges[edges].ravel()] = d + 1 + np.repeat(edges, 2)
        nodes = np.hstack([mesh.cells[split], np.repeat(midpoints[:, None], len(self._edges), axis=1)])
        children = children_of(mesh, points, np.repeat(split, 2), np.repeat(nodes, 2, axis=0), local)

        copies = 1 + (choices != _KEEP)
        is_child = np.repeat(copies == 2, copies)

        def merged(of_parents: Array, of_children: Array) -> Array:
            values = np.repeat(of_parents, copies, axis=0)
            values[is_child] = of_children
            return values

        self.mesh = replace(
            children,
            cells=merged(mesh.cells, children.cells),
            bulges=None if mesh.bulges is None or children.bulges is None else merged(mesh.bulges, children.bulges),
            zones=merged(mesh.zones, children.zones),
            pieces=merged(mesh.pieces, children.pieces),
        )
        self.parents = np.repeat(self.parents, copies)
        self._sweeps += (choices,)

    def _with_midpoints(self, cells: Array, edges: Array) -> tuple[Array, Array]:
        """Return the points with the new midpoints of one edge of each cell, and the number of each edge's midpoint."""
        mesh = self.mesh
        ends = np.take_along_axis(mesh.cells[cells], self._edges[edges], axis=1)
        keys = _keys(ends)
        distinct, firsts = np.unique(keys, return_index=True)
        new = firsts[~np.isin(distinct, self._halved)]
        positions = mesh.points[ends[new]].mean(axis=1)
        if mesh.bulges is not None:
            positions += mesh.bulges[cells[new], edges[new]]
        places = np.searchsorted(self._halved, keys[new])
        self._halved = np.insert(self._halved, places, keys[new])
        self._midpoints = np.insert(self._midpoints, places, len(mesh.points) + np.arange(len(new)))
        return np.vstack([mesh.points, positions]), self._midpoints[np.searchsorted(self._halved, keys)]


def _keys(ends: Array) -> Array:
    """Return one number for each edge, given its two vertices in increasing order along the last axis."""
    return np.asarray(ends[..., 0].astype(np.int64) << 32 | ends[..., 1])


def _decoded(record: str) -> Array:
    """Return the choices of all the sweeps in a record, one after another."""
    if not record:
        return np.zeros(0, np.uint8)
    try:
        stream = zlib.decompressobj()
        data = stream.decompress(base64.b32decode(record + "=" * (-len(record) % 8), casefold=True), _LONGEST_RECORD)
    except (binascii.Error, zlib.error, ValueError):
        raise BadRecord from None
    if not stream.eof or stream.unused_data:
        raise BadRecord
    return np.frombuffer(data, np.uint8)
