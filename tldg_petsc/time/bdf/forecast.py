"""A forecast of the number of steps in an adaptive run, from how far its steps have carried it so far.

A switch is a jump in the data, at which the steps start afresh. A segment is the time between two switches.
"""

import math
from typing import NamedTuple

from ...model.settings import AdaptiveSteps
from .state import IntegratorState

MILLION = 1e6  # A run that needs this many steps says so.
# The sharpest transients in the examples take a few thousand steps, after which the step grows again.
_FIRST_JUDGED = 16384
# A step that is growing may belong to a transient that is dying away, so such a run is judged later.
_GROWING = 2.2  # Twice as many equal steps cover twice the time. Above this factor, the step is growing.
_FIRST_JUDGED_IF_GROWING = 65536
_FAILURES_JUDGED = 100  # A front that crosses a node can cost a few dozen failed solves.
_FAILING = 20  # Failed solves limit the steps if there is one in this many, since each cuts the step fourfold.
# A fresh start takes 30 to 300 steps, so a segment with more than this many is dear for another reason.
_SHORT_SEGMENT = 1000


class _Mark(NamedTuple):
    """Where the run stood at some step."""

    steps: int
    t: float
    segment: int
    failures: int


class Slowness(NamedTuple):
    """Why a run is expected to take millions of steps."""

    steps: float  # This is the number of steps left, if the step goes on growing at its present rate.
    by_switches: bool  # The steps are spent on starting afresh at switches.
    by_failures: bool  # The steps are cut short by solves that fail.


class Forecast:
    """The pace of a run.

    At step 2^n, it compares the time that the last half of the steps covered with that of the quarter before.
    """

    def __init__(self, state: IntegratorState, stepping: AdaptiveSteps, segments: int) -> None:
        self._state = state
        self._stepping = stepping
        self._segments = segments
        self._failures = 0
        self._marks: list[_Mark] = []
        self._last_failures = _Mark(0, 0.0, 0, 0)

    def steps_ahead(self) -> float:
        """Return a rough guess at the number of steps to come, for the display of progress.

        It assumes that the step goes on doubling as often as it has of late, and that each segment is like this one.
        """
        state = self._state
        stepping = self._stepping
        if not state.steps:
            return math.inf
        per_doubling = max(2 * stepping.tol ** (-1 / (stepping.order + 1)), state.steps - state.steps_when_longest)
        doublings = math.log2(1 + state.time_left / (per_doubling * state.h))
        in_segment = max(per_doubling * doublings, state.time_left / stepping.max_dt)
        per_segment = (state.steps + in_segment) / (state.segment + 1)
        return in_segment + (self._segments - state.segment - 1) * per_segment

    def after_step(self) -> Slowness | None:
        """Return a forecast if this step is one at which it is made, and if it comes to millions of steps."""
        state = self._state
        if state.steps.bit_count() > 1:
            return None
        now = _Mark(state.steps, state.t, state.segment, self._failures)
        self._marks.append(now)
        if state.steps < _FIRST_JUDGED or len(self._marks) < 3:
            return None
        quarter, half = self._marks[-3:-1]
        steps = now.steps - half.steps
        switches = now.segment - half.segment
        if switches > 1:  # Each segment will cost about what these have, however long it is.
            ahead = steps / switches * (self._segments - state.segment)
            return Slowness(ahead, steps < _SHORT_SEGMENT * switches, False) if ahead > MILLION else None
        # If the time covered grows by this factor with each doubling of the steps, this many doublings are left.
        covered = max(now.t - half.t, 1e-300)
        growth = max(2.0, covered / max(half.t - quarter.t, 1e-300))
        doublings = math.log1p((self._stepping.final_time - now.t) / covered * (1 - 1 / growth)) / math.log(growth)
        if growth > _GROWING and now.steps < _FIRST_JUDGED_IF_GROWING:
            return None
        ahead = now.steps * (2 ** min(doublings, 1000) - 1)
        return Slowness(ahead, False, now.failures - half.failures > steps / _FAILING) if ahead > MILLION else None

    def is_stalled_after_failure(self) -> bool:
        """Count a failed solve, and return whether such failures have brought the run to a standstill.

        That is so if they limit the steps, at a pace that leaves a million to go and is not picking up. Failures with
        no step between them are left to the test for a step that has collapsed.
        """
        self._failures += 1
        if self._failures % _FAILURES_JUDGED:
            return False
        before = self._last_failures
        now = _Mark(self._state.steps, self._state.t, self._state.segment, self._failures)
        self._last_failures = now
        steps = now.steps - before.steps
        covered = now.t - before.t
        is_picking_up = covered > self._state.elapsed / 2
        is_slow = steps * (self._stepping.final_time - now.t) > MILLION * covered
        return 0 < steps < _FAILING * _FAILURES_JUDGED and is_slow and not is_picking_up
