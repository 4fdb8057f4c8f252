"""The history file of a reduced run, which holds its basis in history format 3.

The solution at any level follows from the basis and the options, so no state is stored. docs/file-format.md defines the
datasets.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...ldg.interface import Space
from ..bdf.checkpoint import SavedState, StateFile
from ..interface import HistoryFile
from .model import EXPECTED_SOLVES, ShiftRange
from .stepper import ReducedStepper

VERSION = 3


class ReducedHistoryFile(StateFile):
    """The file of the basis. If the stepper has fallen back on ordinary steps, their own file takes its place."""

    def __init__(self, path: Path, space: Space, run_id: str, stepper: ReducedStepper) -> None:
        steps = stepper.attempt.steps
        super().__init__(path, space, run_id, steps.settings.output.writer)
        self._stepper = stepper
        self._open_file_of_steps = partial(steps.history_file, path, space, run_id)
        self._file_of_steps: HistoryFile | None = None

    @property
    def rewritten_bytes(self) -> int:
        return self._bytes_for(EXPECTED_SOLVES)

    def save(self) -> None:
        runs = self._stepper.attempt.runs
        if not runs:
            self._file_of_steps = self._file_of_steps or self._open_file_of_steps()
            self._file_of_steps.save()
            return
        model = runs[0].model
        numbers: dict[str, Any] = {
            "level": [self._stepper.next_level],
            "steps": [runs[0].steps],
            "rounds": model.rounds,
            "shifts": model.shift_range,
            "normal": model.basis.normal,
        }
        self._save(VERSION, {name: np.array(values, float) for name, values in numbers.items()}, [model.basis.vectors])

    def restore(self, saved: SavedState) -> None:
        """Go on after the stored levels. Give the model its basis back, unless that no longer fits in RAM."""
        self._stepper.next_level = saved.level + 1
        runs = self._stepper.attempt.runs
        size = len(saved.checksums)
        if not runs or size > runs[0].model.basis.max_size:
            return
        model = runs[0].model
        self._read_checked(0, model.basis.room_for(size), saved.checksums)
        model.basis.normal = saved.numbers["normal"].copy()
        model.basis.project_all()
        model.rounds = saved.numbers["rounds"].astype(int).tolist()
        model.shift_range = ShiftRange(*saved.numbers["shifts"].tolist())
        runs[0].t = float(self._stepper.attempt.steps.stepping.levels[saved.level])

    def close(self) -> None:
        super().close()
        if self._file_of_steps:
            self._file_of_steps.close()
