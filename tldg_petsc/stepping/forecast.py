"""A forecast of the number of steps in an adaptive run, from how far its steps have carried it so far."""

import math
from typing import NamedTuple

from .position import Position

MILLION = 1e6  # steps; a run that needs so many says so
# The sharpest transients in the examples take a few thousand steps, after which the step grows again.
_FIRST_JUDGED = 16384
# A step that is growing may belong to a transient that is dying away, so such a run is judged later.
_GROWING = 2.2  # The time covered doubles with the number of equal steps, and grows by more than this factor otherwise.
_FIRST_JUDGED_IF_GROWING = 65536
_FAILURES_JUDGED = 100  # A front that crosses a node can cost a few dozen failed solves.


class _Mark(NamedTuple):
    steps: int
    t: float
    stretch: int
    failures: int


class Slowness(NamedTuple):
    """Why a run is expected to take millions of steps."""

    steps: float  # that are still to come at the present pace
    by_switches: bool  # whether the steps are spent on starting afresh at switches
    by_failures: bool  # whether they are cut short by solves that fail


class Forecast:
    """Compares the progress in the later half of the steps with that in the quarter before, whenever they double."""

    def __init__(self, at: Position, final_time: float, stretches: int) -> None:
        self._at = at
        self._final_time = final_time
        self._stretches = stretches
        self._failures = 0
        self._marks: list[_Mark] = []
        self._last_failures = _Mark(0, 0.0, 0, 0)

    def after_step(self, stretch: int) -> Slowness | None:
        """Return a forecast if this step is one at which it is made, and if it comes to millions of steps."""
        at = self._at
        if at.steps.bit_count() > 1:
            return None
        self._marks.append(now := _Mark(at.steps, at.t, stretch, self._failures))
        if at.steps < _FIRST_JUDGED or len(self._marks) < 3:
            return None
        quarter, half = self._marks[-3:-1]
        steps = now.steps - half.steps
        switches = now.stretch - half.stretch
        if switches > 1:  # Each stretch will cost about what these have, however long it is.
            ahead = steps / switches * (self._stretches - stretch)
            return Slowness(ahead, steps < 1000 * switches, False) if ahead > MILLION else None
        # If the time covered grows by this factor with each doubling of the steps, this many doublings are left.
        covered = max(now.t - half.t, 1e-300)
        growth = max(2.0, covered / max(half.t - quarter.t, 1e-300))
        doublings = math.log1p((self._final_time - now.t) / covered * (1 - 1 / growth)) / math.log(growth)
        if growth > _GROWING and now.steps < _FIRST_JUDGED_IF_GROWING:
            return None
        ahead = now.steps * (2 ** min(doublings, 1000) - 1)
        return Slowness(ahead, False, now.failures - half.failures > steps / 20) if ahead > MILLION else None

    def is_stalled_after_failure(self, stretch: int) -> bool:
        """Count a failed solve, and return whether such failures have brought the run to a standstill.

        That is so if they come every few steps, at a pace that leaves millions to go and is not picking up.
        """
        self._failures += 1
        if self._failures % _FAILURES_JUDGED:
            return False
        before = self._last_failures
        self._last_failures = now = _Mark(self._at.steps, self._at.t, stretch, self._failures)
        steps = now.steps - before.steps
        covered = now.t - before.t
        is_picking_up = covered > self._at.elapsed / 2
        is_slow = steps * (self._final_time - now.t) > MILLION * covered
        return 0 < steps < 20 * _FAILURES_JUDGED and is_slow and not is_picking_up
