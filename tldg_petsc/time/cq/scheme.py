"""The scheme of uniform steps."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...ldg.interface import Space
from ...model.settings import Settings, UniformSteps
from ...runtime.budget import RamBudget, SpaceSize, budget
from ...runtime.parallel import Comm, on_root
from ...solvers.interface import Workload
from ...solvers.linear import ShiftedSolver
from ..interface import Stepper
from ..scheme import Checkpoint, Checkpoints, SnapshotCheck, SteppingProgress
from .checkpoint import HistoryFile, read_checkpoint
from .checks import check_steps
from .error_estimate import TimeErrorEstimate
from .quadrature import ConvolutionQuadrature
from .stability import ceiling
from .stepper import UniformStepper


class UniformScheme:
    def __init__(
        self, settings: Settings, stepping: UniformSteps, comm: Comm, restart: tuple[Path, str] | None
    ) -> None:
        self.settings = settings
        self.stepping = stepping
        self.comm = comm
        self.quadrature = ConvolutionQuadrature(settings.problem.time_terms, stepping)
        checkpoint = on_root(comm, lambda: read_checkpoint(*restart)) if restart else None
        self.checkpoint: Checkpoint | None = checkpoint
        self.fit = (checkpoint and checkpoint.fit) or on_root(comm, self.quadrature.compressed)
        self.ceiling = np.inf

    def budget(self, size: SpaceSize) -> RamBudget:
        return budget(self.settings, size, self.fit.vectors if self.fit else self.stepping.steps, self.comm)

    def build(self, spaces: Sequence[Space], room: RamBudget, cleanup: ExitStack) -> Stepper:
        (space,) = spaces
        self.solver = solver = ShiftedSolver(space, self.settings, Workload(self.stepping.steps), room.spare, cleanup)
        self.krylov = solver.level.krylov
        self.stepper = UniformStepper(space, solver, self.quadrature, self.fit, room.levels)
        check_steps(self.stepper, space, self.settings.problem.linear.reaction.label)
        self.ceiling = ceiling(self.stepper, space)
        self.stepper.prepare()
        return self.stepper

    def snapshot_check(self, snapshots: Sequence[int], first: int) -> SnapshotCheck:
        return TimeErrorEstimate(self.stepper, snapshots, first)

    def checkpoints(self, path: Path, space: Space, run_id: str) -> Checkpoints:
        return HistoryFile(path, space, run_id, self.settings.output.writer, self.stepper.state, self.stepping.steps)

    def progress(self) -> SteppingProgress:
        steps = self.stepper.state.history.count
        return SteppingProgress(steps, self.stepping.steps, float(self.stepping.time(steps)))

    def opening(self) -> dict[str, str]:
        stepping = self.stepping
        return {
            "Time": f"{stepping.steps:,} steps of {stepping.dt:g} to t = {stepping.final_time:g}, "
            f"order {stepping.order}, {'corrected' if stepping.corrected else 'plain'} start",
            "History": f"{stepping.history}, {len(self.stepper.state.history.rows)} vectors in memory",
        }

    def closing(self) -> dict[str, str]:
        return {}
