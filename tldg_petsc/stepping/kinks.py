"""The steps that the kinks of a long table allow.

Error control would shrink the step at each kink and regain it afterwards, at hundreds of steps a row. But a step h over
a change m of slope moves no mass, and errs by only about m h^3 / d^2 at a time d later. So the steps are bounded from
the table and the levels beforehand, they end on the levels, and the ripple of the kinks is not held against them.
"""

import math

import numpy as np

from ..problem import Array
from ..settings import Adaptive
from ..tabulated import Tabulated

FEWEST = 30  # kinks; with fewer, steps simply start afresh at each
_ALLOWED = 15.0  # times the tolerance, for m h^3 / d^2, which overstates the error
_NEARBY = 8  # kinks on either side, of which the strongest counts, so that the bound seldom changes
_APPROACH = 4  # steps in the time to or from a kink
_SETTLING = 8  # steps between a kink and a level, unless its ripple is within the tolerance
_STEADY = 30  # steps between two kinks, below which a longer one is not worth a rebuild
_FAINT = 1e-9  # of the largest value: below that, kinks are judged against it
_ROUNDING = 1e-13  # of a value


def nearby(values: Array, count: int) -> Array:
    """The largest magnitude within so many places of each."""
    return np.asarray(np.lib.stride_tricks.sliding_window_view(np.pad(np.abs(values), count), 2 * count + 1).max(1))


def kinks_of(table: Tabulated, end: float) -> tuple[Array, Array]:
    """The rows before `end` at which the slope changes, and by how much."""
    widths = np.diff(table.times)
    slopes = np.diff(table.values) / widths
    slopes[table.jumps] = 0
    changes = np.abs(np.diff(np.pad(slopes, 1)))
    real = changes * _spacings(table) > _ROUNDING * np.abs(table.values)
    rows = np.flatnonzero(real & (table.times > 0) & (table.times < end))
    return rows, changes[rows]


def _spacings(table: Tabulated) -> Array:
    """From each row to the nearest."""
    widths = np.diff(table.times)
    widths[table.jumps] = np.inf
    widths = np.pad(widths, 1, constant_values=table.times[-1] - table.times[0])
    return np.asarray(np.minimum(widths[1:], widths[:-1]).clip(max=widths[0]))


class Kinks:
    def __init__(self, table: Tabulated, stepping: Adaptive) -> None:
        rows, self.changes = kinks_of(table, stepping.final_time)
        self.times, self.spacings = table.times[rows], _spacings(table)[rows]
        levels = stepping.levels
        following = np.searchsorted(levels, self.times + 1e-6 * self.spacings).clip(max=len(levels) - 1)
        ahead = levels[following] - self.times
        ahead = np.minimum(ahead, ahead**0.75 * self.spacings**0.25)  # the errors of many kinks add up
        strengths = nearby(
            self.changes / nearby(table.values, 2)[rows].clip(min=_FAINT * np.abs(table.values).max()), _NEARBY
        )
        bounds = np.cbrt(_ALLOWED * stepping.tol * ahead**2 / strengths)
        bounds = np.maximum(np.minimum(bounds, ahead / _SETTLING), np.minimum(bounds, stepping.tol / strengths))
        slack = self.times / _APPROACH
        self.bounds = np.minimum(
            np.minimum.accumulate(bounds - slack) + slack, np.minimum.accumulate((bounds + slack)[::-1])[::-1] - slack
        ).clip(min=bounds.min())

    def longest(self, t: float) -> float:
        """A power of 2."""
        after = int(self.times.searchsorted(t))
        pair = slice(max(after - 1, 0), after + 1)
        times, bounds = self.times[pair].tolist(), self.bounds[pair].tolist()
        if len(times) == 2 and times[1] - times[0] < _STEADY * min(bounds):
            longest = min(bounds)
        else:
            longest = min(bound + abs(time - t) / _APPROACH for time, bound in zip(times, bounds))
        return float(2 ** math.floor(math.log2(longest) + 0.5))

    def lie_within(self, start: float, end: float) -> bool:
        first, stop = self.times.searchsorted((start, end))
        return bool(stop > first)

    def ripple(self, start: float, end: float) -> float:
        """By how much the table is rough within a step."""
        first, stop = self.times.searchsorted((start - 1e-6 * (end - start), end)).tolist()
        if first == stop:
            return 0.0
        return float((self.changes[first:stop] * np.minimum(self.spacings[first:stop], end - start)).max())
