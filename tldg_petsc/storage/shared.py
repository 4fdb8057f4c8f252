"""An HDF5 file that all ranks write, and that a kill at any moment leaves readable.

HDF5's metadata is what a kill can tear. So rank 0 lays the whole file out under another name, with all its space
reserved, and after it is renamed into place nothing but raw numbers are ever written.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import RunError
from ..parallel import Comm, on_root, together
from ..problem import Array
from ..space.partition import Partition

PARALLEL = bool(h5py.get_config().mpi)


def reserve(file: Any, name: str, shape: tuple[int, ...], dtype: Any = float, fill: Any = None) -> Any:
    """A contiguous dataset whose place in the file is fixed at once."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    dataset = file.create_dataset(name, shape, dtype, dcpl=properties)
    for first in range(0, shape[0] if fill is not None and dataset.size else 0, 2**16):
        dataset[first : first + 2**16] = np.full((min(2**16, shape[0] - first), *shape[1:]), fill)
    return dataset


def _claim_space(path: Path, size: int) -> None:
    """Fail now if the disk is full: later, MPI-IO may hang on the error or swallow it."""
    with path.open("ab") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)


class SharedFile:
    def __init__(self, comm: Comm, path: Path, size: int, lay_out: Callable[[Any], None], libver: Any) -> None:
        """Create the file, of about `size` bytes, beside `path`. `publish` puts it there."""
        self.comm, self.path, self.current = comm, path, path.with_name(path.name + ".partial")
        self.collective = comm.size > 1 and PARALLEL
        self.file: Any = None

        def create() -> None:
            try:
                self.current.unlink(missing_ok=True)
                _claim_space(self.current, size + 2**16)
                with h5py.File(self.current, "w", libver=libver, locking=False) as file:
                    lay_out(file)
                _claim_space(self.current, self.current.stat().st_size)
            except BaseException:
                self.current.unlink(missing_ok=True)
                raise

        with self._reporting(f" ({size / 1e6:.3g} MB)"):
            if comm.rank == 0:
                create()
        self._open()

    @contextmanager
    def _reporting(self, detail: str = "") -> Iterator[None]:
        with together(self.comm):
            try:
                yield
            except OSError as error:
                reason = os.strerror(error.errno) if error.errno else error
                cure = "Free some disk space, or choose another -tldg_output."
                raise RunError(f"cannot write {self.path}{detail}: {reason}. {cure}") from error

    def _open(self) -> None:
        with self._reporting():
            if self.collective:
                self.file = h5py.File(self.current, "r+", driver="mpio", comm=self.comm)
            elif self.comm.rank == 0:  # unlocked, so that others can read it meanwhile
                self.file = h5py.File(self.current, "r+", locking=False)
        self._datasets: dict[str, Any] = {}

    def _dataset(self, name: str) -> Any:
        if name not in self._datasets:
            self._datasets[name] = self.file[name]
        return self._datasets[name]

    def write_boxes(self, name: str, leading: tuple[Any, ...], boxes: Partition, values: Array) -> None:
        """Write every rank's box of `dataset[leading]`."""
        comm = self.comm
        with self._reporting():
            if self.file is None:
                comm.recv(source=0)
                comm.Send(np.ascontiguousarray(values), 0)
                return
            dataset, failure = self._dataset(name), None
            for rank in [comm.rank] if self.collective else range(comm.size):
                box = boxes.box(rank)
                if rank != comm.rank:  # a serial h5py: rank 0 writes for the others, one box at a time
                    comm.send(None, rank)
                    outer = [len(range(*part.indices(dataset.shape[0]))) for part in leading if type(part) is slice]
                    inner = dataset.shape[len(leading) + len(box) :]
                    comm.Recv(values := np.empty((*outer, *(part.stop - part.start for part in box), *inner)), rank)
                try:
                    with dataset.collective if self.collective else nullcontext():
                        dataset[leading + box] = values
                except OSError as error:
                    failure = error  # the others still wait to be heard
            if failure:
                raise failure

    def write(self, first: int, arrays: dict[str, Array]) -> None:
        """Write rank 0's small arrays from row `first` on, in order."""
        with self._reporting():
            for name, values in arrays.items() if self.comm.rank == 0 else ():
                if values.size:
                    self._dataset(name)[first : first + len(values)] = values
                    if not self.collective:  # HDF5 buffers small writes, unless they go through MPI-IO
                        self.file.flush()

    def sync(self) -> None:
        """Wait until everything written is on the disk."""
        with self._reporting():
            if self.file is not None:
                self.file.flush()
                if not self.collective:
                    os.fsync(self.file.id.get_vfd_handle())

    def publish(self, reopen: bool = True) -> None:
        self.close()
        on_root(self.comm, lambda: os.replace(self.current, self.path))
        self.current = self.path
        if reopen:
            self._open()

    def close(self) -> None:
        file, self.file, self._datasets = self.file, None, {}
        with self._reporting():
            if file is not None:
                file.close()

    def discard(self) -> None:
        """Close, and remove the file if it was never published."""
        with suppress(RunError):
            self.close()
        if self.current != self.path and self.comm.rank == 0:
            self.current.unlink(missing_ok=True)
