"""Cells that have been split, and the arrays that were given for the whole cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .functions import Array, CellValues


@dataclass(frozen=True)
class Subdivision:
    """A splitting of each cell into some consecutive children. A box has arrays for each axis, and a mesh has one."""

    first_children: Sequence[Array]  # The children of parent i are numbered from entry i up to entry i + 1.
    edges: Sequence[Array] = ()  # On a box, these are the edges of the children.

    @classmethod
    def even(cls, cells: Sequence[int], children: int) -> "Subdivision":
        """Return the splitting of each cell into equally many children along each axis."""
        return cls([children * np.arange(n + 1) for n in cells], [np.arange(children * n + 1) for n in cells])


class Subdivided(CellValues):
    """An array of cell values, in which each child takes its parent's. Values on faces are interpolated linearly."""

    def __init__(self, field: CellValues, subdivision: Subdivision) -> None:
        self._field = field
        self._subdivision = subdivision
        self.label = field.label
        self.faces = field.faces

    def read(self, cells: Sequence[Array]) -> Array:
        firsts = self._subdivision.first_children
        parents = [np.searchsorted(first, numbers, "right") - 1 for first, numbers in zip(firsts, cells)]
        values = self._field.read(parents)
        a = self.faces
        if a is None:
            return values
        edges = self._subdivision.edges[a]
        is_inside = cells[a] > firsts[a][parents[a]]  # Such a face lies within its parent, and not on the lower face.
        lower = edges[firsts[a][parents[a]]]
        parents[a] = parents[a] + is_inside
        fractions = (edges[cells[a]] - lower) / np.where(is_inside, edges[firsts[a][parents[a]]] - lower, 1)
        fractions = fractions.reshape([-1 if b == a else 1 for b in range(len(cells))])
        return np.asarray(values + fractions * (self._field.read(parents) - values))
