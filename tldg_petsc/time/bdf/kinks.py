"""The steps that the kinks of a long table allow.

Error control would shrink the step at each kink and regain it afterwards, at hundreds of steps a row. But a step h over
a change m of slope moves no mass, and errs by only about m h^3 / d^2 at a time d later. So the steps are bounded from
the table and the levels beforehand, they end on the levels, and the ripple of the kinks is not held against them.
"""

import math

import numpy as np

from ...model.functions import Array
from ...model.settings import AdaptiveSteps
from ...model.tabulated import Tabulated

MANY_KINKS = 30  # kinks; with fewer, steps simply start afresh at each
_ALLOWED = 15.0  # times the tolerance, for m h^3 / d^2, which overstates the error
_MISPLACED = 5.0  # times the tolerance and the mass so far, for m h^2
_AFRESH = 40  # steps to a row, beyond which a fresh start is the cheaper
_NEARBY = 8  # kinks on either side, of which the strongest counts, so that the bound seldom changes
_APPROACH = 4  # steps in the time to or from a kink
_SETTLING = 8  # steps between a kink and a level, unless its ripple is within the tolerance
_STEADY = 30  # steps between two kinks, below which a longer one is not worth a rebuild
_FAINT = 1e-9  # of the largest value: below that, kinks are judged against it
_ROUNDING = 1e-13  # of a value


def running_maximum(values: Array, count: int) -> Array:
    """The largest magnitude within so many places of each."""
    return np.asarray(np.lib.stride_tricks.sliding_window_view(np.pad(np.abs(values), count), 2 * count + 1).max(1))


def slope_changes(table: Tabulated, end: float) -> tuple[Array, Array]:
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


def classify_kinks(table: Tabulated, stepping: AdaptiveSteps) -> tuple[Array, "Kinks | None"]:
    """The kinks at which steps had better start afresh, and the others."""
    rows, changes = slope_changes(table, stepping.final_time)
    if len(rows) < MANY_KINKS:
        return table.times[rows], None
    times = table.times[rows]
    spacings = _spacings(table)[rows]
    levels = stepping.levels
    needed = levels[np.searchsorted(levels, times + 1e-6 * spacings).clip(max=len(levels) - 1)]
    # A change of step misplaces some of the ripple's mass, and a memory never forgets that.
    spare = _MISPLACED * stepping.tol * Tabulated(table.times, np.abs(table.values), "").integral(needed)
    spare = spare.clip(min=_FAINT * spare.max())
    bounds = np.maximum(np.sqrt(spare / changes), spare / (changes * spacings))
    is_strong = _AFRESH * bounds < running_maximum(np.append(np.diff(table.times), 0), 1)[rows].clip(
        max=_AFRESH * spacings
    )
    if is_strong.all():
        return times, None
    weak = ~is_strong
    sizes = running_maximum(table.values, 2)[rows].clip(min=_FAINT * np.abs(table.values).max())
    strengths = running_maximum((changes / sizes)[weak], _NEARBY)
    ahead = (needed - times)[weak]
    bounds = np.minimum(
        1 / running_maximum(1 / bounds[weak], _NEARBY), _for_levels(strengths, ahead, spacings[weak], stepping.tol)
    )
    return times[is_strong], Kinks(times[weak], changes[weak], spacings[weak], bounds)


def _for_levels(strengths: Array, ahead: Array, spacings: Array, tol: float) -> Array:
    """The steps over kinks of such relative strengths, if the next level lies so far `ahead`."""
    ahead = np.minimum(ahead, ahead**0.75 * spacings**0.25)  # the errors of many kinks add up
    bounds = np.cbrt(_ALLOWED * tol * ahead**2 / strengths)
    return np.asarray(np.minimum(bounds, np.maximum(ahead / _SETTLING, tol / strengths)))


class Kinks:
    def __init__(self, times: Array, changes: Array, spacings: Array, bounds: Array) -> None:
        """Each has its change of slope, its distance to the nearest row, and the longest step over it."""
        self.times = times
        self.changes = changes
        self.spacings = spacings
        slack = times / _APPROACH
        before = np.minimum.accumulate(bounds - slack)
        after = np.minimum.accumulate((bounds + slack)[::-1])[::-1]
        self.bounds = np.minimum(before + slack, after - slack).clip(min=bounds.min())

    def max_step(self, t: float) -> float:
        """A power of 2."""
        after = int(self.times.searchsorted(t))
        pair = slice(max(after - 1, 0), after + 1)
        times = self.times[pair].tolist()
        bounds = self.bounds[pair].tolist()
        if len(times) == 2 and times[1] - times[0] < _STEADY * min(bounds):
            longest = min(bounds)
        else:
            longest = min(bound + abs(time - t) / _APPROACH for time, bound in zip(times, bounds))
        return float(2 ** math.floor(math.log2(longest) + 0.5))

    def lie_within(self, start: float, end: float) -> bool:
        first, stop = self.times.searchsorted((start, end))
        return bool(stop > first)

    def roughness(self, start: float, end: float) -> float:
        """By how much the table is rough within a step."""
        first, stop = self.times.searchsorted((start - 1e-6 * (end - start), end)).tolist()
        if first == stop:
            return 0.0
        return float((self.changes[first:stop] * np.minimum(self.spacings[first:stop], end - start)).max())
