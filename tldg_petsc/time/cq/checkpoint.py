"""The history file of uniform steps, in history format 1. It holds checkpoints, and levels that do not fit in RAM.

A compressed history is written to a new file, which then replaces the old one. A full history only grows, so its levels
are appended in place, and one small record says how many of them are complete.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import RunError
from ...io.checkpoint import VectorFile, check_header, reading, refusal, seal_of
from ...io.shared_file import SharedFile
from ...io.stored_space import StoredSpace
from ...model.functions import Array
from .history import FullHistory, History
from .weights import ConvolutionWeights

VERSION = 1


def _kernel_datasets(fit: ConvolutionWeights | None) -> dict[str, Array]:
    """Return the datasets that describe a compressed history, in the order in which the checksum takes them."""
    return {"kernel/head": fit.head, "kernel/rates": fit.rates, "kernel/amplitudes": fit.amplitudes} if fit else {}


def _stored_kernel(file: Any) -> ConvolutionWeights | None:
    if "kernel" not in file:
        return None
    return ConvolutionWeights(
        head=file["kernel/head"][:], rates=file["kernel/rates"][:], amplitudes=file["kernel/amplitudes"][:]
    )


@dataclass(frozen=True)
class UniformCheckpoint:
    """A checkpoint without its vectors."""

    level: int
    fit: ConvolutionWeights | None  # This is None if the vectors are plain levels.
    checksums: Array

    @property
    def seal(self) -> int:
        """Return a checksum of the whole checkpoint."""
        parts = [np.array([self.level], "<u8"), self.checksums.astype("<u8")]
        parts += [values.astype("<f8") for values in _kernel_datasets(self.fit).values()]
        return seal_of(parts)


def read_checkpoint(path: Path, run_id: str) -> UniformCheckpoint | None:
    """Return the latest checkpoint without its vectors, or None if none was made."""
    if not path.exists():
        return None
    with reading(path) as file:
        check_header(file, path, run_id)
        step, seal = file["checkpoint"][:].tolist()
        fit = _stored_kernel(file)
        checkpoint = UniformCheckpoint(step, fit, file["checksums"][: fit.vectors if fit else step])
        if checkpoint.seal != seal:
            raise refusal(path, "is damaged: its checkpoint record fails its checksum")
    return checkpoint if step else None


class UniformHistoryFile(VectorFile):
    """The file that saves and restores a `History`. It is also the `Archive` of a full history."""

    def __init__(
        self,
        path: Path,
        space: StoredSpace,
        run_id: str,
        writer: str,
        history: History,
        fit: ConvolutionWeights | None,
        steps: int,
    ) -> None:
        super().__init__(path, space, run_id, writer)
        self.history = history
        self.fit = fit
        self.capacity = fit.vectors if fit else steps
        self.step = 0  # This is the step of the latest checkpoint.
        if isinstance(self.history, FullHistory):
            self.history.archive = self

    @property
    def rewritten_bytes(self) -> int:
        """Return the number of bytes that each checkpoint writes anew."""
        return self._bytes_for(self.capacity) if self.fit else 0

    def _create(self) -> SharedFile:
        def lay_out_record(file: Any) -> None:
            file["checkpoint"] = np.array([0, UniformCheckpoint(0, self.fit, np.zeros(0)).seal], np.uint64)
            for name, values in _kernel_datasets(self.fit).items():
                file[name] = values

        return self._new_file(VERSION, self.capacity, lay_out_record)

    def _commit(self, file: SharedFile, step: int) -> None:
        """Make the vectors that have been written the checkpoint of this step."""
        if file.current == self.path:
            file.sync()  # The levels must reach the disk before the record that counts them.
            try:
                self._record(file, step)
            except RunError:
                self._record(file, self.step)  # Half a record would spoil the checkpoint before it.
                raise
            file.sync()
        else:
            self._record(file, step)
            file.sync()
            file.publish()
        self.step = step

    def _record(self, file: SharedFile, step: int) -> None:
        checksums = np.array(self.checksums if self.fit else self.checksums[:step], np.uint64)
        file.write(0, {"checkpoint": np.array([step, UniformCheckpoint(step, self.fit, checksums).seal], np.uint64)})

    def save(self) -> None:
        """Make a checkpoint."""
        history = self.history
        if history.count == self.step:
            return
        if isinstance(history, FullHistory):
            file = self.file or self._create()
            self._write(file, history.rows[len(self.checksums) - history.archived : history.count - history.archived])
        else:
            file = self._create()
            self._write(file, history.rows)
        self._commit(file, history.count)
        if self.fit:
            self.close()

    def append(self, first: int, levels: Array) -> None:
        file = self.file or self._create()
        self._write(file, levels[len(self.checksums) - first :])
        file.sync()

    def read(self, stop: int, buffer: Array) -> Iterator[Array]:
        """Yield the first `stop` levels that were appended, a bufferful at a time."""
        assert self.file is not None
        for first in range(0, stop, len(buffer)):
            yield self._read_into(self.file.current, first, buffer[: stop - first])

    def restore(self, checkpoint: UniformCheckpoint) -> None:
        """Put the history back as it was, and check every vector against its checksum."""
        history = self.history
        count = len(checkpoint.checksums)
        buffer = np.empty((min(self.slab, count), self.space.size))
        scratch = np.empty(self.space.size)
        for first in range(0, count, self.slab):
            part = self._read_checked(first, buffer[: count - first], checkpoint.checksums)
            if isinstance(history, FullHistory):  # The new file has room for an extended run.
                self._write(self.file or self._create(), part)
                if not history.spills:
                    history.rows[first : first + len(part)] = part
            elif checkpoint.fit:
                history.rows[first : first + len(part)] = part
            else:  # A run that was too short to be worth compressing has been extended.
                for level in part:
                    history.convolve(scratch)
                    history.push(level)
        history.resume(checkpoint.level)
        self.step = checkpoint.level
        if self.file:
            self._commit(self.file, self.step)
