"""The history file of adaptive steps. Each checkpoint is a new file, which then replaces the old one."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...io.checkpoint import VectorFile, check_header, reading, refusal, seal_of
from ...io.stored_space import StoredSpace
from ...model.functions import Array
from .stepper import AdaptiveStepper

VERSION = 2
_USUAL_ROWS = 60


@dataclass(frozen=True)
class SavedState:
    numbers: dict[str, Array]
    checksums: Array

    @property
    def level(self) -> int:
        """The last level that was given."""
        return int(self.numbers["level"].item()) - 1

    @property
    def record(self) -> list[int]:
        """The steps taken, and the seal."""
        return [int(self.numbers["steps"].item()), self._seal]

    @property
    def _seal(self) -> int:
        parts = [self.checksums.astype("<u8")]
        parts += [self.numbers[name].astype("<f8") for name in sorted(self.numbers)]
        return seal_of(parts)


def read_state(path: Path, run_id: str) -> SavedState | None:
    """The checkpoint, without its vectors; None if none was made."""
    if not path.exists():
        return None
    with reading(path) as file:
        check_header(file, path, run_id)
        saved = SavedState({name: values[:] for name, values in file["state"].items()}, file["checksums"][:])
        if saved.record != file["checkpoint"][:].tolist():
            raise refusal(path, "is damaged: its checkpoint record fails its checksum")
    return saved


class AdaptiveHistoryFile(VectorFile):
    def __init__(self, path: Path, space: StoredSpace, run_id: str, writer: str, stepper: AdaptiveStepper) -> None:
        super().__init__(path, space, run_id, writer)
        self.stepper = stepper

    @property
    def rewritten_bytes(self) -> int:
        """About the bytes that each checkpoint writes."""
        return self._bytes_for(_USUAL_ROWS)

    def save(self) -> None:
        """Make a checkpoint."""
        saved = self.stepper.save()
        if saved is None:
            return

        def lay_out_record(file: Any) -> None:
            file["checkpoint"] = np.zeros(2, np.uint64)
            for name, values in saved.numbers.items():
                file[f"state/{name}"] = values

        file = self._new_file(VERSION, sum(map(len, saved.rows)), lay_out_record)
        for rows in saved.rows:
            self._write(file, rows)
        record = SavedState(saved.numbers, np.array(self.checksums, np.uint64)).record
        file.write(0, {"checkpoint": np.array(record, np.uint64)})
        file.sync()
        file.publish()
        self.close()

    def restore(self, saved: SavedState) -> None:
        """Put the stepper back as it was, checking every vector."""
        first = 0
        for rows in self.stepper.restore(saved.numbers):
            if len(rows):
                self._read_checked(first, rows, saved.checksums)
            first += len(rows)
