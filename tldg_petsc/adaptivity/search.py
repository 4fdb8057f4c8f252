"""The search for cells that meet -tldg_space_tol.

Each pass solves the whole problem on fixed cells, at two degrees and with a loose tolerance in time, and estimates the
error of every recorded quantity. If some error is too large, the cells that cause it are refined for the next pass. The
history of a memory thus never moves between meshes. The run itself follows, on the cells of the best pass.

The chosen cells are options, which are added to the user's. So a result stores them, and a restart needs no search.
"""

import itertools
import math
import time
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..diagnostics.second_solve import LOOSEST_STEP_TOL, Breakdown, Comparison, Tolerances, compare
from ..diagnostics.space_error import SpaceError, covered, in_words, worst_name
from ..io.result import parse_options
from ..model.functions import Array
from ..model.settings import AdaptiveSteps, Settings
from ..options.adaptive import default_tol
from ..options.reader import Entries, overridden
from ..options.resolve import resolve
from ..post.describe import describe_cells
from ..runtime.budget import TooLarge
from ..runtime.parallel import Comm, collective_errors, notice, warn
from .box import BoxRefiner
from .interface import Choice, Refinement, Refiner
from .marking import error_ratios, ratio_for
from .mesh import MeshRefiner
from .progress import Progress

# The passes' tolerance in time is at most this times sqrt(space_tol). With a looser one, the error in time would have
# fine detail of its own, which the cells would be refined for.
_STEP_TOL_FACTOR = 0.3
# One pass multiplies the unknowns by at most this, unless they stay so few that a step's fixed cost dominates.
_MOST_GROWTH = 6
_CHEAP_UNKNOWNS = 8000
# A pass that a limit has cut short is not worth making unless it multiplies the unknowns by this.
_LEAST_GROWTH = 1.1
_MOST_PASSES = 30
# Two breakdowns are the same if their times agree to this fraction, which is about the accuracy of a pass in time.
_SAME_BREAKDOWN = 0.03
_MOST_BREAKDOWNS = 5
# This fraction of the unknowns that would fit in RAM is used, because their RAM is not quite linear in their number.
_RAM_MARGIN = 0.8
_NO_CONVERGENCE = "finer cells do not help. The solution may be singular there, as a flux is at a jump in u"


class _Pass(NamedTuple):
    """Some cells, and what a pass has found on them."""

    cells: Refinement
    settings: Settings
    comparison: Comparison


def choose_cells(
    entries: Entries,
    settings: Settings,
    comm: Comm,
    stop: Callable[[], bool],
    quantities: Collection[str] | None = None,
) -> Choice:
    """Return the cells that meet the tolerance of these settings, which the `entries` must resolve to.

    The tolerance covers the snapshots, probes, fluxes and masses, or only the given `quantities`. If it cannot be met,
    the best cells are returned with a warning. Raise `Abandoned` once `stop()` is true on any rank.
    """
    return _Search(entries, settings, comm, stop, quantities).run()


class _Search:
    """The loop over the passes."""

    def __init__(
        self,
        entries: Entries,
        settings: Settings,
        comm: Comm,
        stop: Callable[[], bool],
        quantities: Collection[str] | None,
    ) -> None:
        assert settings.space.tol
        self._entries = entries
        self._start = settings
        self._tol = settings.space.tol
        self._comm = comm
        self._stop = stop
        self._quantities = quantities
        self._unknowns_in_a_cell = len(settings.problems) * math.prod(settings.problem.modes)
        self._max_unknowns = settings.space.max_unknowns
        # This says what keeps the search from going on, in case it ends without meeting the tolerance.
        self._obstacle = f"-tldg_max_unknowns {self._max_unknowns:.0f} allows no more cells. Raise it, or the tolerance"
        self._tolerances = Tolerances(min(LOOSEST_STEP_TOL, _STEP_TOL_FACTOR * math.sqrt(self._tol)), self._tol / 10)
        self._passes: list[_Pass] = []
        self._numbers = itertools.count(1)
        self._breakdowns: list[float] = []
        self._progress = Progress(self._tol)
        with collective_errors(comm):
            self._refiner: Refiner = MeshRefiner() if settings.problem.mesh else BoxRefiner(settings)
            self._first_cells = self._refiner.first_cells(settings.problem)

    def run(self) -> Choice:
        given = Refinement({}, math.prod(self._start.problem.cells))
        cells = self._first_cells if self._unknowns(self._first_cells) <= self._max_unknowns else given
        while following := self._try(cells):
            cells = following
        if self._passes:
            return self._best_choice()
        # The run itself will keep what it can, and say what goes wrong.
        return self._choice(cells if self._breakdowns else given, None)

    def _try(self, cells: Refinement) -> Refinement | None:
        """Make a pass on these cells and print its line. Return the cells for the next pass, or None at the end."""
        began = time.monotonic()
        settings = self._choice(cells, None).settings
        try:
            comparison = compare(settings, self._tolerances, self._comm, lambda _: self._stop(), with_indicators=True)
        except Breakdown as breakdown:
            self._print_line(settings, f"the solution breaks down at t = {breakdown.t:g}", began)
            return self._cells_after_breakdown(breakdown, settings)
        except TooLarge as error:
            return self._cells_that_fit(error, cells)
        self._tolerances = comparison.tolerances
        self._passes.append(_Pass(cells, settings, comparison))
        errors = self._judged(comparison)
        self._progress.note(errors, comparison.absolute)
        name = worst_name(errors)
        self._print_line(settings, f"error {errors[name].relative:.1e} in {name}", began)
        return self._next_cells()

    def _print_line(self, settings: Settings, outcome: str, began: float) -> None:
        problem = settings.problem
        cells = describe_cells(problem.cells, problem.dimension, parse_options(settings.text))
        size = f"{cells} of degree {problem.degree}, {len(settings.problems) * problem.unknowns:,} unknowns"
        notice(self._comm, f"Pass {next(self._numbers):<4}{size}: {outcome} ({time.monotonic() - began:.2f} s)")

    def _unknowns(self, cells: Refinement) -> int:
        return cells.cells * self._unknowns_in_a_cell

    def _judged(self, comparison: Comparison) -> SpaceError:
        """Return the errors of the quantities that the tolerance covers."""
        if self._quantities:
            return {name: comparison.errors[name] for name in self._quantities}
        return covered(comparison.errors)

    def _error_ratios(self, comparison: Comparison, error: float) -> list[Array]:
        return error_ratios(comparison.indicators, self._tol, error, self._progress.safety_factor, not self._quantities)

    def _next_cells(self) -> Refinement | None:
        """Return the cells that the last pass asks for, as far as the limits allow, or None if the search is over."""
        last = self._passes[-1]
        error = self._progress.error_to_reduce(self._judged(last.comparison))
        if error <= self._tol:
            return None
        problem = last.settings.problem
        error_ratio = self._error_ratios(last.comparison, error)
        cells = self._refiner.refined(problem, error_ratio)
        if cells.cells == last.cells.cells:
            self._obstacle = _NO_CONVERGENCE
            return None
        if len(self._passes) == _MOST_PASSES:
            self._obstacle = f"{_MOST_PASSES} passes have not been enough. Start from finer cells"
            return None
        unknowns = self._unknowns(last.cells)
        is_cut_short = self._unknowns(cells) > self._max_unknowns
        most = max(unknowns, min(self._max_unknowns, max(_MOST_GROWTH * unknowns, _CHEAP_UNKNOWNS)))
        while self._unknowns(cells) > most:  # Refine only the worst cells, or refine them less.
            error_ratio = [values / 3 for values in error_ratio]
            fewer = self._refiner.refined(problem, error_ratio)
            if fewer.cells == last.cells.cells and self._unknowns(cells) <= self._max_unknowns:
                break  # All the cells are equally poor, so the growth cannot be less.
            cells = fewer
        return None if is_cut_short and self._unknowns(cells) < _LEAST_GROWTH * unknowns else cells

    def _cells_after_breakdown(self, breakdown: Breakdown, settings: Settings) -> Refinement | None:
        """Return evenly finer cells, or None if the cells are not to blame.

        On coarse cells, an undershoot at a front may run away. A true blow-up happens at the same time on any cells.
        """
        problem = settings.problem
        is_genuine = any(math.isclose(t, breakdown.t, rel_tol=_SAME_BREAKDOWN) for t in self._breakdowns)
        self._breakdowns.append(breakdown.t)
        error_ratio = ratio_for(4 if problem.dimension == 1 else 2, problem.degree)
        finer = self._refiner.refined(problem, [np.full(count, error_ratio) for count in problem.cells])
        if is_genuine or len(self._breakdowns) == _MOST_BREAKDOWNS or self._unknowns(finer) > self._max_unknowns:
            self._obstacle = f"finer cells fail: {str(breakdown).rstrip('.')}"
            return None
        return finer

    def _cells_that_fit(self, error: TooLarge, cells: Refinement) -> Refinement | None:
        """Return fewer cells than these, for which a pass does not fit in RAM, or None if the search is over."""
        if not self._passes:
            warn(self._comm, f"-tldg_space_tol is not applied, because it needs a second solution, and {error}")
            return None
        self._max_unknowns = _RAM_MARGIN * error.fraction * self._unknowns(cells)
        self._obstacle = "more cells would not fit in memory. Use more nodes, or a larger tolerance"
        return self._next_cells()

    def _best_choice(self) -> Choice:
        """Return the cells of the best pass, and warn if they fall short."""

        def error_of(own: _Pass) -> float:
            return self._progress.error_to_reduce(self._judged(own.comparison))

        best = min(reversed(self._passes), key=error_of)
        missed = {name: error for name, error in self._judged(best.comparison).items() if error.relative > self._tol}
        if missed:
            error_ratio = self._error_ratios(best.comparison, missed[worst_name(missed)].relative)
            place = self._refiner.place_of(best.settings.problem, error_ratio)
            warn(
                self._comm,
                f"-tldg_space_tol {self._tol:g} is not met: {in_words(missed)}. The trouble lies near "
                f"{', '.join(f'{name} = {x:.4g}' for name, x in place.items())}, and "
                f"{self._obstacle if error_of(best) > self._tol else _NO_CONVERGENCE}.",
            )
        return self._choice(best.cells, best.comparison.errors)

    def _choice(self, cells: Refinement, errors: SpaceError | None) -> Choice:
        """Return the options and the settings that have these cells. The degree stays that of the first cells."""
        options = {"degree": self._start.problem.degree} | cells.options
        stepping = self._start.stepping
        if isinstance(stepping, AdaptiveSteps) and "tldg_tol" not in self._entries:
            options["tol"] = default_tol(self._tol, stepping.order, self._tolerances.signal_fraction)
        with collective_errors(self._comm):
            settings = resolve(overridden(self._entries, options), default_output=bool(self._start.output.path))
        return Choice(options, replace(settings, warnings=self._start.warnings), errors)
