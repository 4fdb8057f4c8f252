"""Finding the smooth pulses in data, which a long step would pass over without a trace."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.functions import Array

Limits = Callable[[Array, Array], tuple[Array, Array]]  # bounds on a function over intervals of time
_HIDDEN = 0.01  # of a function's range, what may lie unseen between two samples
_FINEST = 1e-13  # relative spacing of samples


class TooFast(Exception):
    """The data turn more often than can be surveyed."""


class Peaks(NamedTuple):
    times: Array
    widths: Array  # the time in which the function goes half way to its next turn


def revealing(limits: Limits, times: Array, most: int) -> Array:
    """The times, with more between any two where the bounds reach well beyond the values at both."""
    low, high = limits(times, times)
    if not np.isfinite(low).any():
        return times
    least, greatest = _range(low, high, np.inf, -np.inf)
    starts = times[:-1]
    ends = times[1:]
    added = [times]
    while len(starts):
        low, high = limits(starts, ends)
        first = limits(starts, starts)
        last = limits(ends, ends)
        least, greatest = _range(*last, least, greatest)
        with np.errstate(invalid="ignore"):
            beyond = np.maximum(high - np.maximum(first[1], last[1]), np.minimum(first[0], last[0]) - low)
        allowed = _HIDDEN * max(greatest - least, _FINEST * abs(greatest))
        suspect = np.isfinite(beyond) & (beyond > allowed) & (ends - starts > _FINEST * ends) & (starts > 0)
        middles = (starts[suspect] + ends[suspect]) / 2
        added.append(middles)
        if sum(map(len, added)) > most:
            raise TooFast
        starts = np.append(starts[suspect], middles)
        ends = np.append(middles, ends[suspect])
    return np.unique(np.concatenate(added))


def _range(low: Array, high: Array, least: float, greatest: float) -> tuple[float, float]:
    return low[np.isfinite(low)].min(initial=least), high[np.isfinite(high)].max(initial=greatest)


def peaks(times: Array, values: Array, jumps: Array, least_swing: Array | float) -> Peaks:
    """Where the samples turn, up or down. `jumps` marks the intervals that hold a switch, which do not count."""
    with np.errstate(invalid="ignore"):
        changes = np.diff(values)
    changes[jumps | ~np.isfinite(changes)] = 0
    moving = np.flatnonzero(changes)
    turning = np.flatnonzero(np.diff(np.sign(changes[moving])))
    arrives = moving[turning] + 1  # the two differ on a plateau
    leaves = moving[turning + 1]
    travelled = np.append(0, np.cumsum(np.abs(changes)))
    swings = np.diff(np.concatenate([[0], travelled[arrives], travelled[-1:]]))
    least = np.broadcast_to(least_swing, times.shape)[arrives]
    rises = times[arrives] - np.interp(travelled[arrives] - swings[:-1] / 2, travelled, times)
    falls = np.interp(travelled[leaves] + swings[1:] / 2, travelled, times) - times[leaves]
    widths = np.minimum(np.where(swings[:-1] > least, rises, np.inf), np.where(swings[1:] > least, falls, np.inf))
    real = np.isfinite(widths) & (widths > 0)
    return Peaks(times[arrives][real], (widths + (times[leaves] - times[arrives]) / 2)[real])
