"""What both kinds of history file share: their header, and rows of vectors that are the same on any ranks."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.functions import Array
from ..runtime.parallel import allreduce, collective_errors
from .opening import open_hdf5
from .runs import Runs, read_run
from .shared_file import SharedFile, reserve
from .stored_space import StoredSpace

FORMAT = "tldg-history"
NEWEST = 2
_SLAB = 2**20  # numbers moved at a time


def refusal(path: Path, fault: str) -> InputError:
    return InputError(f"{path} {fault}. Put the run's own history file back, or remove this one to start from t = 0.")


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    try:
        with open_hdf5(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise refusal(path, "is truncated or damaged") from error


def check_header(file: Any, path: Path, run_id: str) -> None:
    if np.bytes_(file.attrs.get("format", "")).decode() != FORMAT:
        raise refusal(path, "is not a history file")
    if (version := file.attrs["format_version"]) > NEWEST:
        raise InputError(f"{path} has format version {version}, newer than this program reads. Upgrade tldg_petsc.")
    if np.bytes_(file.attrs["run_id"]).decode() != run_id:
        raise refusal(path, "belongs to another run")


def seal_of(parts: Iterable[Array]) -> int:
    """The checksum of a checkpoint's record. The parts have a fixed byte order."""
    return zlib.crc32(b"".join(part.tobytes() for part in parts))


class VectorFile:
    def __init__(self, path: Path, space: StoredSpace, run_id: str, writer: str) -> None:
        self.writer = writer  # the value of -tldg_writer
        self.path = path
        self.space = space
        self.run_id = run_id
        self.comm = space.comm
        self.boxes = space.node_layout
        self.file: SharedFile | None = None
        self.checksums: list[int] = []  # of the vectors in `file`
        self.slab = max(1, _SLAB // self.boxes.largest)
        self._runs: dict[int, Runs] = {}

    def _bytes_for(self, rows: int) -> int:
        return 8 * rows * (self.space.global_size + 1)

    def _runs_for(self, rows: int) -> Runs:
        if rows not in self._runs:
            self._runs = {rows: Runs(self.comm, self.boxes, rows)}
        return self._runs[rows]

    def _new_file(self, version: int, rows: int, lay_out_record: Callable[[Any], None]) -> SharedFile:
        def lay_out(file: Any) -> None:
            # Fixed-length strings and the 1.8 format put all metadata under HDF5's own checksums.
            file.attrs.update(format=np.bytes_(FORMAT), format_version=version, run_id=np.bytes_(self.run_id))
            lay_out_record(file)
            reserve(file, "checksums", (rows,), np.uint64)
            reserve(file, "vectors", (rows, *self.boxes.shape))

        self.close()
        self.checksums = []
        self.file = SharedFile(self.comm, self.path, self._bytes_for(rows), lay_out, ("v108", "v108"), self.writer)
        return self.file

    def _checksums(self, vectors: Array) -> Array:
        """Sums of the numbers' bits times odd multipliers fixed by position, so the same on any ranks."""
        position = np.ravel_multi_index(np.ix_(*self.boxes.indices(self.comm.rank)), self.boxes.shape)
        bits = vectors.view(np.uint64)
        multipliers = (2 * position.ravel() + 1).astype(np.uint64)
        return allreduce(self.comm, np.array([(row ^ (row >> np.uint64(32))) @ multipliers for row in bits]))

    def _write(self, file: SharedFile, vectors: Array) -> None:
        for start in range(0, len(vectors), self.slab):
            part = vectors[start : start + self.slab]
            first = len(self.checksums)
            file.write_boxes("vectors", first, self._runs_for(len(part)), part)
            file.write(first, {"checksums": (checksums := self._checksums(part))})
            self.checksums += map(int, checksums)

    def _read_into(self, path: Path, first: int, out: Array) -> Array:
        for start in range(0, len(out), self.slab):
            part = out[start : start + self.slab]
            runs = self._runs_for(len(part))
            with collective_errors(self.comm), reading(path) as file:
                run = read_run(file["vectors"], first + start, runs)
            part[:] = runs.to_box(run).reshape(part.shape)
        return out

    def _read_checked(self, first: int, out: Array, checksums: Array) -> Array:
        """`checksums` are those of all rows."""
        self._read_into(self.path, first, out)
        if np.any(self._checksums(out) != checksums[first : first + len(out)]):
            raise refusal(self.path, "is damaged: its vectors fail their checksums")
        return out

    def close(self) -> None:
        if self.file is not None:
            self.file.discard()
            self.file = None
