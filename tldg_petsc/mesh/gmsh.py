"""From a Gmsh file to a checked mesh."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..model.functions import Array
from . import bernstein
from .finder import Finder
from .mesh import BOUNDARY, Group, Mesh, distinct, faces_of
from .msh import DAMAGED, Block, Contents, Unusable, parse
from .names import keys_of
from .omissions import omission
from .shapes import Shapes, edges_of

# The vertices between which Gmsh's further nodes lie.
_MIDDLES = {2: [(0, 1), (1, 2), (0, 2)], 3: [(0, 1), (1, 2), (0, 2), (0, 3), (2, 3), (1, 3)]}
_FLAT = 1e-9  # of a size
_UNORIENTED = 0.2  # if so many of an entity's cells are turned round, the file does not care about orientation
_REMESH = "Mesh again, finer there or with Mesh.HighOrderOptimize"


def read_gmsh(path: Path, label: str) -> Mesh:
    try:
        status = path.stat()
        return _read(path, status.st_mtime_ns, status.st_size)
    except OSError as error:
        raise InputError(f"{label}: cannot read '{path}': {error.strerror}. Check the path.") from error
    except Unusable as fault:
        raise InputError(f"{label}: cannot use {path}: {fault}.") from None


@lru_cache(maxsize=1)  # the options, the partition and the result all ask for it
def _read(path: Path, *version: int) -> Mesh:
    contents = parse(path.read_bytes())
    d = max((block.dimension for block in contents.blocks if len(block.numbers)), default=0)
    if d < 2:
        raise Unusable("it has no triangles or tetrahedra. Mesh with -2 or -3, and put the domain in a physical group")
    blocks = [block for block in contents.blocks if block.dimension == d and len(block.numbers)]
    if len({block.nodes.shape[1] for block in blocks}) > 1:
        raise Unusable("it mixes cells of order 1 and 2. Mesh all of it with one order")
    nodes = _indices(contents, np.concatenate([block.nodes for block in blocks]))
    # Format 2.2 repeats an element for each of its groups.
    firsts, cell_of_row = distinct(np.sort(nodes[:, : d + 1], axis=1))
    cell_of_row = np.argsort(np.argsort(firsts))[cell_of_row]
    firsts = np.sort(firsts)
    nodes, points = nodes[firsts], _flattened(contents.points, nodes, d)
    numbers, entities = (np.concatenate([getattr(b, name) for b in blocks])[firsts] for name in ("numbers", "entities"))
    _check_orientation(Shapes(points[nodes[:, : d + 1]], None), numbers, entities)
    vertices, bulges = _sorted(points, nodes, d)
    used, cells = np.unique(vertices, return_inverse=True)
    zones, regions = _groups(contents, blocks, cell_of_row, np.ones(len(nodes), bool))
    pieces, boundaries, detached = _boundaries(contents, vertices, d)
    missing = omission(contents, d, detached)
    mesh = Mesh(points[used], cells.reshape(vertices.shape), bulges, zones, pieces, regions, boundaries, missing)
    _check_cells(mesh, numbers)
    return mesh


def _indices(contents: Contents, tags: Array) -> Array:
    order = np.argsort(contents.tags)
    found = order[np.searchsorted(contents.tags, tags, sorter=order).clip(max=len(order) - 1)] if len(order) else None
    if found is None or (contents.tags[found] != tags).any() or not np.isfinite(contents.points[found]).all():
        raise Unusable(DAMAGED)
    return np.asarray(found)


def _flattened(points: Array, nodes: Array, d: int) -> Array:
    extents = np.ptp(points[np.unique(nodes)], axis=0)
    if d == 2 and extents[2] > _FLAT * extents.max():
        raise Unusable(
            "its triangles do not lie in a plane of constant z. Turn a flat mesh into that plane; for a solid, mesh "
            "with -3 and add a Physical Volume"
        )
    return points[:, :d]


def _sorted(points: Array, nodes: Array, d: int) -> tuple[Array, Array | None]:
    """The cells' vertices in increasing order, and the bulges that go with that."""
    order = np.argsort(nodes[:, : d + 1], axis=1)
    vertices = np.take_along_axis(nodes, order, axis=1)
    if nodes.shape[1] == d + 1:
        return vertices, None
    middle_of = np.zeros((d + 1, d + 1), int)
    for place, (i, j) in enumerate(_MIDDLES[d], d + 1):
        middle_of[i, j] = middle_of[j, i] = place
    first, second = edges_of(d).T
    middles = points[np.take_along_axis(nodes, middle_of[order[:, first], order[:, second]], axis=1)]
    starts = points[vertices[:, first]]
    ends = points[vertices[:, second]]
    bulges = middles - (starts + ends) / 2
    bulges[np.linalg.norm(bulges, axis=-1) < _FLAT * np.linalg.norm(ends - starts, axis=-1)] = 0
    return vertices, bulges if bulges.any() else None


def _boundaries(contents: Contents, vertices: Array, d: int) -> tuple[Array, tuple[Group, ...], list[int]]:
    """Return each face's piece of the boundary, the groups, and the numbers of those that reach beyond the cells."""
    blocks = [block for block in contents.blocks if block.dimension == d - 1 and len(block.numbers)]
    own = faces_of(vertices)
    listed = [np.sort(_indices(contents, block.nodes[:, :d]), axis=1) for block in blocks]
    firsts, numbers = distinct(np.concatenate([own, *listed]))
    sides = np.bincount(numbers[: len(own)], minlength=len(firsts))
    if sides.max() > 2:
        raise Unusable("some cells overlap, since a face belongs to three. Join the shapes with BooleanFragments")
    pieces, groups = _groups(contents, blocks, numbers[len(own) :], sides == 1, inner=sides == 2)
    is_detached = np.split(sides[numbers[len(own) :]] == 0, np.cumsum([len(faces) for faces in listed]))
    detached = {number for block, rows in zip(blocks, is_detached) for number in np.unique(block.groups[rows]).tolist()}
    return pieces[numbers[: len(own)]].reshape(vertices.shape), groups, sorted(detached - {0})


def _groups(
    contents: Contents, blocks: list[Block], items: Array, counted: Array, inner: Array | None = None
) -> tuple[Array, tuple[Group, ...]]:
    """Number the `counted` items by the set of groups that each is in. `items` has one for each row of the blocks."""
    starts = np.cumsum([0, *(len(block.numbers) for block in blocks)])
    of_item = np.concatenate(
        [[], *(np.repeat(items[a:b], x.groups.shape[1]) for a, b, x in zip(starts, starts[1:], blocks))]
    )
    of_group = np.concatenate([[], *(block.groups.ravel() for block in blocks)]).astype(int)
    numbers = np.unique(of_group[of_group > 0]).tolist()
    members = {number: of_item[of_group == number].astype(int) for number in numbers}
    kinds = np.zeros(len(counted), int)
    for own in members.values():  # each group splits the sets so far in two
        kinds[np.unique(own)] += kinds.max() + 1
        kinds = np.unique(kinds, return_inverse=True)[1]
    kinds[counted] = np.unique(kinds[counted], return_inverse=True)[1]
    kinds[~counted] = -1
    names = {number: contents.names.get((blocks[0].dimension, number), "") for number in members}
    keys = keys_of(names)
    groups = []
    for number, own in members.items():
        held = tuple(np.unique(kinds[own[counted[own]]]).tolist())
        groups.append(Group(number, names[number], keys[number], held, inner is not None and bool(inner[own].any())))
    return kinds, tuple(groups)


def _refusal(shapes: Shapes, numbers: Array, bad: Array, fault: str, cure: str) -> Unusable:
    cell = int(bad.argmax())
    place = ", ".join(f"{x:.6g}" for x in shapes.vertices[cell].mean(axis=0))
    return Unusable(f"element {numbers[cell]}, at ({place}), {fault}. {cure}")


def _check_orientation(shapes: Shapes, numbers: Array, entities: Array) -> None:
    """A whole surface may face either way."""
    d = shapes.dimension
    volumes = shapes.signed_volumes(np.ones((1, d + 1)))[:, 0]
    flat = np.abs(volumes) <= 1e-14 * np.ptp(shapes.vertices, axis=1).max(axis=1) ** d
    if flat.any():
        raise _refusal(shapes, numbers, flat, "is degenerate: it has no volume", "Mesh again")
    entity = np.unique(entities, return_inverse=True)[1]
    positive = (np.bincount(entity, volumes > 0) / np.bincount(entity))[entity]
    inverted = np.where(volumes > 0, positive, 1 - positive) < _UNORIENTED
    if inverted.any():
        raise _refusal(
            shapes, numbers, inverted, "is inverted", "Mesh again, or put its nodes in its neighbours' order"
        )


def _check_cells(mesh: Mesh, numbers: Array) -> None:
    d = mesh.dimension
    shapes = mesh.shapes()
    others, their_faces = mesh.neighbours
    straight = Shapes(shapes.vertices, None).signed_volumes(np.ones((1, d + 1)))
    sides = np.sign(straight) * (-1) ** np.arange(d + 1)  # of each face, on which the cell lies
    folded = ((others != BOUNDARY) & (sides == sides[others, their_faces])).any(axis=1)
    if folded.any():
        raise _refusal(shapes, numbers, folded, "is inverted, or overlaps its neighbour", "Mesh again")
    if mesh.bulges is not None:
        curved = np.flatnonzero(mesh.bulges.any(axis=(1, 2)))
        turned = (shapes[curved].signed_volumes(bernstein.powers(d, 4) / 4) / straight[curved]).min(axis=1) <= 0
        if turned.any():
            raise _refusal(shapes[curved], numbers[curved], turned, "is inverted by its curved side", _REMESH)


@lru_cache(maxsize=1)  # a fit reads its options many times
def seam(mesh: Mesh) -> Array | None:
    """A place where a boundary face lies on or in another cell, so that shapes which meet are not joined."""
    cells, faces = np.nonzero(mesh.pieces >= 0)
    d = mesh.dimension
    centres = mesh.shapes(cells).place((1 - np.eye(d + 1))[faces, None] / d)[:, 0]
    found = Finder(mesh.shapes())(centres)
    strays = found.points[found.cells != cells[found.points]]
    return centres[strays[0]] if len(strays) else None
