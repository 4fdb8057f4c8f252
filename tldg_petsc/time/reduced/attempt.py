"""The attempt to reduce a problem. If it fails, its bases are freed, and adaptive steps take over."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from ...errors import RunError
from ...ldg.interface import Space
from ...model.settings import AdaptiveSteps, Settings
from ...runtime.budget import RamBudget
from ...runtime.parallel import MPI, allreduce, held_warnings, warn
from ..bdf.scheme import AdaptiveScheme
from .levels import STATES_AT_A_TIME, ReducedRun
from .model import ReducedModel
from .payoff import most_vectors_that_pay

T = TypeVar("T")


def reduced_model(
    space: Space, settings: Settings, stepping: AdaptiveSteps, ram: RamBudget, cleanup: ExitStack
) -> ReducedModel:
    """Return a model that takes the RAM of the steps' history and half of what is spare. Its solver gets the rest."""
    spare = float(allreduce(space.comm, ram.spare / 2 / (8 * space.size), MPI.MIN))
    in_ram = int(ram.levels + spare - STATES_AT_A_TIME) // 2  # The basis keeps the image of each vector too.
    most = min(in_ram, most_vectors_that_pay(settings))
    return ReducedModel(space, settings, stepping, max(1, most), ram.spare / 2, cleanup)


class Attempt:
    """A reduced run for each discretisation of a problem, until any of them fails.

    Attributes:
        runs: the runs, of which there are none once the attempt has been given up.
        steps: the scheme that takes over then. Its `obstacle` has the reason.
    """

    def __init__(self, steps: AdaptiveScheme) -> None:
        self.steps = steps
        self.runs: list[ReducedRun] = []
        self._solvers = ExitStack()
        self._warnings: set[str] = set()

    def begin(self, spaces: Sequence[Space], stepping: AdaptiveSteps, ram: RamBudget, cleanup: ExitStack) -> None:
        """Make a run for each of the spaces, unless there is an obstacle already or one turns up."""
        if self.steps.obstacle:
            return
        settings = self.steps.settings
        cleanup.enter_context(self._solvers)
        try:
            with self._each_warning_once():
                models = [reduced_model(space, settings, stepping, ram, self._solvers) for space in spaces]
            self.runs = [ReducedRun(model, settings, stepping) for model in models]
        except RunError as error:
            self.give_up(error)

    def give_up(self, failure: RunError) -> None:
        """Free the bases and their solvers, and keep the reason for the summary."""
        self.runs = []
        self._solvers.close()
        self.steps.obstacle = str(failure).rstrip(".")

    def fall_back(self, build: Callable[[], T]) -> T:
        """Return what `build` makes of the scheme of steps. That projects the data again, with the same warnings."""
        with self._each_warning_once():
            return build()

    @contextmanager
    def _each_warning_once(self) -> Iterator[None]:
        try:
            with held_warnings() as warnings:
                yield
        finally:
            for message in warnings:
                if message not in self._warnings:
                    warn(self.steps.comm, message)
            self._warnings.update(warnings)

    def raise_errors(self) -> None:
        """Raise on all ranks any error that a user's function has raised on one."""
        for run in self.runs:
            run.model.forcing.raise_errors()
