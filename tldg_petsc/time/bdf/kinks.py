"""The steps that the kinks of a long table allow. A kink is a row at which the slope of the table changes.

Error control would shrink the step at each kink and regain it afterwards, at a cost of hundreds of steps for each row.
But a step h over a change m of slope misplaces no mass, and errs by only about m h^3 / d^2 at a time d later. So the
steps are bounded beforehand from the table and the levels, and the error test ignores the roughness that kinks cause.

The constants are empirical. With them, the error stays within ten times the tolerance on the noisy inlets of
tests/time/test_tables.py, and `scripts/benchmark tables` shows the cost.
"""

import math

import numpy as np

from ...model.functions import Array
from ...model.settings import AdaptiveSteps
from ...model.tabulated import Tabulated

# If a table has fewer kinks than this, the steps simply start afresh at each.
MANY_KINKS = 30
# The estimate m h^3 / d^2 overstates the error, and may be this many times the tolerance.
_ERROR_BUDGET = 15.0
# A change of step misplaces a mass of about m h^2. That may be this many times the tolerance, relative to the mass that
# the table has delivered so far.
_MASS_BUDGET = 5.0
# A kink that would need more steps than this for one row is strong, and a fresh start at it is cheaper.
_STEPS_FOR_FRESH_START = 40
# The strongest of this many kinks on either side sets the bound, so that the bound seldom changes.
_NEARBY = 8
# A step may exceed a kink's bound by the distance to that kink over this number.
_APPROACH = 4
# This many steps lie between a kink and the next level, in which BDF's ringing dies away, unless it is small anyway.
_SETTLING = 8
# If fewer steps than this lie between two kinks, a longer step between them would not repay the rebuilds.
_STEADY = 30
# Where a table is below this fraction of its largest value, kinks are judged against that. It is the default of atol.
_FAINT = 1e-9
# A change of slope that moves a value by less than this fraction within one row is only a rounding error.
_ROUNDING = 1e-13


def running_maximum(values: Array, count: int) -> Array:
    """Return, for each of the values, the largest magnitude within `count` places of it."""
    return np.asarray(np.lib.stride_tricks.sliding_window_view(np.pad(np.abs(values), count), 2 * count + 1).max(1))


def slope_changes(table: Tabulated, end: float) -> tuple[Array, Array]:
    """Return the row numbers of the table's kinks for 0 < t < `end`, and the absolute change of slope at each."""
    widths = np.diff(table.times)
    slopes = np.diff(table.values) / widths
    slopes[table.jumps] = 0
    changes = np.abs(np.diff(np.pad(slopes, 1)))
    real = changes * _spacings(table) > _ROUNDING * np.abs(table.values)
    rows = np.flatnonzero(real & (table.times > 0) & (table.times < end))
    return rows, changes[rows]


def _spacings(table: Tabulated) -> Array:
    """Return the distance from each row to its nearest neighbour, apart from one at the same time."""
    widths = np.diff(table.times)
    widths[table.jumps] = np.inf
    widths = np.pad(widths, 1, constant_values=table.times[-1] - table.times[0])
    return np.asarray(np.minimum(widths[1:], widths[:-1]).clip(max=widths[0]))


def classify_kinks(table: Tabulated, stepping: AdaptiveSteps) -> tuple[Array, "Kinks | None"]:
    """Return the times of the strong kinks, at which the steps start afresh, and the weak kinks, if there are any."""
    rows, changes = slope_changes(table, stepping.final_time)
    if len(rows) < MANY_KINKS:
        return table.times[rows], None
    times = table.times[rows]
    spacings = _spacings(table)[rows]
    levels = stepping.levels
    next_levels = levels[np.searchsorted(levels, times + 1e-6 * spacings).clip(max=len(levels) - 1)]
    # A change of step misplaces some mass, and a memory never forgets that.
    allowed_mass = _MASS_BUDGET * stepping.tol * Tabulated(table.times, np.abs(table.values), "").integral(next_levels)
    allowed_mass = allowed_mass.clip(min=_FAINT * allowed_mass.max())
    bounds = np.maximum(np.sqrt(allowed_mass / changes), allowed_mass / (changes * spacings))
    is_strong = _STEPS_FOR_FRESH_START * bounds < running_maximum(np.append(np.diff(table.times), 0), 1)[rows].clip(
        max=_STEPS_FOR_FRESH_START * spacings
    )
    if is_strong.all():
        return times, None
    weak = ~is_strong
    sizes = running_maximum(table.values, 2)[rows].clip(min=_FAINT * np.abs(table.values).max())
    strengths = running_maximum((changes / sizes)[weak], _NEARBY)
    ahead = (next_levels - times)[weak]
    bounds = np.minimum(
        1 / running_maximum(1 / bounds[weak], _NEARBY),
        _bounds_from_levels(strengths, ahead, spacings[weak], stepping.tol),
    )
    return times[is_strong], Kinks(times[weak], changes[weak], spacings[weak], bounds)


def _bounds_from_levels(strengths: Array, ahead: Array, spacings: Array, tol: float) -> Array:
    """Return the longest step over each kink that keeps the error at the next level within the tolerance.

    `strengths` are the changes of slope relative to the table's values, and `ahead` holds the time from each kink to
    the next level.
    """
    ahead = np.minimum(ahead, ahead**0.75 * spacings**0.25)  # The errors of many kinks add up.
    bounds = np.cbrt(_ERROR_BUDGET * tol * ahead**2 / strengths)
    return np.asarray(np.minimum(bounds, np.maximum(ahead / _SETTLING, tol / strengths)))


class Kinks:
    """The weak kinks of one table, which the steps pass over."""

    def __init__(self, times: Array, changes: Array, spacings: Array, bounds: Array) -> None:
        """Each kink has a change of slope, a distance to the nearest row, and a bound on the steps over it."""
        self.times = times
        self.changes = changes
        self.spacings = spacings
        slack = times / _APPROACH
        before = np.minimum.accumulate(bounds - slack)
        after = np.minimum.accumulate((bounds + slack)[::-1])[::-1]
        self.bounds = np.minimum(before + slack, after - slack).clip(min=bounds.min())

    def max_step(self, t: float) -> float:
        """Return the longest step from time t. It is a power of 2, so that it seldom changes."""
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
        """Return whether there is a kink between these times."""
        first, stop = self.times.searchsorted((start, end))
        return bool(stop > first)

    def roughness(self, start: float, end: float) -> float:
        """Return how far the kinks within a step take the table from a smooth curve."""
        first, stop = self.times.searchsorted((start - 1e-6 * (end - start), end)).tolist()
        if first == stop:
            return 0.0
        return float((self.changes[first:stop] * np.minimum(self.spacings[first:stop], end - start)).max())
