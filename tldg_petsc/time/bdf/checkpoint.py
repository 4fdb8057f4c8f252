"""The history file of adaptive steps, which holds one checkpoint in history format 2.

Each checkpoint is written to a new file, which then replaces the old one. docs/file-format.md defines the datasets.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...io.checkpoint import VectorFile, check_header, reading, refusal, seal_of
from ...io.stored_space import StoredSpace
from ...model.functions import Array
from ...runtime.parallel import allreduce
from .schema import ERROR_SCALE, INTEGRATOR_STATE, from_datasets, to_datasets
from .stepper import AdaptiveStepper

VERSION = 2
_USUAL_ROWS = 60  # A checkpoint at the default tolerance holds about this many vectors.


@dataclass(frozen=True)
class SavedState:
    """A checkpoint without its vectors: the datasets of the group `state`, and a checksum for each vector."""

    numbers: dict[str, Array]
    checksums: Array

    @property
    def level(self) -> int:
        """Return the number of the last level that was stored before the checkpoint."""
        return int(self.numbers["level"].item()) - 1

    @property
    def has_basis(self) -> bool:
        """Return whether the vectors are the basis of a reduced run, whose checkpoint is laid out in the same way."""
        return "rounds" in self.numbers

    @property
    def record(self) -> list[int]:
        """Return the dataset `checkpoint`: the number of steps taken, and a checksum of all the rest."""
        return [int(self.numbers["steps"].item()), self._seal]

    @property
    def _seal(self) -> int:
        parts = [self.checksums.astype("<u8")]
        parts += [self.numbers[name].astype("<f8") for name in sorted(self.numbers)]
        return seal_of(parts)


def read_state(path: Path, run_id: str) -> SavedState | None:
    """Return the checkpoint without its vectors, or None if no checkpoint was made."""
    if not path.exists():
        return None
    with reading(path) as file:
        check_header(file, path, run_id)
        saved = SavedState({name: values[:] for name, values in file["state"].items()}, file["checksums"][:])
        if saved.record != file["checkpoint"][:].tolist():
            raise refusal(path, "is damaged: its checkpoint record fails its checksum")
    return saved


class StateFile(VectorFile):
    """A history file that holds one `SavedState` with its vectors."""

    def _save(self, version: int, numbers: dict[str, Array], blocks: list[Array]) -> None:
        """Replace the file by one with these datasets in the group `state`, and these blocks of vectors."""

        def lay_out_record(file: Any) -> None:
            file["checkpoint"] = np.zeros(2, np.uint64)
            for name, values in numbers.items():
                file[f"state/{name}"] = values

        file = self._new_file(version, sum(map(len, blocks)), lay_out_record)
        for rows in blocks:
            self._write(file, rows)
        record = SavedState(numbers, np.array(self.checksums, np.uint64)).record
        file.write(0, {"checkpoint": np.array(record, np.uint64)})
        file.sync()
        file.publish()
        self.close()


class AdaptiveHistoryFile(StateFile):
    """The file of all that an `AdaptiveStepper` needs to take the same steps as if it had never stopped."""

    def __init__(self, path: Path, space: StoredSpace, run_id: str, writer: str, stepper: AdaptiveStepper) -> None:
        super().__init__(path, space, run_id, writer)
        self.stepper = stepper

    @property
    def rewritten_bytes(self) -> int:
        """Return roughly how many bytes each checkpoint writes."""
        return self._bytes_for(_USUAL_ROWS)

    def save(self) -> None:
        """Make a checkpoint, unless no step has been taken yet."""
        if self.stepper.state.steps:
            self._save(VERSION, *_gather(self.stepper))

    def restore(self, saved: SavedState) -> None:
        """Put the stepper back as it was, and check every vector against its checksum."""
        first = 0
        for rows in _scatter(self.stepper, saved.numbers):
            if len(rows):
                self._read_checked(first, rows, saved.checksums)
            first += len(rows)
        _restore_immobile_series(self.stepper, saved.numbers)


def _gather(stepper: AdaptiveStepper) -> tuple[dict[str, Array], list[Array]]:
    """Return the datasets of the group `state`, and the stepper's vectors as blocks of rows."""
    integrators = stepper.integrators
    memories, blocks = zip(*(own.memory_term.save() for own in integrators))
    numbers = to_datasets(INTEGRATOR_STATE, [stepper.state])
    numbers |= to_datasets(ERROR_SCALE, [own.scale for own in integrators])
    numbers["memory"] = np.array(memories)
    masses = np.array([own.memory_term.mobile_masses() for own in integrators])
    for i, own in enumerate(integrators):
        if own.outlets:
            saved = allreduce(stepper.comm, own.outflow.saved())
            numbers[f"outflow_{i}"] = saved[:, own.outflow.fluxes]
            numbers[f"cumulative_{i}"] = saved[:, own.outflow.integrals]
        if own.immobile:
            saved = own.immobile.differences.saved()
            masses[i] += saved[:, 0]
            numbers[f"immobile_{i}"] = allreduce(stepper.comm, saved)
    numbers["mass"] = allreduce(stepper.comm, masses)
    if stepper.estimator.tables:
        numbers["delivered"] = np.array([table.saved() for table in stepper.estimator.tables])
    of_stages = [stage.save() for own in integrators for stage in own.memory_term.stages]
    if of_stages:
        numbers["kernels"] = np.array([own for own, _ in of_stages])
    return numbers, [rows for each in (*blocks, *(own for _, own in of_stages)) for rows in each]


def _scatter(stepper: AdaptiveStepper, numbers: dict[str, Array]) -> list[Array]:
    """Give the stepper the numbers that `_gather` took, and return the blocks of rows that are to be filled."""
    integrators = stepper.integrators
    from_datasets(INTEGRATOR_STATE, [stepper.state], numbers)
    from_datasets(ERROR_SCALE, [own.scale for own in integrators], numbers)
    t = stepper.state.t
    # Outflows matter only as sums over the ranks, so the first rank takes the whole of each. If the file lacks them,
    # the fluxes are NaN until the next few steps have renewed them, and their integrals stay so.
    own_part = float(stepper.comm.rank == 0)
    for i, own in enumerate(integrators):
        own.outflow.restore(own_part * numbers.get(f"outflow_{i}", np.nan), own.outflow.fluxes)
        own.outflow.restore(own_part * numbers.get(f"cumulative_{i}", np.nan), own.outflow.integrals)
    tables = stepper.estimator.tables
    rows = list(numbers.get("delivered", ()))
    if len(rows) > len(tables):
        # Earlier releases also stored a row for a Robin boundary's table where kappa depends on u. Each table that is
        # still a load finds its own row by the value that it last had.
        rows = [min(rows, key=partial(table.mismatch, t)) for table in tables]
    for table, row in zip(tables, rows):
        table.restore(row)
    blocks = []
    for own, memory in zip(integrators, numbers["memory"].tolist()):
        blocks += own.memory_term.restore(t, memory)
    stages = [stage for own in integrators for stage in own.memory_term.stages]
    for stage, of_stage in zip(stages, numbers.get("kernels", np.zeros(0)).tolist()):
        blocks += stage.restore(t, of_stage)
    return blocks


def _restore_immobile_series(stepper: AdaptiveStepper, numbers: dict[str, Array]) -> None:
    """Give the first rank the whole of each immobile series, once the vectors have been read.

    A file that lacks these series has the total mass, from which the immobile mass follows. The probes are then NaN.
    """
    own_part = float(stepper.comm.rank == 0)
    for i, own in enumerate(stepper.integrators):
        if own.immobile:
            own.immobile.differences.restore(own_part * numbers.get(f"immobile_{i}", np.nan))
            if f"immobile_{i}" not in numbers:
                masses = own_part * numbers["mass"][i] - own.memory_term.mobile_masses()
                own.immobile.differences.restore(masses[:, None], slice(1))
