"""The nodes, elements and names in a Gmsh file of version 2.2 or 4.1, as text or binary.

PETSc's reader hangs the other ranks when it fails, and meshio's fails on entities that are in no physical group.
"""

import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.functions import Array

# By Gmsh's type: the dimension, and the number of nodes.
_TYPES = {15: (0, 1), 1: (1, 2), 8: (1, 3), 2: (2, 3), 9: (2, 6), 4: (3, 4), 11: (3, 10)}
_OTHERS = {"quadrangles": (3, 10, 16), "hexahedra": (5, 12, 17), "prisms": (6, 13, 18), "pyramids": (7, 14, 19)}
_WINDOW = 4096  # elements that are looked at for a run of one type
DAMAGED = "it is truncated or damaged. Save it again"


class Unusable(Exception):
    """What is wrong with the file, and the cure."""


class Block(NamedTuple):
    """Elements of one type, with a row for each."""

    dimension: int
    numbers: Array
    nodes: Array
    entities: Array
    groups: Array  # [element, i]: physical numbers, or 0


class Contents(NamedTuple):
    tags: Array  # of the nodes
    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str]  # by dimension and number
    boxes: dict[tuple[int, int], list[float]]  # Format 4.1 bounds each entity of the geometry, by dimension and tag.


class _Numbers:
    """Those of one section, in turn. Kinds are NumPy's codes, and "n" for a size."""

    def __init__(self, data: bytes, order: str, size: int) -> None:
        """`order` is that of the bytes, or empty for text."""
        self.order = order
        self.size = size
        self.at = 0
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            self.data = data if order else np.fromstring(data.decode("ascii"), sep=" ")

    def take(self, kind: str, count: int, advance: bool = True) -> Array:
        if not 0 <= count <= self.left(kind):
            raise Unusable(DAMAGED)
        if isinstance(self.data, bytes):
            values = np.frombuffer(self.data, self._type(kind), count, self.at)
            self.at += advance * values.nbytes
        else:
            values = self.data[self.at : self.at + count]
            self.at += advance * count
        return values.astype(float if kind == "f8" else np.int64)

    def left(self, kind: str) -> int:
        return (len(self.data) - self.at) // (self._type(kind).itemsize if self.order else 1)

    def _type(self, kind: str) -> np.dtype:
        return np.dtype(self.order + (f"u{self.size}" if kind == "n" else kind))

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])


def parse(data: bytes) -> Contents:
    header = re.search(rb"\$MeshFormat\s+(\S+) ([01]) (\d)\r?\n", data[:4096])
    if header is None:
        raise Unusable(
            "it is not a Gmsh mesh. Make one with `gmsh -2 FILE.geo`, or -3, which writes FILE.msh; "
            "or ask meshio for the format gmsh22"
        )
    version = header[1].decode("ascii", "replace")
    if not version.startswith("2") and version != "4.1":
        raise Unusable(f"it has Gmsh's format {version}. Save it as 4.1 or 2.2")
    if b"$PartitionedEntities" in data or b"$ParametricNodes" in data:
        raise Unusable("it is partitioned, or has parametric nodes. Save it without; the ranks share it out themselves")
    order = ("<" if data[header.end()] else ">") if header[2] == b"1" else ""
    try:
        names = _names(_section(data, "PhysicalNames") if b"$PhysicalNames" in data else b"")
        nodes = _section(data, "Nodes")
        elements = _section(data, "Elements")
        if version.startswith("2"):
            return Contents(*_old_nodes(nodes, order), list(_old_blocks(elements, order)), names, {})
        size = int(header[3])
        groups, boxes = (
            _entities(_Numbers(_section(data, "Entities"), order, size)) if b"$Entities" in data else ({}, {})
        )
        blocks = list(_blocks(_Numbers(elements, order, size), groups))
        return Contents(*_nodes(_Numbers(nodes, order, size)), blocks, names, boxes)
    except (ValueError, IndexError, DeprecationWarning):
        raise Unusable(DAMAGED) from None


def _section(data: bytes, name: str) -> bytes:
    start = data.index(b"\n", data.index(f"${name}".encode())) + 1
    return data[start : data.index(f"$End{name}".encode(), start)]


def _names(section: bytes) -> dict[tuple[int, int], str]:
    try:
        text = section.decode()
    except UnicodeDecodeError:
        text = section.decode("cp1252", "replace")
    return {(int(d), int(number)): name for d, number, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', text)}


def _type(number: int) -> tuple[int, int]:
    if number not in _TYPES:
        kinds = [name for name, numbers in _OTHERS.items() if number in numbers]
        if kinds:
            raise Unusable(f"it has {kinds[0]}. Mesh with only triangles or tetrahedra: leave out Recombine")
        raise Unusable(f"it has elements of Gmsh's type {number}. Mesh with triangles or tetrahedra of order 1 or 2")
    return _TYPES[number]


def _entities(numbers: _Numbers) -> tuple[dict[tuple[int, int], Array], dict[tuple[int, int], list[float]]]:
    """Return the physical groups of each entity, and its bounding box."""
    groups = {}
    boxes = {}
    for dimension, count in enumerate(numbers.take("n", 4).tolist()):
        for _ in range(count):
            tag = numbers.one("i4")
            boxes[dimension, tag] = numbers.take("f8", 6 if dimension else 3).tolist()
            groups[dimension, tag] = np.abs(numbers.take("i4", numbers.one("n")))
            if dimension:
                numbers.take("i4", numbers.one("n"))
    return groups, boxes


def _nodes(numbers: _Numbers) -> tuple[Array, Array]:
    tags = []
    points = []
    for _ in range(numbers.take("n", 4)[0]):
        dimension, _, parametric = numbers.take("i4", 3).tolist()
        count = numbers.one("n")
        width = 3 + dimension * bool(parametric)
        tags.append(numbers.take("n", count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _blocks(numbers: _Numbers, groups: dict[tuple[int, int], Array]) -> Iterator[Block]:
    for _ in range(numbers.take("n", 4)[0]):
        _, entity, kind = numbers.take("i4", 3).tolist()
        count = numbers.one("n")
        dimension, nodes = _type(kind)
        rows = numbers.take("n", count * (1 + nodes)).reshape(count, 1 + nodes)
        own = groups.get((dimension, entity), np.zeros(0, int))
        yield Block(dimension, rows[:, 0], rows[:, 1:], np.full(count, entity), np.tile(own, (count, 1)))
    if numbers.left("n"):
        raise Unusable(DAMAGED)


def _old_nodes(section: bytes, order: str) -> tuple[Array, Array]:
    count, _, rest = section.partition(b"\n")
    if order:
        rows = np.frombuffer(rest, [("tag", f"{order}i4"), ("point", f"{order}f8", 3)], int(count))
        return rows["tag"].astype(np.int64), rows["point"].astype(float)
    rows = np.reshape(_Numbers(rest, "", 0).data, (int(count), 4))
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _old_blocks(section: bytes, order: str) -> Iterator[Block]:
    count, _, rest = section.partition(b"\n")
    left = int(count)
    numbers = _Numbers(rest, order, 4)
    while left > 0:
        head = numbers.take("i4", 3, advance=False).tolist()
        kind = head[0 if order else 1]
        tags = head[2]
        dimension, nodes = _type(kind)
        if order and head[1] > 1:  # one header serves many elements
            numbers.take("i4", 3)
            rows = numbers.take("i4", head[1] * (1 + tags + nodes)).reshape(head[1], -1)
        elif order:
            rows = _run(numbers, 4 + tags + nodes, [0, 1, 2], left)[:, 3:]
        else:
            rows = np.delete(_run(numbers, 3 + tags + nodes, [1, 2], left), [1, 2], axis=1)
        left -= len(rows)
        entities = rows[:, 2] if tags > 1 else np.zeros(len(rows), int)
        yield Block(dimension, rows[:, 0], rows[:, -nodes:], entities, np.abs(rows[:, 1 : 1 + min(tags, 1)]))
    if numbers.left("i4"):
        raise Unusable(DAMAGED)


def _run(numbers: _Numbers, width: int, same: list[int], most: int) -> Array:
    """The next rows, for as long as they agree in some columns."""
    count = max(1, min(_WINDOW, most, numbers.left("i4") // width))
    rows = numbers.take("i4", count * width, advance=False).reshape(count, width)
    count = int(np.logical_and.accumulate((rows[:, same] == rows[0, same]).all(axis=1)).sum())
    return numbers.take("i4", count * width).reshape(count, width)
