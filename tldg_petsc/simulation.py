"""Joins a space, a solver and a stepper, and yields levels. It writes nothing."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from .diagnostics.box import check_box
from .diagnostics.resolution import Resolution
from .diagnostics.series import Series
from .problem import Array
from .runtime.parallel import Comm
from .schemes.choice import scheme_for
from .schemes.interface import Scheme
from .settings import Settings
from .space.box.box import Box, size_of
from .space.box.grid import split_cells
from .space.interface import Space
from .space.mixture import Mixture
from .space.partition import Partition
from .stepping.interface import Step


class Simulation:
    """One problem, discretised on a communicator. PETSc's objects live until `cleanup` closes."""

    def __init__(
        self,
        settings: Settings,
        comm: Comm,
        cleanup: ExitStack,
        partition: Partition | None = None,
        scheme: Scheme | None = None,
    ) -> None:
        """A study fixes the `partition`, and a restart gives a `scheme` that has read its checkpoint."""
        problem, stepping = settings.problem, settings.stepping
        self.scheme = scheme = scheme or scheme_for(settings, comm)
        partition = partition or split_cells(problem.cells, comm.size)
        room = scheme.budget(size_of(problem, partition))

        self.spaces: list[Space] = []
        for own in settings.problems:
            box = Box(own, settings.output, comm, partition, cleanup)
            check_box(box, stepping.final_time)
            self.spaces.append(box)
        self.space, self.mixture = self.spaces[0], Mixture(self.spaces, settings.prefixes)

        self.stepper = scheme.build(self.spaces, room, cleanup)
        for space in self.spaces:
            space.release()
        self.series = Series(self.mixture, stepping, self.stepper.tallies)

    def resume(self, step: int, tallies: dict[str, Array]) -> None:
        """Go on after level `step`, given the stepper's own series. Its state has been put back."""
        self.series.first = step + 1
        self.stepper.resume({name: values[: step + 1] for name, values in tallies.items()})

    def resolution(self, snapshots: Sequence[int], largest_norm: float) -> Resolution:
        """The judge of the given snapshots, which lie ahead."""
        return Resolution(self.mixture, self.scheme.time_judge(snapshots, self.series.first), snapshots, largest_norm)

    def levels(self) -> Iterator[Step | None]:
        """Each level not yet computed, once its share of the series has been recorded; and None between steps."""
        for level in self.stepper.levels():
            if level:
                self.series.record(level)
            yield level
