"""The exchange of data among the ranks in two-phase I/O.

Each rank computes on a box of a global array: a tensor product of indices, whose entries lie scattered through the
file. For reading and writing, each rank instead takes a run: as many entries, but consecutive in the file's C order.

MPI-IO's collective calls would make the same exchange, but then a write that fails on one rank is either not reported,
or leaves the others waiting.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..model.functions import Array
from ..runtime.parallel import Comm
from ..runtime.partition import Layout, Partition


class _ExchangePlan(NamedTuple):
    """What one rank sends and receives in going from boxes to runs. The way back uses the same plan in reverse."""

    send_counts: Array  # This rank's box has this many items for each rank's run.
    receive_counts: Array  # This rank's run takes this many items from each rank's box.
    run_positions: Array  # The received items belong at these positions in the run.
    send_order: Array | slice  # This index puts the box's items into the file's order, in which they are sent.


class Redistribution:
    """The exchange between boxes and runs, for an array of shape (rows, *boxes.shape).

    Each of the rows is divided among the ranks as `boxes` says. An item of the array may itself be a small array, such
    as the coefficients of one cell. All ranks must construct this and call its methods together.
    """

    def __init__(self, comm: Comm, boxes: Layout, rows: int) -> None:
        self.comm = comm
        self.boxes = boxes
        self.rows = rows
        self.box_shape = (rows, *map(len, boxes.indices(comm.rank)))
        self.count = math.prod(self.box_shape)  # The box and the run both have this many items.
        # The run of rank r consists of the items from bounds[r] up to bounds[r + 1].
        self.bounds = np.cumsum([0, *comm.allgather(self.count)])
        self.start = int(self.bounds[comm.rank])
        self.is_in_file_order = isinstance(boxes, Partition)  # A rank may hold the cells of a mesh in any order.
        # No exchange is needed on one rank, or for a single row that is cut along its first axis only.
        is_contiguous = comm.size == 1 or (rows == 1 and math.prod(boxes.pieces[1:]) == 1)
        self.box_is_run = self.is_in_file_order and is_contiguous

    @cached_property
    def _plan(self) -> _ExchangePlan:
        indices = np.ix_(np.arange(self.rows), *self.boxes.indices(self.comm.rank))
        # These are the flat indices in the whole array of this box's items.
        positions = np.ravel_multi_index(indices, (self.rows, *self.boxes.shape)).ravel()
        send_order = slice(None) if self.is_in_file_order else np.argsort(positions)
        positions = positions[send_order]
        send_counts = np.diff(np.searchsorted(positions, self.bounds))
        receive_counts = np.array(self.comm.alltoall(send_counts.tolist()))
        run_positions = self._exchange(positions[:, None], send_counts, receive_counts).ravel() - self.start
        return _ExchangePlan(send_counts, receive_counts, run_positions, send_order)

    def _exchange(self, items: Array, send_counts: Array, receive_counts: Array) -> Array:
        """Send the rows of `items` to the ranks in turn, and return the rows received, in the order of the senders."""
        out = np.empty_like(items)
        width = items.shape[1]
        self.comm.Alltoallv([items, (width * send_counts).tolist()], [out, (width * receive_counts).tolist()])
        return out

    def to_run(self, values: Array) -> Array:
        """Return this rank's run as a flat array, given the values in its box."""
        items = np.ascontiguousarray(values).reshape(self.count, -1)
        if self.box_is_run:
            return items.ravel()
        plan = self._plan
        run = np.empty_like(items)
        run[plan.run_positions] = self._exchange(items[plan.send_order], plan.send_counts, plan.receive_counts)
        return run.ravel()

    def to_box(self, run: Array) -> Array:
        """Return this rank's box with a row for each item, given its run. The run is overwritten."""
        items = run.reshape(self.count, -1)
        if self.box_is_run:
            return items
        plan = self._plan
        items[plan.send_order] = self._exchange(items[plan.run_positions], plan.receive_counts, plan.send_counts)
        return items


def blocks(shape: Sequence[int], start: int, run: Array) -> Iterator[tuple[tuple[Any, ...], Array]]:
    """Cut a run into the rectangular blocks that HDF5 can address, and yield each one's index and its view of the run.

    The run begins at the flat index `start` of a C-ordered array of the given shape. A block has a single index along
    the leading axes and a slice along the next, and it spans all the remaining axes.
    """
    strides = [math.prod(shape[a + 1 :]) for a in range(len(shape))]
    while len(run):
        corner = [int(i) for i in np.unravel_index(start, shape)]
        # The slice is along the first axis for which a whole subarray both begins here and fits in the run.
        a = next(a for a, stride in enumerate(strides) if start % stride == 0 and stride <= len(run))
        count = min(len(run) // strides[a], shape[a] - corner[a])
        size = count * strides[a]
        yield (*corner[:a], slice(corner[a], corner[a] + count)), run[:size].reshape(count, *shape[a + 1 :])
        start = start + size
        run = run[size:]


def read_run(dataset: Any, first_row: int, redistribution: Redistribution) -> Array:
    """Return this rank's run of a dataset's rows from `first_row` on. Unlike `to_box`, this does not communicate."""
    item_size = math.prod(dataset.shape[1 + len(redistribution.boxes.shape) :])
    run = np.empty(redistribution.count * item_size)
    start = first_row * math.prod(dataset.shape[1:]) + redistribution.start * item_size
    for index, block in blocks(dataset.shape, start, run):
        dataset.read_direct(block, index)
    return run
