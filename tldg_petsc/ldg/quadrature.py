"""Adaptive quadrature of a non-negative function over many intervals at once.

Each panel takes the Gauss-Lobatto rule of 4 points and its Kronrod extension of 7, which are exact to degrees 5 and 9.
A panel on which they disagree is divided. Both rules sample the ends of a panel, so they disagree wherever it holds a
jump. A peak or a gap that lies between the samples shows in the function's interval bounds, if it has any,
unless it changes the function by less than a tenth.
"""

from collections import deque
from typing import NamedTuple, Protocol

import numpy as np

from ..model.functions import Array

# The two rules, on [0, 1].
_POINTS = (1 + np.array([-1, -np.sqrt(2 / 3), -np.sqrt(1 / 5), 0, np.sqrt(1 / 5), np.sqrt(2 / 3), 1])) / 2
_KRONROD = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_LOBATTO = np.array([1, 0, 5, 0, 5, 0, 1]) / 12

# Where the rule of degree 5 has this relative error on a smooth function, that of degree 9 is right to rounding.
_RELATIVE_TOLERANCE = 1e-9
# A panel that holds a jump never meets a relative tolerance. It is accepted at this fraction of the largest
# integral over a smooth panel in the same call.
_ABSOLUTE_TOLERANCE = 1e-13
# A round costs about the same for few panels as for many, so a panel is cut into many parts in few rounds.
_PARTS = 16
_ROUNDS = 14  # After 13 divisions into 16 parts, a panel is as narrow as the last bit of its interval.
# Rounding noise in the function would divide panels without end. So the panels are accepted as they are once there
# would be this many for each interval, or 65,536 if that is more.
_MOST_PANELS = 64
_FIRST_PANELS = 64  # An antiderivative starts from this many, which settle most smooth functions in one round.
# Interval bounds are wider than the true range, so only an excess over the samples by this factor counts as a feature.
_SLACK = 1.1
_REMEMBERED_JUMPS = 8  # Each one that is remembered adds two panels to the intervals that hold it.
_SMOOTH_ROUNDS = 4  # Smooth functions finish within this many rounds. A panel that takes more holds a jump or kink.


class Integrand(Protocol):
    """A function of w, which may be a different one on each interval. `intervals` holds the intervals' numbers."""

    def __call__(self, intervals: Array, w: Array) -> Array:
        """Return the values at w, which has a row of points for each of the intervals."""

    def bounds(self, intervals: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """Return bounds on the values between the given limits, or None if none are known."""


class _Panels(NamedTuple):
    """Parts of the intervals, with the integral over each."""

    intervals: Array  # This is the number of the interval that each panel is a part of.
    lower: Array
    upper: Array
    integrals: Array


class Quadrature:
    """Integrates like functions again and again. It remembers where they jump, so as not to search each time."""

    def __init__(self) -> None:
        # Each of these is a narrow panel around a jump.
        self._jumps: deque[tuple[float, float]] = deque(maxlen=_REMEMBERED_JUMPS)

    def integrals(self, function: Integrand, lower: Array, upper: Array) -> Array:
        """Return the integral over each interval. It is negative where the upper limit is the smaller."""
        panels = self._panels(function, np.minimum(lower, upper), np.maximum(lower, upper))
        return np.asarray(np.sign(upper - lower) * np.bincount(panels.intervals, panels.integrals, len(lower)))

    def antiderivative(self, function: Integrand, w: Array) -> Array:
        """Return an antiderivative at the points w, for a function that is the same on all intervals.

        The range of w is divided into panels once. Each point then needs the rule on only a part of one panel.
        """
        least = w.min()
        most = w.max()
        if not 0 < most - least < np.inf:
            return 0 * w
        edges = np.linspace(least, most, _FIRST_PANELS + 1).clip(least, most)
        panels = self._panels(function, edges[:-1], edges[1:])
        order = np.argsort(panels.lower)
        lower = panels.lower[order]
        parts = panels.integrals[order]

        # The sums start where the function is smallest. A large constant would swamp the small differences there.
        start = int(np.argmin(parts / (panels.upper - panels.lower)[order]))
        at_lower = np.concatenate([-np.cumsum(parts[:start][::-1])[::-1], [0.0], np.cumsum(parts[start:-1])])
        panel = np.searchsorted(lower, w, "right") - 1
        samples = function(panels.intervals[order][panel], _between(lower[panel], w, _POINTS))
        return np.asarray(at_lower[panel] + (w - lower[panel]) * (samples @ _KRONROD))

    def _panels(self, function: Integrand, lower: Array, upper: Array) -> _Panels:
        """Divide the intervals until the rule is accurate on every part, and return those parts."""
        most_panels = _MOST_PANELS * max(len(lower), _PARTS * _FIRST_PANELS)
        # The first cuts are at the known jumps, and at zero, where a degenerate diffusivity usually has a kink.
        cuts = np.sort([-np.inf, 0.0, *(edge for jump in self._jumps for edge in jump), np.inf])
        intervals, lower, upper = _divided(np.arange(len(lower)), cuts.clip(lower[:, None], upper[:, None]))
        accepted = []
        largest = 0.0
        for rounds in range(1, _ROUNDS + 1):
            values, errors = _estimates(function, intervals, lower, upper)
            is_smooth = errors <= _RELATIVE_TOLERANCE * values
            largest = values.max(initial=largest, where=is_smooth)
            is_done = is_smooth | (errors <= _ABSOLUTE_TOLERANCE * largest) | ~np.isfinite(errors)
            if rounds == _ROUNDS or _PARTS * np.count_nonzero(~is_done) > most_panels:
                is_done[:] = True
            accepted.append((intervals[is_done], lower[is_done], upper[is_done], values[is_done]))
            if is_done.all():
                break
            edges = _between(lower[~is_done], upper[~is_done], np.arange(_PARTS + 1) / _PARTS)
            intervals, lower, upper = _divided(intervals[~is_done], edges)
        if rounds > _SMOOTH_ROUNDS:
            worst = errors.argmax()
            self._jumps.append((lower[worst], upper[worst]))
        return _Panels(*map(np.concatenate, zip(*accepted)))


def _between(lower: Array, upper: Array, fractions: Array) -> Array:
    """Return a row of points for each interval. The fractions 0 and 1 give its limits exactly."""
    return np.asarray(lower[:, None] * (1 - fractions) + upper[:, None] * fractions)


def _divided(intervals: Array, edges: Array) -> tuple[Array, Array, Array]:
    """Given a row of edges for each interval, return the interval and the two limits of each panel that has a width."""
    edges = np.maximum.accumulate(edges, axis=1)  # Rounding can put the edges of a narrow panel out of order.
    has_width = edges[:, 1:] > edges[:, :-1]
    return np.repeat(intervals, has_width.sum(axis=1)), edges[:, :-1][has_width], edges[:, 1:][has_width]


def _estimates(function: Integrand, intervals: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the integral over each panel, and an estimate of its error."""
    samples = function(intervals, _between(lower, upper, _POINTS))
    errors = np.abs(samples @ (_KRONROD - _LOBATTO))
    if bounds := function.bounds(intervals, lower, upper):
        low, high = bounds
        least = samples.min(axis=1)
        most = samples.max(axis=1)
        # Bounds say nothing where they are unknown, or where the function has been extended beyond its domain.
        are_usable = (low >= 0) & (high < np.inf) & (most <= _SLACK * high)
        errors = np.maximum(errors, np.where(are_usable, np.maximum(least - _SLACK * low, high - _SLACK * most), 0.0))
    widths = upper - lower
    return widths * (samples @ _KRONROD), widths * errors
