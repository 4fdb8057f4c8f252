"""An HDF5 file that all ranks write, and that a kill or a failed write at any moment leaves readable and right.

HDF5's metadata is what a kill can tear. So rank 0 lays the whole file out under another name, and after it is renamed
into place, only raw numbers and the characters of one attribute are ever written. A `Writer` puts the numbers there.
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
from .runs import Runs
from .writers import Hdf5Writer, MpiIoWriter, Place, Run, StripedWriter, Writer

_CURE = "Check the disk's space and your quota, or choose another -tldg_output."


def has_parallel_hdf5(comm: Comm) -> bool:
    return bool(comm.allreduce(h5py.get_config().mpi, MPI.LAND))


def check_writer(comm: Comm, writer: str) -> None:
    """Refuse a value of -tldg_writer that this h5py cannot serve."""
    if writer == "hdf5" and not has_parallel_hdf5(comm):
        raise InputError(
            "-tldg_writer hdf5: this h5py is serial. Install one that was built with MPI, or use -tldg_writer auto. "
            "Debian's h5py is parallel only under mpirun, or with H5PY_ALWAYS_USE_MPI=1."
        )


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
    def __init__(
        self, comm: Comm, path: Path, size: int, lay_out: Callable[[Any], None], libver: Any, writer: str
    ) -> None:
        """Create the file, of about `size` bytes, beside `path`. `publish` puts it there.

        `writer` is the value of -tldg_writer.
        """
        self.comm = comm
        self.path = path
        self.current: Path = comm.bcast(partial_path(path))
        self.failed = False  # once a write has, nothing may be marked as whole
        self.writer: Writer | None = None
        self.descriptor: int | None = None
        self._places: dict[str, Place] = {}
        try:
            with self._reporting(f" ({size / 1e6:.3g} MB)"):
                if comm.rank == 0:
                    self._create(size, lay_out, libver)
            self._places = comm.bcast(self._places)
            with self._reporting():
                if self.descriptor is None:
                    self.descriptor = os.open(self.current, os.O_RDWR)
            self.writer = self._open(writer, self.descriptor)
        except (InputError, RunError):
            self.discard()
            raise

    def _create(self, size: int, lay_out: Callable[[Any], None], libver: Any) -> None:
        def note(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and item.size:
                self._places[name] = Place(item.id.get_offset(), item.dtype)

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
            with collective_errors(self.comm):
                try:
                    yield
                except (OSError, RuntimeError) as error:  # h5py raises both, and mpi4py the second.
                    reason = getattr(error, "strerror", None) or str(error).strip().rpartition("\n")[2]
                    raise RunError(f"cannot write {self.path}{detail}: {reason}. {_CURE}") from error
        except RunError:
            self.failed = True
            raise

    def _open(self, choice: str, descriptor: int) -> Writer:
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
        with mpi_name(comm, self.current) as name, self._reporting():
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
        with self._reporting():
            self.writer.write(typed)

    def write_boxes(self, name: str, first_row: int, runs: Runs, values: Array) -> None:
        """Write every rank's box of a dataset's rows from `first_row` on."""
        run = runs.from_box(values)
        width = len(run) // runs.count
        self._write([(name, (first_row * math.prod(runs.boxes.shape) + runs.start) * width, run)])

    def write(self, first_row: int, arrays: dict[str, Array]) -> None:
        """Write rank 0's small arrays from `first_row` on."""
        own = arrays if self.comm.rank == 0 else {}
        self._write([(name, first_row * values[0].size, values) for name, values in own.items() if values.size])

    def overwrite(self, offset: int, data: bytes) -> None:
        """Replace some bytes of the metadata at the start of the file. Rank 0 does so itself, under any writer."""
        with self._reporting():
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
        """Give the file its name. The caller must have synced it."""
        with self._reporting():
            if self.comm.rank == 0:
                disk.rename(self.current, self.path)
        self.current = self.path

    def discard(self) -> None:
        """Close, and remove the file if it was never published."""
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
