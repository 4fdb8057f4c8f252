"""The steppers of a reduction. Each takes ordinary adaptive steps instead if the reduction fails."""

from collections.abc import Callable, Iterator

from ...errors import RunError
from ...model.functions import Array
from ..interface import SeriesShapes, SharedSteps, Stepper, TakenStep, TimeLevel
from .attempt import Attempt


class ReducedStepper:
    """Builds the basis, and then yields the levels.

    Attributes:
        next_level: the number of the next level to be yielded.
    """

    def __init__(self, attempt: Attempt, series_shapes: list[SeriesShapes], build_steps: Callable[[], Stepper]) -> None:
        self.attempt = attempt
        self.series_shapes = series_shapes
        self.next_level = 0
        self._times = attempt.steps.stepping.levels
        self._build_steps = build_steps
        self._steps = None if attempt.runs else attempt.fall_back(build_steps)

    def levels(self) -> Iterator[TimeLevel | None]:
        if self.next_level == len(self._times):
            return
        # Levels that have been yielded before are skipped. They come again if steps take over, since those start at 0.
        for level in self._levels_with_repeats():
            if level is None:
                yield None
            elif level.n == self.next_level:
                self.next_level += 1
                yield level

    def _levels_with_repeats(self) -> Iterator[TimeLevel | None]:
        if not self._steps:
            try:
                yield from self._reduced_levels()
                return
            except RunError as error:
                self.attempt.give_up(error)
            self._steps = self.attempt.fall_back(self._build_steps)
        yield from self._steps.levels()

    def _reduced_levels(self) -> Iterator[TimeLevel | None]:
        (run,) = self.attempt.runs
        yield run.first_level()
        yield from run.convergence.run()
        yield from run.levels(self.next_level, self._times[self.next_level :])

    def resume(self, stepper_series: dict[str, Array]) -> None:
        """Do nothing, since the levels do not depend on each other."""

    def raise_errors(self) -> None:
        (self._steps or self.attempt).raise_errors()


class SharedReduction:
    """The reduced runs of several discretisations of a problem."""

    def __init__(
        self, attempt: Attempt, series_shapes: list[SeriesShapes], build_steps: Callable[[], SharedSteps]
    ) -> None:
        self.series_shapes = series_shapes
        self._attempt = attempt
        self._build_steps = build_steps
        self._steps = None if attempt.runs else attempt.fall_back(build_steps)

    def levels_and_steps(self) -> Iterator[list[TimeLevel] | TakenStep | None]:
        if not self._steps:
            try:
                yield from self._grow_bases()
            except RunError as error:
                self._attempt.give_up(error)
            else:
                yield from self._reduced_levels()
                return
            self._steps = self._attempt.fall_back(self._build_steps)
        yield from self._steps.levels_and_steps()

    def _grow_bases(self) -> Iterator[None]:
        for run in self._attempt.runs:
            yield from run.convergence.run()

    def _reduced_levels(self) -> Iterator[list[TimeLevel] | TakenStep]:
        """Yield the last discretisation's solution at times that stand for the steps, and then all the levels."""
        runs = self._attempt.runs
        times, fractions = runs[-1].factors.sample_times()
        for level, fraction in zip(runs[-1].levels(1, times), fractions.tolist()):
            yield TakenStep([level.u], fraction)
        yield [run.first_level() for run in runs]
        for levels in zip(*(run.levels(1, self._attempt.steps.stepping.levels[1:]) for run in runs)):
            yield list(levels)

    def raise_errors(self) -> None:
        (self._steps or self._attempt).raise_errors()
