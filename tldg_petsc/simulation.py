"""Joins a space, a solver and a stepper, and yields levels. It writes nothing, and alone knows which kinds are used."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial

from .diagnostics.box import check_box
from .diagnostics.budget import budget
from .diagnostics.resolution import Resolution
from .diagnostics.series import Series
from .diagnostics.stability import ceiling
from .diagnostics.steps import check_steps
from .diagnostics.transients import InTime
from .memory.models import model_of
from .memory.weights import Kernel
from .problem import Array, Settings
from .runtime.parallel import Comm, on_root
from .solvers.interface import Usage
from .solvers.shifted import ShiftedSolver
from .space.box.box import Box, size_of
from .space.box.grid import split_cells
from .space.interface import Space
from .space.partition import Partition
from .stepping.interface import Step, Stepper
from .stepping.uniform import UniformStepper, fit_kernel


class Simulation:
    """One problem, discretised on a communicator. PETSc's objects live until `cleanup` closes."""

    def __init__(
        self,
        settings: Settings,
        comm: Comm,
        cleanup: ExitStack,
        partition: Partition | None = None,
        fit: Kernel | None = None,
    ) -> None:
        """A study fixes the `partition`, and a restart the `fit`."""
        problem, stepping = settings.problem, settings.stepping
        model = model_of(problem)
        partition = partition or split_cells(problem.cells, comm.size)
        fit = fit or on_root(comm, lambda: fit_kernel(model, stepping))
        room = budget(settings, size_of(problem, partition), fit.vectors if fit else stepping.steps, comm)

        box = Box(problem, settings.output, comm, partition, cleanup)
        check_box(box, stepping.final_time)
        self.space: Space = box

        self.solver = ShiftedSolver(self.space, settings, Usage(stepping.steps), room.spare, cleanup)

        uniform = UniformStepper(self.space, self.solver, model, stepping, fit, room.levels)
        check_steps(uniform, self.space, problem.reaction.label)
        self.ceiling = ceiling(uniform, self.space)
        self._time_judge = partial(InTime, uniform)
        self.stepper: Stepper = uniform

        self.stepper.prepare()
        self.space.release()
        self.series = Series(self.space, stepping, self.stepper.tallies)

    def resume(self, step: int, tallies: dict[str, Array]) -> None:
        """Go on after `step`, given the stepper's own series. Its state has been put back."""
        self.series.first = step + 1
        self.stepper.resume({name: values[: step + 1] for name, values in tallies.items()})

    def resolution(self, snapshots: Sequence[int], largest_norm: float) -> Resolution:
        """The judge of the given snapshots, which lie ahead."""
        return Resolution(self.space, self._time_judge(snapshots, self.series.first), snapshots, largest_norm)

    def levels(self) -> Iterator[Step]:
        """Each level not yet computed, once its share of the series has been recorded."""
        for level in self.stepper.levels():
            self.series.record(level)
            yield level
