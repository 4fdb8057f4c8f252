"""The estimate of the error in space from a second solution of a higher degree, on the same cells.

Two solutions, of the degree k and a higher one, take the same steps. Their errors in time cancel in their difference,
so those steps may be far longer than the run's own. The difference stands for the error of the lower degree, in every
snapshot and at every level of every series. Unlike a jump, it also shows an error that was made earlier or elsewhere.
"""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..errors import InputError, RunError
from ..ldg.choice import build_spaces, usable_ranks
from ..ldg.mixed_space import MixedSpace
from ..model.functions import Array
from ..model.settings import MIN_TOL, AdaptiveSteps, Settings, tightest_tol
from ..runtime.budget import budget
from ..runtime.parallel import MPI, Comm, cleanup_stack, first_ranks, without_warnings
from ..solvers.options import only, temporary_options
from ..time.choice import scheme_for
from ..time.interface import TakenStep, TimeLevel
from .indicators import CellIndicators, IndicatorRecorder
from .scales import Scales, SnapshotError, SnapshotNorms
from .series import Series, require_bounded
from .space_error import SpaceError
from .species_errors import SpeciesErrors

# Steps at this tolerance give the error in space to about two digits, in a quarter of the steps of the default one.
LOOSEST_STEP_TOL = 3e-3
# The ranks sum their series after this many levels, and ask whether to stop after the next number of steps.
_BATCH = 256
_STOP_CHECK_INTERVAL = 16
# These options of PETSc's are meant for the run itself. Here they would print too much, or spoil the comparison.
_FOR_THE_RUN_ALONE = re.compile(r"monitor|view|converged_reason|test_jacobian|^(ksp|snes)_[ars]tol$")


class Abandoned(RunError):
    """The caller has asked the two solutions to stop."""


class Breakdown(RunError):
    """The two solutions could not go on beyond the time t."""

    def __init__(self, message: str, t: float = 0.0) -> None:
        super().__init__(message)
        self.t = t


@dataclass(frozen=True)
class Tolerances:
    """The tolerances of the two solutions' steps, and of the solves within them. The errors of solves do not cancel.

    Both are relative to what changes. A stepper measures its errors relative to u with its background, so it gets these
    tolerances times the `signal_fraction`.
    """

    steps: float
    solves: float
    signal_fraction: float = 1.0

    def for_signal(self, fraction: float) -> "Tolerances":
        """Return the tolerances for a signal of this fraction, to a power of ten, if that is far below the present."""
        if fraction > self.signal_fraction / 10:
            return self
        return replace(self, signal_fraction=10.0 ** round(math.log10(fraction)))

    def applied_to(self, settings: Settings) -> Settings:
        """Return the settings with these tolerances, and without any output. Uniform steps stay as they are."""
        output = replace(settings.output, path=None, gradient=False, step_monitor=False)
        petsc = {name: value for name, value in settings.petsc.items() if not _FOR_THE_RUN_ALONE.search(name)}
        settings = replace(settings, output=output, petsc=petsc)
        stepping = settings.stepping
        solve_tol = max(self.signal_fraction * self.solves, MIN_TOL)
        if not isinstance(stepping, AdaptiveSteps):
            return replace(settings, rounding=solve_tol)
        tol = max(self.signal_fraction * self.steps, tightest_tol(stepping.order))
        stepping = replace(stepping, tol=tol, solve_margin=min(1.0, solve_tol / tol))
        return replace(settings, stepping=stepping)


@dataclass(frozen=True)
class Comparison:
    """What the two solutions show."""

    errors: SpaceError
    absolute: dict[str, float]  # These are the largest errors before they are divided by the quantities' sizes.
    series: tuple[dict[str, Array], dict[str, Array]]  # These are those of the run's own degree, and of the other.
    tolerances: Tolerances  # These suit the background that was found.
    indicators: list[CellIndicators]  # There is one for each species, if they were asked for.


def compare(
    settings: Settings, tolerances: Tolerances, comm: Comm, stop: Callable[[int], bool], with_indicators: bool = False
) -> Comparison:
    """Solve with both degrees, and return the comparison on every rank.

    Raise `Abandoned` once `stop(steps)` is true on any rank, and `Breakdown` if a step fails.
    """
    comparison = None
    with first_ranks(comm, usable_ranks(settings.problem, comm.size)) as working:
        if working:
            comparison = _solved_twice(settings, tolerances, working, stop, with_indicators)
            if comparison.tolerances != tolerances:  # It has found a background, for which the steps were too long.
                comparison = _solved_twice(settings, comparison.tolerances, working, stop, with_indicators)
    return comm.bcast(comparison)


def _solved_twice(
    settings: Settings, tolerances: Tolerances, comm: Comm, stop: Callable[[int], bool], with_indicators: bool
) -> Comparison:
    settings = tolerances.applied_to(settings)
    # PETSc looks some options up anew at each solve, so those of the run itself must be hidden throughout.
    own_options = temporary_options(only(settings.petsc), override=True)
    with own_options, without_warnings(), np.errstate(all="ignore"), cleanup_stack(comm) as cleanup:
        solutions = _TwoSolutions(settings, comm, cleanup, with_indicators)
        try:
            solutions.run(stop)
        except Abandoned:
            raise
        except (InputError, RunError) as error:
            raise Breakdown(str(error), solutions.t) from error
        return solutions.comparison(tolerances)


class _TwoSolutions:
    """The two discretisations. In each pair, the one of the lower degree comes first."""

    def __init__(self, settings: Settings, comm: Comm, cleanup: ExitStack, with_indicators: bool) -> None:
        self._settings = settings
        self._comm = comm
        degree = settings.problem.degree
        low, high = sorted((degree, settings.problem.comparison_degree))
        self._is_own_degree_lower = degree == low
        problems = [replace(problem, degree=k) for k in (high, low) for problem in settings.problems]
        self._scheme = scheme_for(settings, comm)
        # The higher degree sets the size of the space. The lower one adds to it in proportion to its unknowns.
        copies = 1 + problems[-1].unknowns / problems[0].unknowns
        unstored = replace(settings, output=replace(settings.output, snapshots=()))
        fit_in_ram = partial(budget, unstored, history=self._scheme.history_size, comm=comm, copies=copies)
        spaces, ram = build_spaces(replace(settings, problems=tuple(problems)), comm, fit_in_ram, 0, cleanup)
        self._high = spaces[: len(settings.problems)]
        self._low = spaces[len(settings.problems) :]
        self._stepper = self._scheme.build_shared([self._low, self._high], ram, cleanup)
        self._mixed_spaces = [MixedSpace(own, settings.prefixes) for own in (self._low, self._high)]
        self._series = [Series(own, settings.stepping, self._stepper.series_shapes) for own in self._mixed_spaces]
        self._batches: list[list[dict[str, Array]]] = [[], []]
        self._norms = [SnapshotNorms(space) for space in self._high]
        self._snapshots: list[list[SnapshotError]] = [[] for _ in self._high]
        probes = settings.output.probes
        self._recorders = [IndicatorRecorder(space, low, probes) for space in self._high if with_indicators]

    @property
    def t(self) -> float:
        """Return the time that has been reached."""
        return self._scheme.progress().t

    def run(self, stop: Callable[[int], bool]) -> None:
        """Take all the steps, and record the series and the errors of the snapshots."""
        snapshots = set(self._settings.output.snapshots) - {0}
        steps = 0
        for event in self._stepper.levels_and_steps():
            if isinstance(event, TakenStep):
                for recorder, u in zip(self._recorders, event.u):
                    recorder.note_step(u, event.elapsed_fraction)
            if not isinstance(event, list):
                steps += 1
                if steps % _STOP_CHECK_INTERVAL == 1 and self._comm.allreduce(stop(steps), MPI.LOR):
                    raise Abandoned("it has run out of time.")
                continue
            for series, level in zip(self._series, event):
                series.record(level)
            n = event[0].n
            if n in snapshots:
                self._compare_snapshots(event)
            if n % _BATCH == _BATCH - 1 or n == self._settings.stepping.last_level:
                self._collect()

    def _collect(self) -> None:
        self._stepper.raise_errors()
        for series, batches in zip(self._series, self._batches):
            first_level, batch = series.collect()
            require_bounded(first_level, batch, self._scheme.ceiling)
            batches.append(batch)

    def _compare_snapshots(self, levels: Sequence[TimeLevel]) -> None:
        t = float(self._settings.stepping.time(levels[0].n))
        lower, higher = (mixed.rows(level.u) for mixed, level in zip(self._mixed_spaces, levels))
        for i, (space, norms, u) in enumerate(zip(self._high, self._norms, higher)):
            variation, size = norms.variation(u)
            difference = (u - space.refined(self._low[i], lower[i])) / (size or 1.0)
            view = space.cell_view
            squares = np.sum(difference[view.nodes(np.arange(view.count))] ** 2, axis=1)
            self._snapshots[i].append(norms.error(t, u, variation, size, squares))
            if self._recorders:
                self._recorders[i].note_snapshot(u, self._snapshots[i][-1], norms.left_out)

    def comparison(self, tolerances: Tolerances) -> Comparison:
        """Return the outcome, once the steps have been taken with these tolerances."""
        lower, higher = (
            {name: np.concatenate([own[name] for own in each]) for name in each[0]} for each in self._batches
        )
        mixed_space = self._mixed_spaces[1]
        errors = []
        absolute = []
        indicators = []
        fractions = []
        for i, space in enumerate(self._high):
            ours, better = (mixed_space.series_of(i, series) for series in (lower, higher))
            scales = Scales(space, self._settings, is_strict=bool(self._recorders))
            scales.add(better)
            least = self._recorders[i].least_probe_errors() if self._recorders else 0.0
            probes = self._settings.output.probes
            species = SpeciesErrors(space, scales, ours, better, self._snapshots[i], probes, least)
            errors.append(species.errors)
            absolute.append(species.absolute)
            fractions.append(scales.signal_fraction)
            if self._recorders:
                indicators.append(self._recorders[i].indicators(scales, species.probe_errors))
        return Comparison(
            errors=mixed_space.joined(errors),
            absolute=mixed_space.joined(absolute),
            series=(lower, higher) if self._is_own_degree_lower else (higher, lower),
            tolerances=tolerances.for_signal(min(fractions)),
            indicators=indicators,
        )
