"""The ways in which ranks put numbers into the datasets of a file that is already laid out.

All the writers produce the same bytes. They make only independent writes, since a collective one can hang or report
success after it has failed on one rank. Open MPI can report a false success for any write, so each is also read back.
"""

import math
import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import h5py
import numpy as np

from ..model.functions import Array
from ..runtime.parallel import MPI, Comm
from . import disk
from .runs import blocks

# A stripe has this many bytes, which must be a multiple of any system's page. No more than a stripe is written at a
# time, which bounds the RAM that reading it back takes.
_STRIPE_BYTES = 2**22


class Place(NamedTuple):
    """The offset in bytes at which a dataset's numbers begin in the file, and their type."""

    offset: int
    dtype: Any


class Run(NamedTuple):
    """A run is a stretch of consecutive numbers of a dataset, in C order, from the flat index `start` on."""

    dataset: str
    start: int
    values: Array


class Writer(Protocol):
    """A way to write numbers into a file that all the ranks have open."""

    description: str  # This names the writer in the summary that the user sees.

    def write(self, runs: Sequence[Run]) -> None:
        """Write this rank's runs, in order, or raise an error on this rank. Every rank must call it."""

    def close(self) -> None:
        """Close the file on all ranks together. This raises nothing, since all that matters has been synced by then."""


class Hdf5Writer:
    """This writer goes through HDF5's parallel driver."""

    description = "hdf5, through HDF5's parallel driver"

    def __init__(self, comm: Comm, name: Path, descriptor: int, datasets: Iterable[str]) -> None:
        """Open the file that this rank already has open as `descriptor`."""
        self._file = h5py.File(name, "r+", driver="mpio", comm=comm)
        # All ranks open the datasets now, since h5py may make a collective call as it does so.
        self._datasets = {dataset: self._file[dataset].id for dataset in datasets}
        self._mpi_descriptors = disk.other_descriptors(descriptor)

    def write(self, runs: Sequence[Run]) -> None:
        for name, start, values in runs:
            dataset = self._datasets[name]
            count = _STRIPE_BYTES // values.itemsize
            for first in range(0, len(values), count):
                for index, block in blocks(dataset.shape, start + first, values[first : first + count]):
                    self._write_block(dataset, index, block)

    @staticmethod
    def _write_block(dataset: Any, index: tuple[Any, ...], block: Array) -> None:
        """Write a block at an index that `blocks` gave, and check that it reads back.

        HDF5's own calls cost a tenth of h5py's indexing, which matters for the many short series.
        """
        *corner, rows = index
        in_file = dataset.get_space()
        start = (*corner, rows.start, *[0] * (block.ndim - 1))
        counts = (*[1] * len(corner), *block.shape)
        in_file.select_hyperslab(start, counts)
        in_ram = h5py.h5s.create_simple((math.prod(block.shape),))
        # The buffer starts with every bit inverted, so that a read that does nothing cannot match.
        read_back = (~block.view(np.uint8)).view(block.dtype)
        dataset.write(in_ram, in_file, block)
        dataset.read(in_ram, in_file, read_back)
        if read_back.tobytes() != block.tobytes():
            raise disk.not_read_back()

    def close(self) -> None:
        """Close the file without letting HDF5 write to it.

        On closing, one rank writes the superblock again, and if that fails, the others wait for it for ever. No
        metadata has changed since the file was laid out. So MPI's descriptors are first pointed at a scratch file,
        where that write can neither fail with the disk nor be torn by a kill.
        """
        with suppress(OSError), _scratch_file() as scratch:
            for descriptor in self._mpi_descriptors:
                os.dup2(scratch.fileno(), descriptor)
        self._datasets.clear()
        with suppress(OSError, RuntimeError):
            self._file.close()


def _scratch_file() -> Any:
    """Return an open file without a name, in RAM if the system offers that."""
    return os.fdopen(os.memfd_create("tldg"), "rb+") if hasattr(os, "memfd_create") else tempfile.TemporaryFile()


class MpiIoWriter:
    """This writer bypasses HDF5, and writes at the datasets' offsets through MPI-IO."""

    description = "direct, through MPI-IO"

    def __init__(self, comm: Comm, name: Path, places: Mapping[str, Place]) -> None:
        self._file = MPI.File.Open(comm, str(name), MPI.MODE_RDWR)
        self._places = places

    def write(self, runs: Sequence[Run]) -> None:
        for offset, data in _stripes(runs, self._places):
            read_back = ~data  # With every bit inverted, a read that does nothing cannot match.
            self._file.Write_at(offset, data)
            self._file.Read_at(offset, read_back)
            if not np.array_equal(read_back, data):
                raise disk.not_read_back()

    def close(self) -> None:
        with suppress(MPI.Exception):
            self._file.Close()


class StripedWriter:
    """This writer writes at the datasets' offsets through the operating system, and needs no locks.

    Without a lock, Linux's NFS client may widen a write to a whole page, and so undo another machine's write to that
    page. So the file is dealt out among the ranks in stripes of whole pages, and only a stripe's owner writes to it.
    """

    def __init__(self, comm: Comm, descriptor: int, places: Mapping[str, Place]) -> None:
        self.description = "direct" if comm.size == 1 else "direct, in stripes, since the file system shares no locks"
        self._comm = comm
        self._descriptor = descriptor
        self._places = places

    def write(self, runs: Sequence[Run]) -> None:
        by_owner: list[list[tuple[int, Array]]] = [[] for _ in range(self._comm.size)]
        for offset, data in _stripes(runs, self._places):
            by_owner[offset // _STRIPE_BYTES % self._comm.size].append((offset, data))
        by_sender = self._comm.alltoall(by_owner) if self._comm.size > 1 else by_owner
        for parts in by_sender:
            for offset, data in parts:
                disk.write_at(self._descriptor, offset, data)

    def close(self) -> None:
        """There is nothing to close but the descriptor, which belongs to the caller."""


def _stripes(runs: Sequence[Run], places: Mapping[str, Place]) -> list[tuple[int, Array]]:
    """Return the runs' bytes with their offsets, cut wherever an offset is a multiple of a stripe's length."""
    parts = []
    for name, start, values in runs:
        offset = places[name].offset + start * values.itemsize
        data = values.view(np.uint8)
        while len(data):
            length = _STRIPE_BYTES - offset % _STRIPE_BYTES
            parts.append((offset, data[:length]))
            offset += length
            data = data[length:]
    return parts
