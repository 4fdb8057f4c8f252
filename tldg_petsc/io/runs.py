"""Moving an array between the ranks' boxes and one unbroken run of it for each rank, as it lies in a file.

This is the first phase of a collective read or write. MPI-IO would do it too, but then a write that fails on one rank
is either not reported, or leaves the others waiting.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..model.functions import Array
from ..runtime.parallel import Comm
from ..runtime.partition import Layout, Partition


class Runs:
    """For `rows` arrays in a row, each cut into `boxes`. An item of them may itself be a small array."""

    def __init__(self, comm: Comm, boxes: Layout, rows: int) -> None:
        self.comm = comm
        self.boxes = boxes
        self.rows = rows
        self.box_shape = (rows, *map(len, boxes.indices(comm.rank)))
        self.count = math.prod(self.box_shape)  # of items, in the box and in the run alike
        self.bounds = np.cumsum([0, *comm.allgather(self.count)])
        self.start = int(self.bounds[comm.rank])
        self.in_order = isinstance(boxes, Partition)
        self.in_place = self.in_order and (comm.size == 1 or (rows == 1 and math.prod(boxes.pieces[1:]) == 1))

    @cached_property
    def _plan(self) -> tuple[Array, Array, Array, Array | slice]:
        """How many items this rank's box has for each run, how many its run takes from each box, and their places.

        Last comes the order in which this rank sends its items.
        """
        indices = np.ix_(np.arange(self.rows), *self.boxes.indices(self.comm.rank))
        places = np.ravel_multi_index(indices, (self.rows, *self.boxes.shape)).ravel()
        order = slice(None) if self.in_order else np.argsort(places)
        places = places[order]
        given = np.diff(np.searchsorted(places, self.bounds))
        taken = np.array(self.comm.alltoall(given.tolist()))
        return given, taken, self._exchange(places[:, None], given, taken).ravel() - self.start, order

    def _exchange(self, items: Array, sent: Array, received: Array) -> Array:
        out = np.empty_like(items)
        width = items.shape[1]
        self.comm.Alltoallv([items, (width * sent).tolist()], [out, (width * received).tolist()])
        return out

    def from_box(self, values: Array) -> Array:
        items = np.ascontiguousarray(values).reshape(self.count, -1)
        if self.in_place:
            return items.ravel()
        given, taken, places, order = self._plan
        run = np.empty_like(items)
        run[places] = self._exchange(items[order], given, taken)
        return run.ravel()

    def to_box(self, run: Array) -> Array:
        items = run.reshape(self.count, -1)
        if self.in_place:
            return items
        given, taken, places, order = self._plan
        items[order] = self._exchange(items[places], taken, given)
        return items


def blocks(shape: Sequence[int], start: int, run: Array) -> Iterator[tuple[tuple[Any, ...], Array]]:
    """Cut a run of a C-ordered array, from the flat index `start` on, into blocks. Give each one's index and view."""
    strides = [math.prod(shape[a + 1 :]) for a in range(len(shape))]
    while len(run):
        corner = [int(i) for i in np.unravel_index(start, shape)]
        a = next(a for a, stride in enumerate(strides) if start % stride == 0 and stride <= len(run))
        count = min(len(run) // strides[a], shape[a] - corner[a])
        size = count * strides[a]
        yield (*corner[:a], slice(corner[a], corner[a] + count)), run[:size].reshape(count, *shape[a + 1 :])
        start = start + size
        run = run[size:]


def read_run(dataset: Any, first_row: int, runs: Runs) -> Array:
    """This rank's run of a dataset's rows from `first_row` on. `runs.to_box` hands it on."""
    width = math.prod(dataset.shape[1 + len(runs.boxes.shape) :])
    run = np.empty(runs.count * width)
    for index, block in blocks(dataset.shape, first_row * math.prod(dataset.shape[1:]) + runs.start * width, run):
        dataset.read_direct(block, index)
    return run
