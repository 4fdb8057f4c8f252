"""Sharing a mesh out. DMPlex chooses each cell's rank; rank 0 then sends each rank its cells and those around them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...mesh.mesh import Mesh, Neighbours
from ...mesh.shapes import Shapes
from ...mesh.source import MeshSource
from ...model.functions import Array
from ...runtime.parallel import Comm, PETSc, collective_errors, petsc_errors, private_comm

BEYOND = -2  # in place of a neighbour that this rank does not know
_BITS = 20  # of each coordinate, along the space-filling curve
_SCATTERED = 400


class Vertices(NamedTuple):
    """Each belongs to the first rank that touches it."""

    owned: int
    numbers: Array  # [own cell, corner], in PETSc's order


@dataclass(frozen=True)
class Part:
    """A rank's own cells, and then the ghosts around them."""

    owned: int
    shapes: Shapes
    neighbours: Neighbours
    zones: Array
    pieces: Array
    ids: Array  # in the whole mesh
    numbers: Array  # in PETSc's order, rank by rank
    vertices: Vertices
    scattered: tuple[Array, Array]  # points spread through the whole mesh, and their zones


def distribute(source: MeshSource, comm: Comm, overlap: int, level: int) -> Part:
    """The cut is made at that `level` of refinement. Children stay with their parents."""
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
        if not all(map(len, places)):  # a partitioner may leave a rank idle on a tiny mesh
            places = np.array_split(np.arange(len(order)), comm.size)
        owned = [(order[own, None] * children + np.arange(children)).ravel() for own in places]
        numbers = np.argsort(np.concatenate(owned))
        scattered = _scattered(meshes[0])
        vertices = _vertices(meshes[-1], owned)
        for rank in range(1, comm.size):
            ours.send(_part(meshes[-1], owned[rank], numbers, vertices[rank], overlap, scattered), rank)
        return _part(meshes[-1], owned[0], numbers, vertices[0], overlap, scattered)


def _along_a_curve(mesh: Mesh) -> Array:
    """Morton's order. It keeps neighbours close in memory, and cuts well where PETSc has no graph partitioner."""
    centres = mesh.points[mesh.cells].mean(axis=1)
    centres -= centres.min(axis=0)
    bins = (centres * ((2**_BITS - 1) / (centres.max() or 1))).astype(np.int64)
    keys = np.zeros(len(bins), np.int64)
    for bit in range(_BITS):
        keys += ((bins >> bit) & 1) @ (1 << (bit * mesh.dimension + np.arange(mesh.dimension)))
    return np.argsort(keys, kind="stable")


def _places(mesh: Mesh | None, order: Array | None, dimension: int, comm: Comm) -> Array:
    """Those in the `order` that DMPlex gives to this rank."""
    cells = np.zeros((0, dimension + 1))
    points = np.zeros((0, dimension))
    if mesh:
        cells = mesh.cells[order]
        points = mesh.points
    if comm.size == 1:
        return np.arange(len(cells))
    plex = PETSc.DMPlex().createFromCellList(dimension, cells.astype(PETSc.IntType), points, True, comm)
    plex.setBasicAdjacency(True, False)  # across faces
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
    """Some in every zone."""
    rng = np.random.default_rng(0)
    firsts = np.unique(mesh.zones, return_index=True)[1][: _SCATTERED // 2]
    cells = np.append(rng.integers(len(mesh.cells), size=_SCATTERED - len(firsts)), firsts)
    places = rng.dirichlet(np.ones(mesh.dimension + 1), (_SCATTERED, 1))
    return mesh.shapes(cells).place(places)[:, 0], mesh.zones[cells]


def _vertices(mesh: Mesh, owned: list[Array]) -> list[Vertices]:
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
    others, their_faces = mesh.neighbours
    ids = owned
    ring = owned
    local = np.full(len(mesh.cells) + 1, BEYOND)  # the last entry is for the boundary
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
