"""What a simulation and a job need of a stepper's scheme."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from ..diagnostics.budget import Budget
from ..diagnostics.resolution import TimeJudge
from ..solvers.krylov import Krylov
from ..space.interface import Size, Space
from ..stepping.interface import Stepper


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
class Effort:
    """How far the stepping has got."""

    steps: int
    expected: float  # steps in all
    t: float


class Scheme(Protocol):
    krylov: Krylov
    checkpoint: Checkpoint | None  # that the run goes on from
    ceiling: float  # the norm at which to stop

    def budget(self, size: Size) -> Budget: ...

    def build(self, spaces: Sequence[Space], room: Budget, cleanup: ExitStack) -> Stepper:
        """The stepper with its solver, checked and prepared. There is a space for each species."""

    def time_judge(self, snapshots: Sequence[int], first: int) -> TimeJudge: ...
    def checkpoints(self, path: Path, space: Space, run_id: str) -> Checkpoints: ...
    def effort(self) -> Effort: ...

    def opening(self) -> dict[str, str]:
        """Lines for the summary."""

    def closing(self) -> dict[str, str]: ...
