"""Distributes a mesh. DMPlex chooses each cell's rank, and rank 0 sends each rank its cells and those around them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...mesh.mesh import Mesh, Neighbours
from ...mesh.shapes import Shapes
from ...mesh.source import MeshSource
from ...model.functions import Array
from ...runtime.parallel import Comm, PETSc, collective_errors, petsc_errors, private_comm

# This stands in place of a neighbour that this rank does not know.
BEYOND = -2
# Morton's order uses this many bits of each coordinate, so that three coordinates fit in 64 bits.
_BITS = 20
# This many points are scattered through the mesh, for the checks that sample a function of time and place.
_SCATTERED = 400


class Vertices(NamedTuple):
    """The vertices of a rank's own cells. Each vertex belongs to the first rank that touches it."""

    owned: int
    numbers: Array  # These are [own cell, corner], in PETSc's order.


@dataclass(frozen=True)
class Part:
    """A rank's own cells, and then the ghosts around them."""

    owned: int
    shapes: Shapes
    neighbours: Neighbours
    zones: Array
    pieces: Array
    ids: Array  # These are the cells' numbers in the mesh's own order.
    numbers: Array  # These are their numbers in PETSc's order, which goes rank by rank.
    vertices: Vertices
    scattered: tuple[Array, Array]  # These are points that are spread through the whole mesh, and their zones.


def distribute(source: MeshSource, comm: Comm, overlap: int, level: int) -> Part:
    """Return this rank's part, with `overlap` layers of ghost cells.

    The mesh is divided at the given `level` of refinement, and finer cells stay on the rank of their parents.
    """
    children = 2 ** (source.dimension * (source.refine - level))
    if source.cells // children < comm.size:
        raise InputError(f"-tldg_mesh: it has fewer cells than the {comm.size} ranks. Use fewer, or -tldg_refine.")
    with collective_errors(comm):
        meshes = source.levels() if comm.rank == 0 else None
        order = _along_a_curve(meshes[level]) if meshes else None
    places = comm.gather(_places(meshes[level] if meshes else None, order, source.dimension, comm))
    with private_comm(comm) as ours:
        if meshes is None or order is None:
            return ours.recv(source=0)
        if not all(map(len, places)):  # A partitioner may leave a rank without cells on a tiny mesh.
            places = np.array_split(np.arange(len(order)), comm.size)
        owned = [(order[own, None] * children + np.arange(children)).ravel() for own in places]
        numbers = np.argsort(np.concatenate(owned))
        scattered = _scattered(meshes[0])
        vertices = _vertices(meshes[-1], owned)
        for rank in range(1, comm.size):
            ours.send(_part(meshes[-1], owned[rank], numbers, vertices[rank], overlap, scattered), rank)
        return _part(meshes[-1], owned[0], numbers, vertices[0], overlap, scattered)


def _along_a_curve(mesh: Mesh) -> Array:
    """Return the cells in Morton's order, which keeps neighbours close in RAM.

    It also divides the mesh well if PETSc has no graph partitioner, and so gives each rank a run of consecutive cells.
    """
    centres = mesh.points[mesh.cells].mean(axis=1)
    centres -= centres.min(axis=0)
    bins = (centres * ((2**_BITS - 1) / (centres.max() or 1))).astype(np.int64)
    keys = np.zeros(len(bins), np.int64)
    for bit in range(_BITS):
        keys += ((bins >> bit) & 1) @ (1 << (bit * mesh.dimension + np.arange(mesh.dimension)))
    return np.argsort(keys, kind="stable")


def _places(mesh: Mesh | None, order: Array | None, dimension: int, comm: Comm) -> Array:
    """Return the places, in the `order`, of the cells that DMPlex gives to this rank."""
    cells = np.zeros((0, dimension + 1))
    points = np.zeros((0, dimension))
    if mesh:
        cells = mesh.cells[order]
        points = mesh.points
    if comm.size == 1:
        return np.arange(len(cells))
    plex = PETSc.DMPlex().createFromCellList(dimension, cells.astype(PETSc.IntType), points, True, comm)
    plex.setBasicAdjacency(True, False)  # Cells are adjacent if they share a face.
    with petsc_errors(
        comm, lambda said: InputError(f"-petscpartitioner_type: {said} Choose another, or leave it out.")
    ):
        plex.getPartitioner().setFromOptions()
        migration = plex.distribute(overlap=0)
    origins = np.reshape(migration.getGraph()[2], (-1, 2))[:, 1]
    places = np.sort(origins[slice(*plex.getHeightStratum(0))]) if len(origins) else origins
    migration.destroy()
    plex.destroy()
    return places


def _scattered(mesh: Mesh) -> tuple[Array, Array]:
    """Return random points in the mesh, with at least one in each zone, and their zones."""
    rng = np.random.default_rng(0)
    firsts = np.unique(mesh.zones, return_index=True)[1][: _SCATTERED // 2]
    cells = np.append(rng.integers(len(mesh.cells), size=_SCATTERED - len(firsts)), firsts)
    places = rng.dirichlet(np.ones(mesh.dimension + 1), (_SCATTERED, 1))
    return mesh.shapes(cells).place(places)[:, 0], mesh.zones[cells]


def _vertices(mesh: Mesh, owned: list[Array]) -> list[Vertices]:
    """Return each rank's vertices, given the cells that each rank owns."""
    numbers = np.full(len(mesh.points), -1)
    count = 0
    parts = []
    for own in owned:
        corners = mesh.cells[own]
        new = np.unique(corners[numbers[corners] < 0])
        numbers[new] = count + np.arange(len(new))
        count = count + len(new)
        parts.append(Vertices(len(new), numbers[corners]))
    return parts


def _part(
    mesh: Mesh, owned: Array, numbers: Array, vertices: Vertices, overlap: int, scattered: tuple[Array, Array]
) -> Part:
    """Return the part of the rank that owns these cells."""
    others, their_faces = mesh.neighbours
    ids = owned
    ring = owned
    local = np.full(len(mesh.cells) + 1, BEYOND)  # The last entry is for the boundary.
    local[owned] = np.arange(len(owned))
    local[-1] = -1
    for _ in range(overlap):
        ring = np.unique(others[ring][local[others[ring]] == BEYOND])
        local[ring] = len(ids) + np.arange(len(ring))
        ids = np.append(ids, ring)
    neighbours = Neighbours(local[others[ids]], their_faces[ids])
    return Part(
        len(owned),
        mesh.shapes(ids),
        neighbours,
        mesh.zones[ids],
        mesh.pieces[ids],
        ids,
        numbers[ids],
        vertices,
        scattered,
    )
