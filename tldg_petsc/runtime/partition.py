"""Divides a tensor of indices into one box for each rank, and numbers its entries rank by rank as PETSc does."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..model.functions import Array


class Layout(Protocol):
    """Which entries of a global array each rank holds. They form a tensor product of indices."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the global array."""

    @property
    def pieces(self) -> tuple[int, ...]:
        """Return the number of ranks along each axis."""

    @property
    def largest(self) -> int:
        """Return the largest number of entries that any rank holds."""

    def indices(self, rank: int) -> list[Array]:
        """Return a rank's indices along each axis. A rank may ask only for its own."""

    def box(self, rank: int) -> tuple[Any, ...]:
        """Return an index that selects a rank's entries from the global array."""


@dataclass(frozen=True)
class Scattered:
    """A layout in which a rank holds any rows, in any order."""

    shape: tuple[int, ...]
    pieces: tuple[int, ...]
    largest: int
    rows: Array

    def indices(self, rank: int) -> list[Array]:
        return [self.rows, *map(np.arange, self.shape[1:])]

    def box(self, rank: int) -> tuple[Any, ...]:
        return (self.rows,)


@dataclass(frozen=True)
class Partition:
    """A layout in which each rank holds one box."""

    cuts: tuple[tuple[int, ...], ...]  # For each axis, these are the starts of its pieces, followed by its length.

    @property
    def pieces(self) -> tuple[int, ...]:
        return tuple(len(cuts) - 1 for cuts in self.cuts)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(cuts[-1] for cuts in self.cuts)

    @property
    def largest(self) -> int:
        return math.prod(int(np.diff(cuts).max()) for cuts in self.cuts)

    def box(self, rank: int) -> tuple[slice, ...]:
        return tuple(slice(cuts[i], cuts[i + 1]) for cuts, i in zip(self.cuts, np.unravel_index(rank, self.pieces)))

    def indices(self, rank: int) -> list[Array]:
        return [np.arange(part.start, part.stop) for part in self.box(rank)]

    def scaled(self, factor: int) -> "Partition":
        """Return the partition in which each entry has become `factor` entries along every axis."""
        return Partition(tuple(tuple(factor * cut for cut in cuts) for cuts in self.cuts))

    def with_last_face(self, axis: int | None) -> "Partition":
        """Return the partition of the faces along `axis` of these cells. The last boxes get one entry more."""
        return Partition(tuple((*cuts[:-1], cuts[-1] + (a == axis)) for a, cuts in enumerate(self.cuts)))

    def number(self, indices: Sequence[Array]) -> Array:
        """Return the global numbers of a tensor product of indices. Within a box, the last axis runs fastest."""
        before = np.int64(0)
        inside = np.int64(0)
        volume = np.int64(1)
        for a, (cuts, index) in enumerate(zip(map(np.array, self.cuts), indices)):
            piece = (np.searchsorted(cuts, index, "right") - 1).reshape(-1, *[1] * (len(indices) - 1 - a))
            start = cuts[piece]
            width = np.diff(cuts)[piece]
            before = before * cuts[-1] + volume * start
            inside = inside * width + (index.reshape(piece.shape) - start)
            volume = volume * width
        return np.asarray(before + inside)


def _factorisations(count: int, parts: int) -> Iterator[tuple[int, ...]]:
    if parts == 1:
        yield (count,)
        return
    for first in range(count, 0, -1):
        if count % first == 0:
            yield from ((first, *rest) for rest in _factorisations(count // first, parts - 1))


def partitions(shape: Sequence[int], ranks: int) -> list[Partition]:
    """Return every way to cut `shape` into a grid of boxes, some of which may be empty.

    Those that cut the first axes most come first.
    """
    return [
        Partition(tuple(tuple(n * i // p for i in range(p + 1)) for n, p in zip(shape, pieces)))
        for pieces in _factorisations(ranks, len(shape))
    ]


def balanced(cells: Sequence[int], ranks: int) -> Partition | None:
    """Return the partition whose largest box with its halo is smallest, or None if all leave some rank no cell."""

    def load(partition: Partition) -> int:
        return math.prod(-(-n // p) + min(p - 1, 2) for n, p in zip(cells, partition.pieces))

    full = [partition for partition in partitions(cells, ranks) if all(np.less_equal(partition.pieces, cells))]
    return min(full, key=load, default=None)


def most_ranks(cells: Sequence[int], ranks: int) -> int:
    """Return the most ranks, up to this many, that can each have a box of these cells."""
    return next(count for count in range(ranks, 0, -1) if balanced(cells, count))
