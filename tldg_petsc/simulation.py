"""Joins a space, a solver and a stepper, and yields levels. It writes nothing."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial

from .diagnostics.resolution import Resolution
from .diagnostics.series import Series
from .ldg.choice import build_spaces
from .ldg.mixed_space import MixedSpace
from .model.functions import Array
from .model.settings import Settings
from .runtime.budget import budget
from .runtime.parallel import Comm
from .time.choice import scheme_for
from .time.interface import Scheme, TimeLevel


class Simulation:
    """One problem, discretised on a communicator. PETSc's objects live until `cleanup` closes."""

    def __init__(
        self,
        settings: Settings,
        comm: Comm,
        cleanup: ExitStack,
        halvings: int = 0,
        scheme: Scheme | None = None,
    ) -> None:
        """A study says how many `halvings` it has made of the cells, and a restart gives its `scheme`."""
        self.scheme = scheme = scheme or scheme_for(settings, comm)
        fit_in_ram = partial(budget, settings, history=scheme.history_size, comm=comm)
        self.spaces, room = build_spaces(settings, comm, fit_in_ram, halvings, cleanup)
        self.space = self.spaces[0]
        self.mixed_space = MixedSpace(self.spaces, settings.prefixes)

        self.stepper = scheme.build(self.spaces, room, cleanup)
        for space in self.spaces:
            space.free_setup_data()
        self.series = Series(self.mixed_space, settings.stepping, self.stepper.series_names)

    def resume(self, step: int, stepper_series: dict[str, Array]) -> None:
        """Go on after level `step`, given the stepper's own series. Its state has been put back."""
        self.series.first = step + 1
        self.stepper.resume({name: values[: step + 1] for name, values in stepper_series.items()})

    def resolution(self, snapshots: Sequence[int], largest_norm: float) -> Resolution:
        """The judge of the given snapshots, which lie ahead."""
        return Resolution(
            self.mixed_space, self.scheme.snapshot_check(snapshots, self.series.first), snapshots, largest_norm
        )

    def levels(self) -> Iterator[TimeLevel | None]:
        """Each level not yet computed, once its share of the series has been recorded; and None between steps."""
        for level in self.stepper.levels():
            if level:
                self.series.record(level)
            yield level
