"""Each stepper with what goes with it: its checks, its judge of snapshots, its history file and its summary."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from .diagnostics.budget import Budget, budget
from .diagnostics.resolution import TimeJudge, Trusting
from .diagnostics.stability import ceiling
from .diagnostics.steps import check_steps
from .diagnostics.transients import InTime
from .memory.models import model_of
from .memory.states import most_vectors
from .runtime.parallel import Comm, on_root
from .settings import Adaptive, Settings, Stepping
from .solvers.interface import Usage
from .solvers.krylov import Krylov
from .solvers.shifted import ShiftedSolver
from .space.interface import Size, Space
from .stepping.assemble import adaptive_stepper
from .stepping.interface import Stepper
from .stepping.uniform import UniformStepper, fit_kernel
from .storage.history_file import HistoryFile, read_checkpoint
from .storage.state_file import StateFile, read_state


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


def scheme_for(settings: Settings, comm: Comm, restart: tuple[Path, str] | None = None) -> Scheme:
    """`restart` has the history file and the run's id."""
    if isinstance(settings.stepping, Adaptive):
        return AdaptiveScheme(settings, settings.stepping, comm, restart)
    return UniformScheme(settings, settings.stepping, comm, restart)


class UniformScheme:
    def __init__(self, settings: Settings, stepping: Stepping, comm: Comm, restart: tuple[Path, str] | None) -> None:
        self.settings, self.stepping, self.comm = settings, stepping, comm
        self.model = model_of(settings.problem.memory)
        checkpoint = on_root(comm, lambda: read_checkpoint(*restart)) if restart else None
        self.checkpoint: Checkpoint | None = checkpoint
        self.fit = (checkpoint and checkpoint.fit) or on_root(comm, lambda: fit_kernel(self.model, stepping))
        self.ceiling = np.inf

    def budget(self, size: Size) -> Budget:
        return budget(self.settings, size, self.fit.vectors if self.fit else self.stepping.steps, self.comm)

    def build(self, spaces: Sequence[Space], room: Budget, cleanup: ExitStack) -> Stepper:
        (space,) = spaces
        self.solver = solver = ShiftedSolver(space, self.settings, Usage(self.stepping.steps), room.spare, cleanup)
        self.krylov = solver.level.krylov
        self.stepper = UniformStepper(space, solver, self.model, self.stepping, self.fit, room.levels)
        check_steps(self.stepper, space, self.settings.problem.reaction.label)
        self.ceiling = ceiling(self.stepper, space)
        self.stepper.prepare()
        return self.stepper

    def time_judge(self, snapshots: Sequence[int], first: int) -> TimeJudge:
        return InTime(self.stepper, snapshots, first)

    def checkpoints(self, path: Path, space: Space, run_id: str) -> Checkpoints:
        return HistoryFile(path, space, run_id, self.stepper.state, self.stepping.steps)

    def effort(self) -> Effort:
        steps = self.stepper.state.history.count
        return Effort(steps, self.stepping.steps, float(self.stepping.time(steps)))

    def opening(self) -> dict[str, str]:
        stepping = self.stepping
        return {
            "Time": f"{stepping.steps:,} steps of {stepping.dt:g} to t = {stepping.final_time:g}, "
            f"order {stepping.order}, {'corrected' if stepping.corrected else 'plain'} start",
            "History": f"{stepping.history}, {len(self.stepper.state.history.rows)} vectors in memory",
        }

    def closing(self) -> dict[str, str]:
        return {}


class AdaptiveScheme:
    def __init__(self, settings: Settings, stepping: Adaptive, comm: Comm, restart: tuple[Path, str] | None) -> None:
        self.settings, self.stepping, self.comm = settings, stepping, comm
        self.checkpoint: Checkpoint | None = on_root(comm, lambda: read_state(*restart)) if restart else None
        # Typical of a run without switches: each doubling of t takes a rebuild, and some dozen steps.
        doublings = 8 + np.log2(stepping.final_time / stepping.levels[1])
        steps = max(2 * doublings * stepping.tol ** (-1 / (stepping.order + 1)), stepping.final_time / stepping.max_dt)
        self.usage = Usage(solves=int(steps), shifts=int(10 + doublings), tolerance=stepping.tol)
        self.ceiling = np.inf

    def budget(self, size: Size) -> Budget:
        return budget(self.settings, size, most_vectors(self.stepping.tol), self.comm)

    def build(self, spaces: Sequence[Space], room: Budget, cleanup: ExitStack) -> Stepper:
        self.stepper, self.krylov = adaptive_stepper(spaces, self.settings, self.usage, room.spare, cleanup)
        return self.stepper

    def time_judge(self, snapshots: Sequence[int], first: int) -> TimeJudge:
        return Trusting()

    def checkpoints(self, path: Path, space: Space, run_id: str) -> Checkpoints:
        return StateFile(path, space, run_id, self.stepper)

    def effort(self) -> Effort:
        steps = self.stepper.at.steps
        return Effort(steps, steps + self.stepper.steps_ahead(), self.stepper.at.t)

    def opening(self) -> dict[str, str]:
        stepping = self.stepping
        return {
            "Time": f"adaptive steps to t = {stepping.final_time:g}, tolerance {stepping.tol:g}, order up to "
            f"{stepping.order}; {stepping.steps:,} level(s) from t = {stepping.levels[1]:g}"
        }

    def closing(self) -> dict[str, str]:
        at = self.stepper.at
        solves = "" if self.settings.is_linear else f", {at.solves / max(1, at.steps):.2f} linear solves a step"
        return {
            "Steps": f"{at.steps:,} steps, {at.rejections:,} rejected, {at.changes:,} rebuilds of the solver{solves}",
            "History": f"at most {at.vectors} vectors in memory",
        }
