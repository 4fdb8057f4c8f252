"""A whole mesh, and its named groups."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.functions import Array
from .shapes import Shapes

BOUNDARY = -1  # in place of a neighbour


class Group(NamedTuple):
    """One of Gmsh's physical groups. They may overlap, so each is made of zones, or of pieces, that do not."""

    number: int
    name: str
    key: str  # unique among its kind
    members: tuple[int, ...]
    is_inner: bool = False  # whether some of its faces lie between cells


class Neighbours(NamedTuple):
    """As [cell, face]."""

    cells: Array
    faces: Array  # the same face, as that cell numbers it


def faces_of(cells: Array) -> Array:
    """Their vertices, in a row for each face of each cell."""
    corners = cells.shape[1]
    return cells[:, [np.delete(np.arange(corners), face) for face in range(corners)]].reshape(-1, corners - 1)


def distinct(rows: Array) -> tuple[Array, Array]:
    """The first of each distinct row, in sorted order; and for every row, its number among those."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))[: len(rows)]
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(is_new) - 1
    return order[is_new], numbers


def neighbours_of(cells: Array) -> Neighbours:
    numbers = distinct(faces_of(cells))[1]
    order = np.argsort(numbers, kind="stable")
    pairs = np.flatnonzero(np.diff(numbers[order]) == 0)
    other = np.full(len(numbers), BOUNDARY)
    other[order[pairs]] = order[pairs + 1]
    other[order[pairs + 1]] = order[pairs]
    return Neighbours(*np.divmod(other.reshape(cells.shape), cells.shape[1]))


@dataclass(frozen=True, eq=False)
class Mesh:
    """A cell's vertices are in increasing order, so that both sides of a face see its points in the same order."""

    points: Array
    cells: Array
    bulges: Array | None
    zones: Array  # of each cell
    pieces: Array  # [cell, face]: of the boundary, or -1
    regions: tuple[Group, ...]
    boundaries: tuple[Group, ...]
    omission: str = ""  # what its file shows to be missing from it, for a warning

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    def shapes(self, cells: Array | slice = slice(None)) -> Shapes:
        return Shapes(self.points[self.cells[cells]], None if self.bulges is None else self.bulges[cells])

    @cached_property
    def neighbours(self) -> Neighbours:
        return neighbours_of(self.cells)
