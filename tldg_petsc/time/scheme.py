"""What a simulation and a job need of a stepper's scheme."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from ..ldg.interface import Space
from ..model.functions import Array
from ..runtime.budget import RamBudget, SpaceSize
from ..solvers.krylov import Krylov
from .interface import Stepper


class Checkpoint(Protocol):
    @property
    def step(self) -> int:
        """The last level before it."""


class Checkpoints(Protocol):
    @property
    def rewritten(self) -> int: ...

    def save(self) -> None: ...
    def restore(self, checkpoint: Any) -> None: ...
    def close(self) -> None: ...


@dataclass(frozen=True)
class SteppingProgress:
    """How far the stepping has got."""

    steps: int
    expected: float  # steps in all
    t: float


class SnapshotCheck(Protocol):
    """A stepper's own check. `size` is a snapshot's norm, and `largest` the largest so far."""

    def observe(self, n: int, u: Array) -> None: ...
    def judge(self, n: int, size: float, largest: float) -> None: ...
    def conclude(self, largest: float) -> None: ...


class NoSnapshotCheck:
    """The judge of a stepper that controls its own error."""

    def observe(self, n: int, u: Array) -> None: ...
    def judge(self, n: int, size: float, largest: float) -> None: ...
    def conclude(self, largest: float) -> None: ...


class Scheme(Protocol):
    krylov: Krylov
    checkpoint: Checkpoint | None  # that the run goes on from
    ceiling: float  # the norm at which to stop

    def budget(self, size: SpaceSize) -> RamBudget: ...

    def build(self, spaces: Sequence[Space], room: RamBudget, cleanup: ExitStack) -> Stepper:
        """The stepper with its solver, checked and prepared. There is a space for each species."""

    def snapshot_check(self, snapshots: Sequence[int], first: int) -> SnapshotCheck: ...
    def checkpoints(self, path: Path, space: Space, run_id: str) -> Checkpoints: ...
    def progress(self) -> SteppingProgress: ...

    def opening(self) -> dict[str, str]:
        """Lines for the summary."""

    def closing(self) -> dict[str, str]: ...
