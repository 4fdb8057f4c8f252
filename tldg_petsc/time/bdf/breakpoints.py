"""Where adaptive steps must end, and where they must be short: the switches and the peaks of all the data."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...expressions.jumps import SAME_TIME, merged
from ...model.settings import AdaptiveSteps
from .events import Events

_APPROACH = 8  # steps in which a peak is approached


class Segment(NamedTuple):
    """The time between two switches."""

    start: float
    end: float


class Breakpoints:
    def __init__(self, events: Sequence[Events], stepping: AdaptiveSteps, suspects: list[str]) -> None:
        """`suspects` are the options among them that may have moving fronts, beside the loads."""
        self.suspects = suspects
        self.levels = stepping.levels
        end = stepping.final_time
        switches = merged([switch for found in events for switch in found.jumps])
        # A switch at zero, as in t > 0, only says from which side to take the first value.
        switches = [jump for jump in switches if jump.before > 0]
        starts = [0.0, *(after for _, after in switches)]
        ends = [*(before for before, _ in switches), end]
        self.segments = [Segment(*pair) for pair in zip(starts, ends) if pair[0] < end * (1 - SAME_TIME)]
        times = np.concatenate([np.zeros(0), *(found.peaks.times for found in events)])
        widths = np.concatenate([np.zeros(0), *(found.peaks.widths for found in events)])
        self.kinks = [found.kinks for found in events if found.kinks]
        order = np.argsort(times)
        self._peaks = times[order].tolist()
        self._widths = widths[order].tolist()

    def number_at(self, t: float) -> int:
        """That of the last segment to begin by about this time."""
        return bisect_right(self.segments, (t * (1 + SAME_TIME), np.inf)) - 1

    def longest(self, t: float, reach: float) -> float:
        """The longest step from t that passes over no peak within `reach`."""
        first = bisect_right(self._peaks, t)
        stop = bisect_right(self._peaks, t + reach)
        ahead = zip(self._peaks[first:stop], self._widths[first:stop])
        longest = min((max(width, (time - t) / _APPROACH) for time, width in ahead), default=np.inf)
        return min([longest, *(kinks.longest(t) for kinks in self.kinks)])

    def stop_after(self, t: float, h: float) -> float | None:
        """The next level, if steps of h must end on it because a kink is near."""
        if not self.kinks:
            return None
        level = float(self.levels[min(self.levels.searchsorted(t + 1e-6 * h), len(self.levels) - 1)])
        is_near = any(kinks.lie_within(level - h, level + h) for kinks in self.kinks)
        return level if is_near and level > t else None

    def time_to_first_output(self, number: int) -> float:
        """The time from a segment's start until something depends on u being right.

        That is its first level, its end or its first peak. After a short pulse it is no longer than the pulse, since
        the tail is only as large as what that put in.
        """
        start, end = self.segments[number]
        level = self.levels[min(np.searchsorted(self.levels, start * (1 + SAME_TIME), "right"), len(self.levels) - 1)]
        peaks = self._peaks[bisect_right(self._peaks, start * (1 + SAME_TIME)) :][:1]
        time_to_output = min([end, float(level), *peaks]) - start
        return float(min(time_to_output, start - self.segments[number - 1].start) if number else time_to_output)
