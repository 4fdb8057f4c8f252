"""The search for the smooth peaks of a function of time, which a long step would pass over without a trace.

Interval bounds show where a formula may hide a pulse between two samples, and more samples are taken there. The peaks
are then the places where the samples turn, up or down.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..model.functions import Array, Function
from .jumps import Jump
from .signal import Signal

_HIDDEN = 0.01  # This fraction of a function's range may lie unseen between two samples. The error test sees the rest.
_FINEST = 1e-13  # Samples come no closer than this, relative to their time, since rounding would blur them.


class TooManyPeaks(Exception):
    """The function turns so often that no affordable number of samples resolves it."""


class Peaks(NamedTuple):
    """The local maxima and minima of a function."""

    times: Array
    widths: Array  # In this time from its peak, the function goes half way to its next turn.

    @classmethod
    def joined(cls, parts: Iterable["Peaks"]) -> "Peaks":
        """Return all the peaks of the parts, in order of time."""
        times, widths = np.concatenate([np.zeros((2, 0)), *map(np.array, parts)], axis=1)
        order = np.argsort(times)
        return cls(times[order], widths[order])


def refine_samples(signal: Signal, part: Function, times: Array, most: int) -> Array:
    """Return the times, bisected wherever the bounds on a part of the signal reach well beyond its values."""
    low, high = signal.bounds(part, times, times)
    if not np.isfinite(low).any():
        return times
    least, greatest = _finite_range(low, high, np.inf, -np.inf)
    starts = times[:-1]
    ends = times[1:]
    samples = [times]
    while len(starts):
        low, high = signal.bounds(part, starts, ends)
        low_at_start, high_at_start = signal.bounds(part, starts, starts)
        low_at_end, high_at_end = signal.bounds(part, ends, ends)
        least, greatest = _finite_range(low_at_end, high_at_end, least, greatest)
        with np.errstate(invalid="ignore"):
            above = high - np.maximum(high_at_start, high_at_end)
            below = np.minimum(low_at_start, low_at_end) - low
            excess = np.maximum(above, below)
        allowed = _HIDDEN * max(greatest - least, _FINEST * abs(greatest))
        is_suspect = np.isfinite(excess) & (excess > allowed) & (ends - starts > _FINEST * ends) & (starts > 0)
        middles = (starts[is_suspect] + ends[is_suspect]) / 2
        samples.append(middles)
        if sum(map(len, samples)) > most:
            raise TooManyPeaks
        starts = np.append(starts[is_suspect], middles)
        ends = np.append(middles, ends[is_suspect])
    return np.unique(np.concatenate(samples))


def _finite_range(low: Array, high: Array, least: float, greatest: float) -> tuple[float, float]:
    return low[np.isfinite(low)].min(initial=least), high[np.isfinite(high)].max(initial=greatest)


def find_peaks(times: Array, values: Array, jumps: Sequence[Jump], least_swing: Array) -> Peaks:
    """Return the peaks of some samples, and those of their slope. A ramp, or a pulse on a slope, has only the latter.

    A turn counts only if the values swing by more than `least_swing` before or after it. The jumps do not count.
    """
    widths = np.diff(times)
    has_jump = np.diff(np.searchsorted([jump.after for jump in jumps], times, "right")) > 0
    with np.errstate(all="ignore"):
        slopes = np.diff(values) / widths
        least_slope_swing = np.maximum(least_swing[1:], least_swing[:-1]) / widths
    of_values = turning_points(times, values, has_jump, least_swing)
    of_slopes = turning_points(times[1:] - widths / 2, slopes, has_jump[1:] | has_jump[:-1], least_slope_swing)
    return Peaks.joined([of_values, of_slopes])


def turning_points(times: Array, values: Array, has_jump: Array, least_swing: Array) -> Peaks:
    """Return where the samples turn. `has_jump` marks the intervals between them whose change is to be ignored."""
    with np.errstate(invalid="ignore"):
        changes = np.diff(values)
    changes[has_jump | ~np.isfinite(changes)] = 0
    moving = np.flatnonzero(changes)
    turning = np.flatnonzero(np.diff(np.sign(changes[moving])))
    # The values arrive at a peak and leave it at the same sample, unless it is a plateau.
    arrives = moving[turning] + 1
    leaves = moving[turning + 1]
    variation = np.append(0, np.cumsum(np.abs(changes)))  # This is the total variation up to each sample.
    swings = np.diff(np.concatenate([[0], variation[arrives], variation[-1:]]))
    rise_times = times[arrives] - np.interp(variation[arrives] - swings[:-1] / 2, variation, times)
    fall_times = np.interp(variation[leaves] + swings[1:] / 2, variation, times) - times[leaves]
    least = least_swing[arrives]
    widths = np.minimum(
        np.where(swings[:-1] > least, rise_times, np.inf), np.where(swings[1:] > least, fall_times, np.inf)
    )
    counts = np.isfinite(widths) & (widths > 0)
    return Peaks(times[arrives][counts], (widths + (times[leaves] - times[arrives]) / 2)[counts])
