"""The search for the times at which a function jumps, by bisection to the last bit. Both steppers use it.

A formula can jump only where one of its conditions changes, such as `t < 1` or `floor(t)`, so those are searched. A
Python function has no known conditions. There, a jump shows as a change between two samples that breaks the trend.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.functions import Array, Function
from .signal import Signal, values_at

SAME_TIME = 1e-12  # Times that are this close, relative to their size, differ only by rounding.
_BISECTIONS = 80  # These reach the last bit of a jump whose time is at least 1e-8 of the distance between samples.
_TREND_WINDOW = 5  # The trend is the median slope of this many intervals, so that it ignores one or two jumps.
_OFF_TREND = 0.3  # A change is suspect if it departs from the trend by this fraction. Smooth data seldom do.
_NOISE = 1e-9  # A departure below this fraction of the largest value is ignored.
_REMAINS = 0.1  # A jump keeps at least this fraction of its departure under bisection. A steep ramp keeps none.


class Jump(NamedTuple):
    """Two neighbouring times. The function has its old value at the first, and its new value at the second."""

    before: float
    after: float


class TooManyJumps(Exception):
    """The function jumps more often than the caller can use."""


def find_jumps(signal: Signal, times: Array, most: int, values: Array | None = None) -> list[Jump]:
    """Return the jumps that samples at these increasing times reveal, in order. Known `values` there are reused."""
    conditions = signal.function.conditions()
    if conditions is not None:
        return changes_of(conditions, "t", times, most)
    with np.errstate(invalid="ignore"):
        jumps = _breaks_of_trend(signal, times, signal(times) if values is None else values)
    if len(jumps) > most:
        raise TooManyJumps
    return merged(jumps)


def merged(jumps: Iterable[tuple[float, float]]) -> list[Jump]:
    """Return the jumps in order, with those at the same time joined into one."""
    joined: list[Jump] = []
    for before, after in sorted(jumps):
        if joined and before <= joined[-1].after * (1 + SAME_TIME):
            joined[-1] = Jump(joined[-1].before, max(float(after), joined[-1].after))
        else:
            joined.append(Jump(float(before), float(after)))
    return joined


def changes_of(conditions: list[Function], variable: str, times: Array, most: int) -> list[Jump]:
    """Return where any of the piecewise constant conditions changes, however often it does so between two samples.

    The `variable` may also be a coordinate, and the `times` are then places along it.
    """
    jumps: list[tuple[float, float]] = []
    for condition in conditions:
        evaluate = partial(values_at, condition, variable=variable)
        times = np.union1d(times, np.ravel(jumps))  # A condition may depend on those before it, and change with them.
        starts = times[:-1]
        ends = times[1:]
        while len(starts):
            changes = np.abs(evaluate(ends) - evaluate(starts)) > 0
            starts = starts[changes]
            ends = ends[changes]
            if len(jumps) + len(starts) > most:
                raise TooManyJumps
            before, after, _ = _bisect(evaluate, starts, ends)
            jumps += zip(before, after)
            # The two sides of each jump may hold more.
            starts = np.append(starts, after)
            ends = np.append(before, ends)
    return merged(jumps)


def _breaks_of_trend(signal: Signal, times: Array, values: Array) -> list[tuple[float, float]]:
    """Return the jumps of a function whose form is unknown. At most one is found between any two samples."""
    widths = np.diff(times)
    slopes = np.pad(np.diff(values) / widths, _TREND_WINDOW // 2, mode="reflect" if len(values) > 2 else "constant")
    trend = np.median(np.lib.stride_tricks.sliding_window_view(slopes, _TREND_WINDOW), axis=1) * widths
    departure = np.abs(np.diff(values) - trend)
    noise = _NOISE * np.abs(values[np.isfinite(values)]).max(initial=0)
    suspects = np.flatnonzero(departure > np.maximum(noise, _OFF_TREND * np.abs(trend)))
    before, after, remainder = _bisect(signal, times[suspects], times[suspects + 1])
    is_jump = remainder > _REMAINS * departure[suspects]
    return list(zip(before[is_jump], after[is_jump]))


def _bisect(evaluate: Callable[[Array], Array], before: Array, after: Array) -> tuple[Array, Array, Array]:
    """Shrink each interval to the half over which the values change more. Return its ends, and the change left."""
    at_before = evaluate(before)
    at_after = evaluate(after)
    for _ in range(_BISECTIONS if len(before) else 0):
        middle = (before + after) / 2
        at_middle = evaluate(middle)
        is_in_first_half = np.abs(at_middle - at_before) >= np.abs(at_after - at_middle)
        before = np.where(is_in_first_half, before, middle)
        at_before = np.where(is_in_first_half, at_before, at_middle)
        after = np.where(is_in_first_half, middle, after)
        at_after = np.where(is_in_first_half, at_middle, at_after)
    return before, after, np.abs(at_after - at_before)
