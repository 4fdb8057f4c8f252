"""The times that adaptive steps must respect: the jumps, peaks and kinks of all the data, and the levels."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...expressions.jumps import SAME_TIME, merged
from ...model.settings import AdaptiveSteps
from .events import Events


class Segment(NamedTuple):
    """The time between two jumps in the data, in which the data are continuous."""

    start: float
    end: float


class Breakpoints:
    """The events of all the functions of time in a problem, merged and sorted."""

    def __init__(self, events: Sequence[Events], stepping: AdaptiveSteps, suspects: list[str]) -> None:
        """`suspects` names the options, other than the loads, in which a front may move across the nodes."""
        self.suspects = suspects
        self.kinks = [own.kinks for own in events if own.kinks]
        self._levels = stepping.levels

        end = stepping.final_time
        jumps = merged([jump for own in events for jump in own.jumps])
        # A jump at zero, as in t > 0, only says from which side to take the first value.
        jumps = [jump for jump in jumps if jump.before > 0]
        starts = [0.0, *(after for _, after in jumps)]
        ends = [*(before for before, _ in jumps), end]
        self.segments = [Segment(*pair) for pair in zip(starts, ends) if pair[0] < end * (1 - SAME_TIME)]

        times = np.concatenate([np.zeros(0), *(own.peaks.times for own in events)])
        widths = np.concatenate([np.zeros(0), *(own.peaks.widths for own in events)])
        by_time = np.argsort(times)
        self._peak_times = times[by_time].tolist()
        self._peaks = list(zip(self._peak_times, widths[by_time].tolist()))

    def segment_at(self, t: float) -> int:
        """Return the number of the last segment that has begun by the time t, to within rounding."""
        return bisect_right(self.segments, (t * (1 + SAME_TIME), np.inf)) - 1

    def peaks_between(self, start: float, end: float) -> list[tuple[float, float]]:
        """Return the time and the width of each peak in (start, end]."""
        return self._peaks[bisect_right(self._peak_times, start) : bisect_right(self._peak_times, end)]

    def next_level(self, t: float) -> float:
        """Return the time of the first level after t, or that of the last level if there is none."""
        return float(self._levels[min(self._levels.searchsorted(t, "right"), len(self._levels) - 1)])

    def time_to_first_output(self, segment: int) -> float:
        """Return the time from a segment's start until something depends on u being accurate.

        That is the segment's first level, its first peak or its end. After a short pulse, the time is no longer than
        the pulse was, because the tail is only as large as what the pulse put in.
        """
        start, end = self.segments[segment]
        just_after = start * (1 + SAME_TIME)
        first_peak = self._peak_times[bisect_right(self._peak_times, just_after) :][:1]
        time_to_output = min([end, self.next_level(just_after), *first_peak]) - start
        if segment > 0:
            time_to_output = min(time_to_output, start - self.segments[segment - 1].start)
        return float(time_to_output)
