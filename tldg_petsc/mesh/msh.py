"""A parser of Gmsh's MSH files, of version 2.2 or 4.1, in text or binary. It gives their nodes, elements and names.

The words are Gmsh's: an entity is a point, curve, surface or volume of the geometry, and a tag is an identifying
number.

The existing readers do not serve. PETSc's hangs the other ranks when it fails, and meshio's fails on entities that are
in no physical group.
"""

import re
import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.functions import Array

# For each of Gmsh's element types that is supported, this gives the dimension and the number of nodes.
_ELEMENT_TYPES = {15: (0, 1), 1: (1, 2), 8: (1, 3), 2: (2, 3), 9: (2, 6), 4: (3, 4), 11: (3, 10)}
_UNSUPPORTED_TYPES = {
    "quadrangles": (3, 10, 16),
    "hexahedra": (5, 12, 17),
    "prisms": (6, 13, 18),
    "pyramids": (7, 14, 19),
}

# Format 2.2 is read in runs of similar elements, each of at most this many. A longer run takes fewer steps in Python,
# but more of the look ahead is wasted if the type changes often.
_MAX_RUN = 4096

_HEADER_BYTES = 4096  # The header is sought within this many bytes of the start, so other files are refused at once.

DAMAGED = "it is truncated or damaged. Save it again"


class UnusableMesh(Exception):
    """The file cannot be used as a mesh. The message says what is wrong with it, and how to put that right."""


class Block(NamedTuple):
    """Some elements of one type. Each array has a row for each element."""

    dimension: int
    numbers: Array  # These are the elements' own tags, by which messages name them.
    nodes: Array  # These are the tags of an element's nodes, with its vertices first.
    entities: Array  # This is the tag of the entity that an element belongs to.
    groups: Array  # These are the numbers of an element's physical groups, where 0 means none.


class Contents(NamedTuple):
    """Everything that is read from a file, before it is checked and made into a mesh."""

    tags: Array  # These are the nodes' tags, which need not be consecutive.
    points: Array  # These are the nodes' three coordinates.
    blocks: list[Block]
    names: dict[tuple[int, int], str]  # These are the physical groups' names, by dimension and number.
    boxes: dict[tuple[int, int], list[float]]  # Format 4.1 bounds each entity of the geometry, by dimension and tag.


class _SectionReader:
    """A reader of the successive numbers in one section of a file, whether that is text or binary.

    A `kind` of number is "i4" for an int, "f8" for a double, or "n" for a size_t, which has `size_t_bytes` bytes. The
    `byte_order` is "<" or ">" for a binary file, and empty for text.
    """

    def __init__(self, data: bytes, byte_order: str, size_t_bytes: int) -> None:
        self.byte_order = byte_order
        self.size_t_bytes = size_t_bytes
        self.position = 0
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # Some versions of NumPy only warn of text that is not a number.
            self.data = data if byte_order else np.fromstring(data.decode("ascii"), sep=" ")

    def take(self, kind: str, count: int, advance: bool = True) -> Array:
        """Return the next `count` numbers, and move past them unless `advance` is false."""
        if not 0 <= count <= self.remaining(kind):
            raise UnusableMesh(DAMAGED)
        if isinstance(self.data, bytes):
            values = np.frombuffer(self.data, self._dtype(kind), count, self.position)
            self.position += advance * values.nbytes
        else:
            values = self.data[self.position : self.position + count]
            self.position += advance * count
        return values.astype(float if kind == "f8" else np.int64)

    def remaining(self, kind: str) -> int:
        return (len(self.data) - self.position) // (self._dtype(kind).itemsize if self.byte_order else 1)

    def _dtype(self, kind: str) -> np.dtype:
        return np.dtype(self.byte_order + (f"u{self.size_t_bytes}" if kind == "n" else kind))

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])


def parse(data: bytes) -> Contents:
    """Return the contents of a file, given its bytes, or raise `UnusableMesh`."""
    header = re.search(rb"\$MeshFormat\s+(\S+) ([01]) (\d)\r?\n", data[:_HEADER_BYTES])
    if header is None:
        raise UnusableMesh(
            "it is not a Gmsh mesh. Make one with `gmsh -2 FILE.geo`, or -3, which writes FILE.msh; "
            "or ask meshio for the format gmsh22"
        )
    version = header[1].decode("ascii", "replace")
    if not version.startswith("2") and version != "4.1":
        raise UnusableMesh(f"it has Gmsh's format {version}. Save it as 4.1 or 2.2")
    if b"$PartitionedEntities" in data or b"$ParametricNodes" in data:
        raise UnusableMesh(
            "it is partitioned, or has parametric nodes. Save it without; the ranks share it out themselves"
        )
    # A binary file has the integer 1 after its header, so the first byte there shows the byte order.
    byte_order = ("<" if data[header.end()] else ">") if header[2] == b"1" else ""
    try:
        names = _names(_section(data, "PhysicalNames") if b"$PhysicalNames" in data else b"")
        nodes = _section(data, "Nodes")
        elements = _section(data, "Elements")
        if version.startswith("2"):
            return Contents(*_nodes_v2(nodes, byte_order), list(_blocks_v2(elements, byte_order)), names, {})
        reader_of = partial(_SectionReader, byte_order=byte_order, size_t_bytes=int(header[3]))
        groups, boxes = _entities(reader_of(_section(data, "Entities"))) if b"$Entities" in data else ({}, {})
        blocks = list(_blocks_v4(reader_of(elements), groups))
        return Contents(*_nodes_v4(reader_of(nodes)), blocks, names, boxes)
    except (ValueError, IndexError, DeprecationWarning):
        raise UnusableMesh(DAMAGED) from None


def _section(data: bytes, name: str) -> bytes:
    """Return what lies between the lines $name and $Endname, or raise a `ValueError` if either is missing."""
    start = data.index(b"\n", data.index(f"${name}".encode())) + 1
    return data[start : data.index(f"$End{name}".encode(), start)]


def _names(section: bytes) -> dict[tuple[int, int], str]:
    try:
        text = section.decode()
    except UnicodeDecodeError:
        text = section.decode("cp1252", "replace")
    return {(int(d), int(number)): name for d, number, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', text)}


def _element_type(number: int) -> tuple[int, int]:
    """Return the dimension and the number of nodes of an element type, or refuse it if it is not supported."""
    if number not in _ELEMENT_TYPES:
        kinds = [name for name, numbers in _UNSUPPORTED_TYPES.items() if number in numbers]
        if kinds:
            raise UnusableMesh(f"it has {kinds[0]}. Mesh with only triangles or tetrahedra: leave out Recombine")
        raise UnusableMesh(
            f"it has elements of Gmsh's type {number}. Mesh with triangles or tetrahedra of order 1 or 2"
        )
    return _ELEMENT_TYPES[number]


def _entities(reader: _SectionReader) -> tuple[dict[tuple[int, int], Array], dict[tuple[int, int], list[float]]]:
    """Return the physical groups of each entity, and its bounding box."""
    groups = {}
    boxes = {}
    for dimension, count in enumerate(reader.take("n", 4).tolist()):
        for _ in range(count):
            tag = reader.one("i4")
            boxes[dimension, tag] = reader.take("f8", 6 if dimension else 3).tolist()
            groups[dimension, tag] = np.abs(reader.take("i4", reader.one("n")))
            if dimension:  # The tags of the entities that bound this one are not needed.
                reader.take("i4", reader.one("n"))
    return groups, boxes


def _nodes_v4(reader: _SectionReader) -> tuple[Array, Array]:
    """Return the tags and coordinates of the nodes in format 4.1. Any parametric coordinates are dropped."""
    tags = []
    points = []
    for _ in range(reader.take("n", 4)[0]):
        dimension, _, parametric = reader.take("i4", 3).tolist()
        count = reader.one("n")
        width = 3 + dimension * bool(parametric)
        tags.append(reader.take("n", count))
        points.append(reader.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _blocks_v4(reader: _SectionReader, groups: dict[tuple[int, int], Array]) -> Iterator[Block]:
    """Yield the blocks of elements in format 4.1, given the physical groups of each entity."""
    for _ in range(reader.take("n", 4)[0]):
        _, entity, kind = reader.take("i4", 3).tolist()
        count = reader.one("n")
        dimension, nodes = _element_type(kind)
        rows = reader.take("n", count * (1 + nodes)).reshape(count, 1 + nodes)
        entity_groups = groups.get((dimension, entity), np.zeros(0, int))
        yield Block(dimension, rows[:, 0], rows[:, 1:], np.full(count, entity), np.tile(entity_groups, (count, 1)))
    if reader.remaining("n"):
        raise UnusableMesh(DAMAGED)


def _nodes_v2(section: bytes, byte_order: str) -> tuple[Array, Array]:
    """Return the tags and coordinates of the nodes in format 2.2."""
    count, _, rest = section.partition(b"\n")
    if byte_order:
        rows = np.frombuffer(rest, [("tag", f"{byte_order}i4"), ("point", f"{byte_order}f8", 3)], int(count))
        return rows["tag"].astype(np.int64), rows["point"].astype(float)
    rows = np.reshape(_SectionReader(rest, "", 0).data, (int(count), 4))
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _blocks_v2(section: bytes, byte_order: str) -> Iterator[Block]:
    """Yield the elements in format 2.2, in blocks of consecutive ones that have the same type and number of tags.

    In text, an element is written as its number, its type, its number of tags, the tags, and its nodes. In binary, a
    header gives a type, a count of elements and their number of tags, and each of those elements then has its number,
    its tags and its nodes. The first tag is the physical group, and the second is the entity.
    """
    count, _, rest = section.partition(b"\n")
    unread = int(count)
    reader = _SectionReader(rest, byte_order, 4)
    while unread > 0:
        head = reader.take("i4", 3, advance=False).tolist()
        kind = head[0 if byte_order else 1]
        tags = head[2]
        dimension, nodes = _element_type(kind)
        # Each branch gives rows that hold an element's number, its tags and its nodes.
        if byte_order and head[1] > 1:  # One header serves many elements.
            reader.take("i4", 3)
            rows = reader.take("i4", head[1] * (1 + tags + nodes)).reshape(head[1], -1)
        elif byte_order:  # Each element has a header of its own.
            rows = _similar_rows(reader, 4 + tags + nodes, [0, 1, 2], unread)[:, 3:]
        else:
            rows = np.delete(_similar_rows(reader, 3 + tags + nodes, [1, 2], unread), [1, 2], axis=1)
        unread -= len(rows)
        entities = rows[:, 2] if tags > 1 else np.zeros(len(rows), int)
        yield Block(dimension, rows[:, 0], rows[:, -nodes:], entities, np.abs(rows[:, 1 : 1 + min(tags, 1)]))
    if reader.remaining("i4"):
        raise UnusableMesh(DAMAGED)


def _similar_rows(reader: _SectionReader, width: int, same: list[int], limit: int) -> Array:
    """Read up to `limit` rows of the given width, for as long as they agree with the first in the columns `same`."""
    count = max(1, min(_MAX_RUN, limit, reader.remaining("i4") // width))
    rows = reader.take("i4", count * width, advance=False).reshape(count, width)
    agrees = (rows[:, same] == rows[0, same]).all(axis=1)
    count = int(np.logical_and.accumulate(agrees).sum())
    return reader.take("i4", count * width).reshape(count, width)
