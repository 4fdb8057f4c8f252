"""An HDF5 file that all ranks write, and that stays readable and right after a kill or a failed write at any moment.

A kill can corrupt an HDF5 file only while its metadata is being written. So rank 0 lays the whole file out under a
temporary name, and once it has been renamed into place, only raw numbers and the characters of one attribute are ever
written. A `Writer` puts the numbers there.
"""

import fcntl
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError, RunError
from ..model.functions import Array
from ..runtime.parallel import MPI, Comm, collective_errors
from . import disk
from .mpi_name import mpi_name
from .paths import partial_path
from .runs import Redistribution
from .writers import Hdf5Writer, MpiIoWriter, Place, Run, StripedWriter, Writer

_ADVICE = "Check the disk's space and your quota, or choose another -tldg_output."
# A dataset is filled this many rows at a time, so that a long series never has to be held in RAM as a whole.
_ROWS_AT_A_TIME = 2**16


def has_parallel_hdf5(comm: Comm) -> bool:
    """Return whether the h5py of every rank was built with MPI."""
    return bool(comm.allreduce(h5py.get_config().mpi, MPI.LAND))


def check_writer(comm: Comm, writer: str) -> None:
    """Refuse a value of -tldg_writer that this h5py cannot serve."""
    if writer == "hdf5" and not has_parallel_hdf5(comm):
        raise InputError(
            "-tldg_writer hdf5: this h5py is serial. Install one that was built with MPI, or use -tldg_writer auto. "
            "Debian's h5py is parallel only under mpirun, or with H5PY_ALWAYS_USE_MPI=1."
        )


def reserve(file: Any, name: str, shape: tuple[int, ...], dtype: Any = float, fill: Any = None) -> Any:
    """Create and return a contiguous dataset whose offset in the file is fixed at once.

    Nothing is written to it unless a value to `fill` it with is given.
    """
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    dataset = file.create_dataset(name, shape, dtype, dcpl=properties)
    if fill is not None and dataset.size:
        for first in range(0, shape[0], _ROWS_AT_A_TIME):
            rows = min(_ROWS_AT_A_TIME, shape[0] - first)
            dataset[first : first + rows] = np.full((rows, *shape[1:]), fill)
    return dataset


class SharedFile:
    """An HDF5 file with a fixed layout, which all the ranks have open for writing.

    All ranks must call its methods together, except `is_replaced`. A failure on any rank raises an error on all.
    """

    def __init__(
        self, comm: Comm, path: Path, size: int, lay_out: Callable[[Any], None], libver: Any, writer: str
    ) -> None:
        """Create the file, of about `size` bytes, under a temporary name beside `path`. `publish` renames it.

        Rank 0 calls `lay_out` with the open h5py file, to create every dataset and attribute. `libver` is h5py's
        choice of HDF5's format, and `writer` is the value of -tldg_writer.
        """
        self.comm = comm
        self.path = path
        self.current: Path = comm.bcast(partial_path(path))  # This becomes `path` when the file is published.
        self.failed = False  # Once a write has failed, nothing more may be marked as whole.
        self.writer: Writer | None = None
        self.descriptor: int | None = None
        self._places: dict[str, Place] = {}
        try:
            with self._collective_write_errors(f" ({size / 1e6:.3g} MB)"):
                if comm.rank == 0:
                    self._create(size, lay_out, libver)
            self._places = comm.bcast(self._places)
            with self._collective_write_errors():
                if self.descriptor is None:
                    self.descriptor = os.open(self.current, os.O_RDWR)
            self.writer = self._open_writer(writer, self.descriptor)
        except (InputError, RunError):
            self.discard()
            raise

    def _create(self, size: int, lay_out: Callable[[Any], None], libver: Any) -> None:
        """Lay the file out on this rank alone, and record where each dataset's numbers lie."""

        def record_place(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and item.size:
                self._places[name] = Place(item.id.get_offset(), item.dtype)

        disk.require_room(self.current.parent, size)
        self.descriptor = os.open(self.current, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        stream = disk.DeferredErrorFile(self.descriptor)
        try:
            with h5py.File(stream, "w", libver=libver) as file:
                lay_out(file)
                file.visititems(record_place)
        finally:
            if stream.error:
                raise stream.error
        disk.reserve_space(self.descriptor)
        if self.comm.size > 1:  # Other machines may be about to read the file.
            disk.sync(self.descriptor)

    @contextmanager
    def _collective_write_errors(self, detail: str = "") -> Iterator[None]:
        """Turn a failure to write, on any rank, into the same RunError on every rank, and remember it in `failed`."""
        try:
            with collective_errors(self.comm):
                try:
                    yield
                except (OSError, RuntimeError) as error:  # h5py raises both, and mpi4py the second.
                    reason = getattr(error, "strerror", None) or str(error).strip().rpartition("\n")[2]
                    raise RunError(f"cannot write {self.path}{detail}: {reason}. {_ADVICE}") from error
        except RunError:
            self.failed = True
            raise

    def _open_writer(self, choice: str, descriptor: int) -> Writer:
        """Return the writer that was asked for or, for "auto", the best that h5py and the file system allow."""
        comm = self.comm
        # On NFS, MPI-IO relies on locks to keep the ranks' writes apart, and ROMIO aborts without them.
        if (comm.size == 1 and choice != "hdf5") or not self._shares_locks(descriptor):
            if choice == "hdf5":
                raise InputError(
                    f"-tldg_writer hdf5: the file system of {self.path.parent} has no locks that all the ranks see, "
                    "which MPI-IO needs. Use -tldg_writer auto, or write to another file system."
                )
            return StripedWriter(comm, descriptor, self._places)
        use_hdf5 = choice != "direct" and has_parallel_hdf5(comm)
        with mpi_name(comm, self.current) as name, self._collective_write_errors():
            if use_hdf5:
                return Hdf5Writer(comm, name, descriptor, self._places)
            return MpiIoWriter(comm, name, self._places)

    def _shares_locks(self, descriptor: int) -> bool:
        """Return whether a lock that rank 0 takes on the file keeps every other rank out."""
        comm = self.comm
        is_held = comm.bcast(comm.rank == 0 and disk.try_lock(descriptor, fcntl.LOCK_EX) == 0)
        is_seen = comm.rank == 0 or disk.try_lock(descriptor, fcntl.LOCK_SH) in disk.LOCK_IS_HELD
        is_shared = comm.allreduce(is_held and is_seen, MPI.LAND)
        disk.try_lock(descriptor, fcntl.LOCK_UN)
        return bool(is_shared)

    def _write(self, runs: list[tuple[str, int, Array]]) -> None:
        """Write this rank's values into each named dataset, from a flat index on."""
        assert self.writer is not None
        typed = [Run(name, start, np.ascontiguousarray(x, self._places[name].dtype).ravel()) for name, start, x in runs]
        with self._collective_write_errors():
            self.writer.write(typed)

    def write_boxes(self, name: str, first_row: int, redistribution: Redistribution, values: Array) -> None:
        """Write a dataset's rows from `first_row` on. Each rank gives the `values` in its own box of them."""
        run = redistribution.to_run(values)
        item_size = len(run) // redistribution.count
        first_item = first_row * math.prod(redistribution.boxes.shape) + redistribution.start
        self._write([(name, first_item * item_size, run)])

    def write(self, first_row: int, arrays: dict[str, Array]) -> None:
        """Write small arrays into the datasets of their names, from `first_row` on. Only rank 0's arrays are used."""
        to_write = arrays if self.comm.rank == 0 else {}
        self._write([(name, first_row * values[0].size, values) for name, values in to_write.items() if values.size])

    def overwrite(self, offset: int, data: bytes) -> None:
        """Replace some bytes of the metadata at the start of the file. Rank 0 does so itself, under any writer."""
        with self._collective_write_errors():
            if self.comm.rank == 0:
                assert self.descriptor is not None
                # Under a lock, NFS writes only these bytes, and not a stale copy of other ranks' data on the same page.
                # Without locks, no other rank writes to the first stripe.
                disk.try_lock(self.descriptor, fcntl.LOCK_EX, offset + len(data))
                try:
                    disk.write_at(self.descriptor, offset, data)
                finally:
                    disk.try_lock(self.descriptor, fcntl.LOCK_UN, offset + len(data))

    def sync(self) -> None:
        """Wait until everything written is on the disk."""
        with self._collective_write_errors():
            if self.descriptor is not None:
                disk.sync(self.descriptor)

    def is_replaced(self) -> bool:
        """Return whether another file has taken this one's name."""
        assert self.descriptor is not None
        try:
            return not os.path.samestat(os.stat(self.current), os.fstat(self.descriptor))
        except OSError:
            return False

    def publish(self) -> None:
        """Rename the file to its final `path`, replacing any file there. The caller must have synced it."""
        with self._collective_write_errors():
            if self.comm.rank == 0:
                disk.rename(self.current, self.path)
        self.current = self.path

    def discard(self) -> None:
        """Close the file, and remove it if it was never published."""
        writer = self.writer
        self.writer = None
        if writer is not None:
            writer.close()
        if self.descriptor is not None:
            with suppress(OSError):
                os.close(self.descriptor)
            self.descriptor = None
        if self.current != self.path and self.comm.rank == 0:
            self.current.unlink(missing_ok=True)
