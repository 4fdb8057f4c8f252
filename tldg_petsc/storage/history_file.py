"""The history file: checkpoints, and the levels that do not fit in memory. docs/file-format.md has its layout.

A compressed history is written to a new file, which then replaces the old one. A full history only grows, so its
levels are appended in place, and one small record says how many are whole.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from ..memory.histories import FullHistory
from ..memory.weights import Kernel
from ..problem import Array
from ..runtime.parallel import together, total
from ..space.interface import Space
from ..stepping.interface import State
from .opening import open_hdf5
from .runs import Runs, read_run
from .shared import SharedFile, reserve

FORMAT, VERSION = "tldg-history", 1
_KERNEL = ("head", "rates", "amplitudes")
_SLAB = 2**20  # numbers moved at a time


@dataclass(frozen=True)
class Checkpoint:
    step: int
    fit: Kernel | None  # None if the vectors are plain levels
    checksums: Array

    @property
    def seal(self) -> int:
        parts = [np.array([self.step], "<u8"), self.checksums.astype("<u8")]
        parts += [getattr(self.fit, name).astype("<f8") for name in _KERNEL if self.fit]
        return zlib.crc32(b"".join(part.tobytes() for part in parts))


def _refusal(path: Path, fault: str) -> InputError:
    return InputError(f"{path} {fault}. Put the run's own history file back, or remove this one to start from t = 0.")


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    try:
        with open_hdf5(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise _refusal(path, "is truncated or damaged") from error


def read_checkpoint(path: Path, run_id: str) -> Checkpoint | None:
    """The latest checkpoint, without its vectors; None if none was made."""
    if not path.exists():
        return None
    with _reading(path) as file:
        if np.bytes_(file.attrs.get("format", "")).decode() != FORMAT:
            raise _refusal(path, "is not a history file")
        if (version := file.attrs["format_version"]) > VERSION:
            raise InputError(f"{path} has format version {version}, newer than this program reads. Upgrade tldg_petsc.")
        if np.bytes_(file.attrs["run_id"]).decode() != run_id:
            raise _refusal(path, "belongs to another run")
        step, seal = file["checkpoint"][:].tolist()
        fit = Kernel(*(file[f"kernel/{name}"][:] for name in _KERNEL)) if "kernel" in file else None
        checkpoint = Checkpoint(step, fit, file["checksums"][: fit.vectors if fit else step])
        if checkpoint.seal != seal:
            raise _refusal(path, "is damaged: its checkpoint record fails its checksum")
    return checkpoint if step else None


class HistoryFile:
    def __init__(self, path: Path, space: Space, run_id: str, state: State, steps: int) -> None:
        self.path, self.space, self.run_id, self.history, self.fit = path, space, run_id, state.history, state.fit
        self.comm, self.boxes = space.comm, space.node_boxes
        self.capacity = state.fit.vectors if state.fit else steps
        self.file: SharedFile | None = None
        self.checksums: list[int] = []  # of the vectors in `file`
        self.step = 0  # of the latest checkpoint
        self.slab = max(1, _SLAB // self.boxes.largest)
        self._runs: dict[int, Runs] = {}
        if isinstance(self.history, FullHistory):
            self.history.archive = self

    @property
    def size(self) -> int:
        return 8 * self.capacity * (self.space.global_size + 1)

    def _runs_for(self, rows: int) -> Runs:
        if rows not in self._runs:
            self._runs = {rows: Runs(self.comm, self.boxes, rows)}
        return self._runs[rows]

    def _create(self) -> SharedFile:
        def lay_out(file: Any) -> None:
            # Fixed-length strings and the 1.8 format put all metadata under HDF5's own checksums.
            file.attrs.update(format=np.bytes_(FORMAT), format_version=VERSION, run_id=np.bytes_(self.run_id))
            file["checkpoint"] = np.array([0, Checkpoint(0, self.fit, np.zeros(0)).seal], np.uint64)
            if self.fit:
                for name in _KERNEL:
                    file[f"kernel/{name}"] = getattr(self.fit, name)
            reserve(file, "checksums", (self.capacity,), np.uint64)
            reserve(file, "vectors", (self.capacity, *self.boxes.shape))

        self.close()
        self.checksums = []
        self.file = SharedFile(self.comm, self.path, self.size, lay_out, ("v108", "v108"))
        return self.file

    def _checksums(self, vectors: Array) -> Array:
        """Sums of the numbers' bits times odd multipliers fixed by position, so the same on any ranks."""
        position = np.ravel_multi_index(np.ix_(*self.boxes.indices(self.comm.rank)), self.boxes.shape)
        bits, multipliers = vectors.view(np.uint64), (2 * position.ravel() + 1).astype(np.uint64)
        return total(self.comm, np.array([(row ^ (row >> np.uint64(32))) @ multipliers for row in bits]))

    def _write(self, file: SharedFile, vectors: Array) -> None:
        for start in range(0, len(vectors), self.slab):
            part, first = vectors[start : start + self.slab], len(self.checksums)
            file.write_boxes("vectors", first, self._runs_for(len(part)), part)
            file.write(first, {"checksums": (checksums := self._checksums(part))})
            self.checksums += map(int, checksums)

    def _commit(self, file: SharedFile, step: int) -> None:
        if file.current == self.path:
            file.sync()  # the levels must reach the disk before the record that counts them
            try:
                self._record(file, step)
            except RunError:
                self._record(file, self.step)  # half a record would spoil the checkpoint before it
                raise
            file.sync()
        else:
            self._record(file, step)
            file.sync()
            file.publish()
        self.step = step

    def _record(self, file: SharedFile, step: int) -> None:
        checksums = np.array(self.checksums if self.fit else self.checksums[:step], np.uint64)
        file.write(0, {"checkpoint": np.array([step, Checkpoint(step, self.fit, checksums).seal], np.uint64)})

    def save(self) -> None:
        """Make a checkpoint."""
        history = self.history
        if history.count == self.step:
            return
        if isinstance(history, FullHistory):
            file = self.file or self._create()
            self._write(file, history.rows[len(self.checksums) - history.archived : history.count - history.archived])
        else:
            self._write(file := self._create(), history.rows)
        self._commit(file, history.count)
        if self.fit:
            self.close()

    def append(self, first: int, levels: Array) -> None:
        file = self.file or self._create()
        self._write(file, levels[len(self.checksums) - first :])
        file.sync()

    def read(self, stop: int, buffer: Array) -> Iterator[Array]:
        """The first `stop` levels appended, a bufferful at a time."""
        assert self.file is not None
        for first in range(0, stop, len(buffer)):
            yield self._read_into(self.file.current, first, buffer[: stop - first])

    def _read_into(self, path: Path, first: int, out: Array) -> Array:
        for start in range(0, len(out), self.slab):
            part = out[start : start + self.slab]
            runs = self._runs_for(len(part))
            with together(self.comm), _reading(path) as file:
                run = read_run(file["vectors"], first + start, runs)
            part[:] = runs.to_box(run).reshape(part.shape)
        return out

    def restore(self, checkpoint: Checkpoint) -> None:
        """Put the history back as it was, checking every vector."""
        history, count = self.history, len(checkpoint.checksums)
        buffer, scratch = np.empty((min(self.slab, count), self.space.size)), np.empty(self.space.size)
        for first in range(0, count, self.slab):
            part = self._read_into(self.path, first, buffer[: count - first])
            if np.any(self._checksums(part) != checkpoint.checksums[first : first + len(part)]):
                raise _refusal(self.path, "is damaged: its vectors fail their checksums")
            if isinstance(history, FullHistory):  # the new file has room for an extended run
                self._write(self.file or self._create(), part)
                if not history.spills:
                    history.rows[first : first + len(part)] = part
            elif checkpoint.fit:
                history.rows[first : first + len(part)] = part
            else:  # a run too short to be worth compressing has been extended
                for level in part:
                    history.recall(scratch)
                    history.push(level)
        history.resume(checkpoint.step)
        self.step = checkpoint.step
        if self.file:
            self._commit(self.file, self.step)

    def close(self) -> None:
        if self.file is not None:
            self.file.discard()
            self.file = None
