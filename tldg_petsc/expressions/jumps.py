"""Finding the times at which data switch, to the last bit."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..model.functions import Array

Signal = Callable[[Array], Array]
Switches = list[tuple[float, float]]
_BATCH = 2**16


class TooMany(Exception):
    """The data switch about as often as the steps fall, so there is no smooth piece to correct."""


def _limit(count: int, steps: int) -> None:
    if count > 1000 + steps // 2:
        raise TooMany


def _scan(end: float, intervals: int) -> Iterator[Array]:
    for first in range(0, intervals, _BATCH):
        yield np.arange(first, min(first + _BATCH, intervals) + 1) / intervals * end


def _bisect(signal: Signal, before: Array, after: Array) -> tuple[Array, Array, Array]:
    """Shrink each interval to the half over which the signal changes more. Also return what change is left."""
    low = signal(before)
    high = signal(after)
    for _ in range(80 if len(before) else 0):
        middle = (before + after) / 2
        value = signal(middle)
        first = np.abs(value - low) >= np.abs(high - value)
        before = np.where(first, before, middle)
        low = np.where(first, low, value)
        after = np.where(first, middle, after)
        high = np.where(first, value, high)
    return before, after, np.abs(high - low)


def merged(found: Switches) -> Switches:
    switches: Switches = []
    for before, after in sorted(found):
        if switches and before <= switches[-1][1] * (1 + 1e-12):
            switches[-1] = (switches[-1][0], max(after, switches[-1][1]))
        else:
            switches.append((before, after))
    return switches


def of_conditions(conditions: Sequence[Signal], end: float, steps: int) -> Switches:
    """Where any of the piecewise-constant `conditions` changes. Each is also sampled where those before it did."""
    found: Switches = []
    for condition in conditions:
        known = np.ravel(found)
        for times in _scan(end, max(4 * steps, _BATCH)):
            times = np.union1d(times, known[(known > times[0]) & (known < times[-1])])
            changes = np.flatnonzero(np.abs(np.diff(condition(times))) > 0)
            _limit(len(found) + len(changes), steps)
            before, after, _ = _bisect(condition, times[changes], times[changes + 1])
            found += zip(before, after)
    return merged(found)


def all_of_conditions(conditions: Sequence[Signal], times: Array, most: int) -> Switches:
    """Like `of_conditions`, from the given samples on, and however many changes lie between two of them."""
    found: Switches = []
    for condition in conditions:
        times = np.union1d(times, np.ravel(found))
        low = times[:-1]
        high = times[1:]
        while len(low):
            changes = np.abs(condition(high) - condition(low)) > 0
            low = low[changes]
            high = high[changes]
            if len(found) + len(low) > most:
                raise TooMany
            before, after, _ = _bisect(condition, low, high)
            found += zip(before, after)
            low = np.append(low, after)
            high = np.append(before, high)
    return merged(found)


def among(signal: Signal, times: Array, values: Array) -> Switches:
    """The jumps of a function whose form is unknown: at most one between samples, standing out from those around."""
    widths = np.diff(times)
    slopes = np.pad(np.diff(values) / widths, 2, mode="reflect" if len(values) > 2 else "constant")
    trend = np.median(np.lib.stride_tricks.sliding_window_view(slopes, 5), axis=1) * widths
    surprise = np.abs(np.diff(values) - trend)
    floor = 1e-9 * np.abs(values[np.isfinite(values)]).max(initial=0)
    suspects = np.flatnonzero(surprise > np.maximum(floor, 0.3 * np.abs(trend)))
    before, after, jump = _bisect(signal, times[suspects], times[suspects + 1])
    real = jump > 0.1 * surprise[suspects]
    return list(zip(before[real], after[real]))


def of_signal(signal: Signal, end: float, steps: int, samples: int) -> Switches:
    """The jumps `among` evenly spaced samples."""
    found: Switches = []
    for times in _scan(end, samples):
        found += among(signal, times, signal(times))
        _limit(len(found), steps)
    return merged(found)
