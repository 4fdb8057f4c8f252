"""The construction of a `Mesh` from the contents of a Gmsh file, and the checks that its cells are valid."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..model.functions import Array
from . import bernstein
from .finder import Finder
from .mesh import BOUNDARY, Group, Mesh, faces_of, unique_rows
from .msh import DAMAGED, Block, Contents, UnusableMesh, parse
from .names import keys_of
from .omissions import omission
from .shapes import Shapes, edges_of

# A second-order element has a node in the middle of each edge. In each dimension, Gmsh lists the edges in this order.
_GMSH_EDGES = {2: [(0, 1), (1, 2), (0, 2)], 3: [(0, 1), (1, 2), (0, 2), (0, 3), (2, 3), (1, 3)]}

# A surface counts as plane, and an edge as straight, if it deviates by less than this fraction of its size. That is
# well above the rounding in a file's coordinates, and well below any curvature that is meant.
_FLATNESS_TOLERANCE = 1e-9

# A cell is degenerate if its volume is at most this fraction of its width to the power d, which is near rounding.
_DEGENERATE_VOLUME = 1e-14

# A cell is inverted if less than this fraction of its entity's cells share its orientation. Where both orientations
# are more common than that, the program that wrote the file evidently pays no attention to orientation.
_MINORITY_FRACTION = 0.2

# The Jacobian of a curved cell is checked at the points that divide its edges into this many parts, and at the matching
# points inside. More points would catch smaller folds, and take longer.
_JACOBIAN_DIVISIONS = 4

_REMESH = "Mesh again, finer there or with Mesh.HighOrderOptimize"


def read_gmsh(path: Path, label: str) -> Mesh:
    """Return the checked mesh in a file, or raise an `InputError` that names the option `label`."""
    try:
        status = path.stat()
        return _read(path, status.st_mtime_ns, status.st_size)
    except OSError as error:
        raise InputError(f"{label}: cannot read '{path}': {error.strerror}. Check the path.") from error
    except UnusableMesh as fault:
        raise InputError(f"{label}: cannot use {path}: {fault}.") from None


@lru_cache(maxsize=1)  # The options, the partition and the result all ask for the same mesh.
def _read(path: Path, *version: int) -> Mesh:
    """Read and check a mesh. The `version` is the file's time and size, so that a changed file misses the cache."""
    contents = parse(path.read_bytes())
    d = max((block.dimension for block in contents.blocks if len(block.numbers)), default=0)
    if d < 2:
        raise UnusableMesh(
            "it has no triangles or tetrahedra. Mesh with -2 or -3, and put the domain in a physical group"
        )
    blocks = [block for block in contents.blocks if block.dimension == d and len(block.numbers)]
    if len({block.nodes.shape[1] for block in blocks}) > 1:
        raise UnusableMesh("it mixes cells of order 1 and 2. Mesh all of it with one order")
    nodes = _node_indices(contents, np.concatenate([block.nodes for block in blocks]))
    # Format 2.2 repeats an element for each of its groups. The first copies become the cells, in the file's order.
    firsts, cell_of_row = unique_rows(np.sort(nodes[:, : d + 1], axis=1))
    cell_of_row = np.argsort(np.argsort(firsts))[cell_of_row]
    firsts = np.sort(firsts)
    points = _flattened(contents.points, nodes, d)
    nodes = nodes[firsts]
    numbers = np.concatenate([block.numbers for block in blocks])[firsts]
    entities = np.concatenate([block.entities for block in blocks])[firsts]
    _check_orientation(Shapes(points[nodes[:, : d + 1]], None), numbers, entities)
    vertices, bulges = _vertices_and_bulges(points, nodes, d)
    used, cells = np.unique(vertices, return_inverse=True)
    zones, regions = _groups(contents, blocks, cell_of_row, np.ones(len(nodes), bool))
    pieces, boundaries, detached = _boundaries(contents, vertices, d)
    missing = omission(contents, d, detached)
    mesh = Mesh(points[used], cells.reshape(vertices.shape), bulges, zones, pieces, regions, boundaries, missing)
    _check_cells(mesh, numbers)
    return mesh


def _node_indices(contents: Contents, tags: Array) -> Array:
    """Return the indices of the nodes that have the given tags. Refuse the file if one is missing or not finite."""
    order = np.argsort(contents.tags)
    found = order[np.searchsorted(contents.tags, tags, sorter=order).clip(max=len(order) - 1)] if len(order) else None
    if found is None or (contents.tags[found] != tags).any() or not np.isfinite(contents.points[found]).all():
        raise UnusableMesh(DAMAGED)
    return np.asarray(found)


def _flattened(points: Array, nodes: Array, d: int) -> Array:
    """Return the points' first d coordinates. Refuse a mesh of triangles that does not lie in a plane of constant z."""
    extents = np.ptp(points[np.unique(nodes)], axis=0)
    if d == 2 and extents[2] > _FLATNESS_TOLERANCE * extents.max():
        raise UnusableMesh(
            "its triangles do not lie in a plane of constant z. Turn a flat mesh into that plane; for a solid, mesh "
            "with -3 and add a Physical Volume"
        )
    return points[:, :d]


def _vertices_and_bulges(points: Array, nodes: Array, d: int) -> tuple[Array, Array | None]:
    """Return each cell's vertices in increasing order, and its edges' bulges to match, or None if all are straight."""
    order = np.argsort(nodes[:, : d + 1], axis=1)
    vertices = np.take_along_axis(nodes, order, axis=1)
    if nodes.shape[1] == d + 1:
        return vertices, None
    middle_of = np.zeros((d + 1, d + 1), int)  # This is the column of `nodes` that lies between two vertices.
    for column, (i, j) in enumerate(_GMSH_EDGES[d], d + 1):
        middle_of[i, j] = column
        middle_of[j, i] = column
    first, second = edges_of(d).T
    middles = points[np.take_along_axis(nodes, middle_of[order[:, first], order[:, second]], axis=1)]
    starts = points[vertices[:, first]]
    ends = points[vertices[:, second]]
    bulges = middles - (starts + ends) / 2
    bulges[np.linalg.norm(bulges, axis=-1) < _FLATNESS_TOLERANCE * np.linalg.norm(ends - starts, axis=-1)] = 0
    return vertices, bulges if bulges.any() else None


def _boundaries(contents: Contents, vertices: Array, d: int) -> tuple[Array, tuple[Group, ...], list[int]]:
    """Return the piece of the boundary for each [cell, face], the groups of faces, and the detached groups' numbers.

    A group is detached if it has a face that belongs to no cell.
    """
    blocks = [block for block in contents.blocks if block.dimension == d - 1 and len(block.numbers)]
    cell_faces = faces_of(vertices)
    listed_faces = [np.sort(_node_indices(contents, block.nodes[:, :d]), axis=1) for block in blocks]
    firsts, face_numbers = unique_rows(np.concatenate([cell_faces, *listed_faces]))
    cell_face_numbers = face_numbers[: len(cell_faces)]
    listed_face_numbers = face_numbers[len(cell_faces) :]
    cells_at_face = np.bincount(cell_face_numbers, minlength=len(firsts))
    if cells_at_face.max() > 2:
        raise UnusableMesh("some cells overlap, since a face belongs to three. Join the shapes with BooleanFragments")
    pieces, groups = _groups(contents, blocks, listed_face_numbers, cells_at_face == 1, inner=cells_at_face == 2)
    block_ends = np.cumsum([len(faces) for faces in listed_faces])
    is_detached = np.split(cells_at_face[listed_face_numbers] == 0, block_ends)
    detached = {number for block, rows in zip(blocks, is_detached) for number in np.unique(block.groups[rows]).tolist()}
    return pieces[cell_face_numbers].reshape(vertices.shape), groups, sorted(detached - {0})


def _groups(
    contents: Contents, blocks: list[Block], items: Array, counted: Array, inner: Array | None = None
) -> tuple[Array, tuple[Group, ...]]:
    """Divide cells into zones, or faces into pieces. Return each item's zone or piece, and the physical groups.

    An item is a cell or a face, and `items` gives the one that each row of the blocks describes. Two items get the same
    label if they belong to the same groups. Those outside the mask `counted` get -1. The mask `inner` marks the faces
    that lie between two cells.
    """
    starts = np.cumsum([0, *(len(block.numbers) for block in blocks)])
    items_by_block = [
        np.repeat(items[start:stop], block.groups.shape[1]) for start, stop, block in zip(starts, starts[1:], blocks)
    ]
    # These two arrays list every pair of an item and a group that it belongs to.
    pair_items = np.concatenate([[], *items_by_block])
    pair_groups = np.concatenate([[], *(block.groups.ravel() for block in blocks)]).astype(int)
    numbers = np.unique(pair_groups[pair_groups > 0]).tolist()
    members = {number: pair_items[pair_groups == number].astype(int) for number in numbers}
    labels = np.zeros(len(counted), int)
    for group_items in members.values():
        # Each group splits every set so far into the items inside it and those outside.
        labels[np.unique(group_items)] += labels.max() + 1
        labels = np.unique(labels, return_inverse=True)[1]
    labels[counted] = np.unique(labels[counted], return_inverse=True)[1]
    labels[~counted] = -1
    names = {number: contents.names.get((blocks[0].dimension, number), "") for number in members}
    keys = keys_of(names)
    groups = []
    for number, group_items in members.items():
        group_labels = tuple(np.unique(labels[group_items[counted[group_items]]]).tolist())
        is_inner = inner is not None and bool(inner[group_items].any())
        groups.append(Group(number, names[number], keys[number], group_labels, is_inner))
    return labels, tuple(groups)


def _refusal(shapes: Shapes, numbers: Array, bad: Array, fault: str, cure: str) -> UnusableMesh:
    """Return the error for the first `bad` cell, which gives its number in the file and its position."""
    cell = int(bad.argmax())
    place = ", ".join(f"{x:.6g}" for x in shapes.vertices[cell].mean(axis=0))
    return UnusableMesh(f"element {numbers[cell]}, at ({place}), {fault}. {cure}")


def _check_orientation(shapes: Shapes, numbers: Array, entities: Array) -> None:
    """Refuse a cell that has no volume, or whose orientation differs from that of nearly all others in its entity.

    Neither orientation is wrong in itself, since a whole surface may face either way. The `shapes` must have their
    vertices in the file's order.
    """
    d = shapes.dimension
    volumes = shapes.signed_volumes(np.ones((1, d + 1)))[:, 0]
    flat = np.abs(volumes) <= _DEGENERATE_VOLUME * np.ptp(shapes.vertices, axis=1).max(axis=1) ** d
    if flat.any():
        raise _refusal(shapes, numbers, flat, "is degenerate: it has no volume", "Mesh again")
    entity = np.unique(entities, return_inverse=True)[1]
    positive_fraction = (np.bincount(entity, volumes > 0) / np.bincount(entity))[entity]
    inverted = np.where(volumes > 0, positive_fraction, 1 - positive_fraction) < _MINORITY_FRACTION
    if inverted.any():
        raise _refusal(
            shapes, numbers, inverted, "is inverted", "Mesh again, or put its nodes in its neighbours' order"
        )


def _check_cells(mesh: Mesh, numbers: Array) -> None:
    """Refuse a mesh in which two neighbours lie on the same side of their face, or a curved cell folds over itself."""
    d = mesh.dimension
    shapes = mesh.shapes()
    others, their_faces = mesh.neighbours
    straight = Shapes(shapes.vertices, None).signed_volumes(np.ones((1, d + 1)))
    # This sign tells on which side of each face the cell lies. Both cells order a face's vertices alike, so their signs
    # can be compared.
    sides = np.sign(straight) * (-1) ** np.arange(d + 1)
    folded = ((others != BOUNDARY) & (sides == sides[others, their_faces])).any(axis=1)
    if folded.any():
        raise _refusal(shapes, numbers, folded, "is inverted, or overlaps its neighbour", "Mesh again")
    if mesh.bulges is not None:
        curved = np.flatnonzero(mesh.bulges.any(axis=(1, 2)))
        lattice = bernstein.powers(d, _JACOBIAN_DIVISIONS) / _JACOBIAN_DIVISIONS
        inverted = (shapes[curved].signed_volumes(lattice) / straight[curved]).min(axis=1) <= 0
        if inverted.any():
            raise _refusal(shapes[curved], numbers[curved], inverted, "is inverted by its curved side", _REMESH)


@lru_cache(maxsize=1)  # A fit reads its options many times, with the same mesh.
def seam(mesh: Mesh) -> Array | None:
    """Return the centre of a boundary face that lies on or in another cell, or None if there is no such face.

    Such a face shows that two shapes touch or overlap without sharing their nodes, so that nothing passes between them.
    """
    cells, faces = np.nonzero(mesh.pieces >= 0)
    d = mesh.dimension
    barycentric_centres = (1 - np.eye(d + 1))[faces, None] / d
    centres = mesh.shapes(cells).place(barycentric_centres)[:, 0]
    found = Finder(mesh.shapes())(centres)
    strays = found.points[found.cells != cells[found.points]]
    return centres[strays[0]] if len(strays) else None
