"""An HDF5 file that all ranks write, and that a kill or a failed write at any moment leaves readable and right.

HDF5's metadata is what a kill can tear. So rank 0 lays the whole file out under another name, and after it is renamed
into place nothing but raw numbers are ever written. Each write is one rank's unbroken run of bytes, and is read back.

The ranks write through MPI-IO at the datasets' offsets, as HDF5's own parallel driver would. That driver cannot be
used: it rewrites the superblock on closing, and if that write fails, all ranks hang inside it.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import RunError
from ..problem import Array
from ..runtime.parallel import MPI, Comm, together
from . import disk
from .mpi_name import mpi_name
from .runs import Runs

_PIECE = 2**22  # bytes written and read back at a time
_CURE = "Check the disk's space and your quota, or choose another -tldg_output."


def reserve(file: Any, name: str, shape: tuple[int, ...], dtype: Any = float, fill: Any = None) -> Any:
    """A contiguous dataset whose place in the file is fixed at once."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    dataset = file.create_dataset(name, shape, dtype, dcpl=properties)
    for first in range(0, shape[0] if fill is not None and dataset.size else 0, 2**16):
        dataset[first : first + 2**16] = np.full((min(2**16, shape[0] - first), *shape[1:]), fill)
    return dataset


class SharedFile:
    def __init__(self, comm: Comm, path: Path, size: int, lay_out: Callable[[Any], None], libver: Any) -> None:
        """Create the file, of about `size` bytes, beside `path`. `publish` puts it there."""
        self.comm, self.path, self.current = comm, path, path.with_name(path.name + ".partial")
        self.failed = False  # once a write has, nothing may be marked as whole
        self.file: Any = None  # MPI's, if there are several ranks
        self.descriptor: int | None = None
        self._places: dict[str, tuple[int, Any]] = {}  # each dataset's offset and type
        try:
            with self._reporting(f" ({size / 1e6:.3g} MB)"):
                if comm.rank == 0:
                    self._create(size, lay_out, libver)
            self._places = comm.bcast(self._places)
            self._open()
        except RunError:
            self.discard()
            raise

    def _create(self, size: int, lay_out: Callable[[Any], None], libver: Any) -> None:
        def note(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset):
                self._places[name] = item.id.get_offset(), item.dtype

        self.current.unlink(missing_ok=True)
        disk.require_room(self.current.parent, size)
        self.descriptor = os.open(self.current, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        stream = disk.Forgiving(self.descriptor)
        try:
            with h5py.File(stream, "w", libver=libver) as file:
                lay_out(file)
                file.visititems(note)
        finally:
            if stream.error:
                raise stream.error
        disk.reserve_space(self.descriptor)
        if self.comm.size > 1:  # other machines are about to read it
            disk.sync(self.descriptor)

    @contextmanager
    def _reporting(self, detail: str = "") -> Iterator[None]:
        try:
            with together(self.comm):
                try:
                    yield
                except (OSError, MPI.Exception) as error:
                    reason = getattr(error, "strerror", None) or str(error).splitlines()[-1]
                    raise RunError(f"cannot write {self.path}{detail}: {reason}. {_CURE}") from error
        except RunError:
            self.failed = True
            raise

    def _open(self) -> None:
        if self.comm.size == 1:
            return
        with self._reporting():
            if self.descriptor is None:
                self.descriptor = os.open(self.current, os.O_RDWR)
        assert self.descriptor is not None
        # On NFS, ROMIO locks what it writes and aborts if it cannot. Without locks, plain writes are as safe.
        if not self.comm.allreduce(disk.has_locks(self.descriptor), MPI.LAND):
            return
        with mpi_name(self.comm, self.current) as name, self._reporting():
            self.file = MPI.File.Open(self.comm, str(name), MPI.MODE_RDWR)

    def _put(self, name: str, start: int, values: Array) -> None:
        """Write a dataset's values from the flat index `start` on."""
        offset, kind = self._places[name]
        self._write_at(offset + start * kind.itemsize, np.ascontiguousarray(values, kind).ravel().view(np.uint8))

    def _write_at(self, offset: int, data: Array) -> None:
        if self.file is None:
            assert self.descriptor is not None
            disk.write_at(self.descriptor, offset, data)
            return
        for first in range(0, len(data), _PIECE):
            part = data[first : first + _PIECE]
            self.file.Write_at(offset + first, part)
            self.file.Read_at(offset + first, found := ~part)
            if not np.array_equal(found, part):  # Open MPI can report success for a write that failed
                raise disk.not_read_back()

    def write_boxes(self, name: str, first_row: int, runs: Runs, values: Array) -> None:
        """Write every rank's box of a dataset's rows from `first_row` on."""
        run = runs.from_box(values)
        width = len(run) // runs.count
        with self._reporting():
            self._put(name, (first_row * math.prod(runs.boxes.shape) + runs.start) * width, run)

    def write(self, first_row: int, arrays: dict[str, Array]) -> None:
        """Write rank 0's small arrays from `first_row` on, in order."""
        with self._reporting():
            if self.comm.rank == 0:
                for name, values in arrays.items():
                    if values.size:
                        self._put(name, first_row * values[0].size, values)

    def overwrite(self, offset: int, data: bytes) -> None:
        with self._reporting():
            if self.comm.rank == 0:
                self._write_at(offset, np.frombuffer(data, np.uint8))

    def sync(self) -> None:
        """Wait until everything written is on the disk."""
        with self._reporting():
            if self.descriptor is not None:
                disk.sync(self.descriptor)

    def is_replaced(self) -> bool:
        """Whether another file now has this one's name."""
        assert self.descriptor is not None
        try:
            return not os.path.samestat(os.stat(self.current), os.fstat(self.descriptor))
        except OSError:
            return False

    def publish(self) -> None:
        """Give the file its name. Sync it first."""
        with self._reporting():
            if self.comm.rank == 0:
                disk.rename(self.current, self.path)
        self.current = self.path

    def discard(self) -> None:
        """Close, and remove the file if it was never published."""
        file, self.file = self.file, None
        if file is not None:
            with suppress(MPI.Exception):  # what mattered has been synced
                file.Close()
        if self.descriptor is not None:
            with suppress(OSError):
                os.close(self.descriptor)
            self.descriptor = None
        if self.current != self.path and self.comm.rank == 0:
            self.current.unlink(missing_ok=True)
