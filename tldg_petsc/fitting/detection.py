"""The detection limits of a curve, and the noise of its blanks, which are the readings that hold no tracer."""

import math
from typing import NamedTuple

import numpy as np

from ..model.functions import Array
from .noise import running_median, scatter

# By the usual convention, the detection limit is this many standard deviations of a blank.
BLANK_DEVIATIONS = 3.0
# The least reading is taken for an instrument's limit only if it lies below this fraction of the peak.
_HIGHEST_LIMIT = 0.2
# An instrument is taken to set negative readings to zero if there are none, and this fraction of the blanks are zero.
_CLIPPED = 0.25
# In a record of this many readings, their scatter is noise. In a sparser one, it may be the curve's own bends.
_DENSE = 60
# The noise near a limit is measured between these multiples of it, if at least ten readings lie there.
_NEAR_LIMIT = (1.5, 5.0)


class Detection(NamedTuple):
    """What can be detected above the background."""

    limits: Array  # A reading at or below its limit is censored. This is -inf where none is known.
    estimated_limit: float  # This is the limit that the noise suggests, or -inf if none is to be used.
    noise: float  # This is the standard deviation of the readings near the background.


def stated_limits(values: Array, censored: Array, limit: float | None) -> Array:
    """Return each reading's limit on the file's scale, from cells such as <0.01 and from the user's `limit`.

    The lowest limit in the file holds for the plain numbers too, unless one of them lies below it.
    """
    lowest = values.min(where=censored, initial=np.inf)
    common = lowest if lowest <= values.min(where=~censored, initial=np.inf) < np.inf and censored.any() else -np.inf
    return np.maximum(np.where(censored, values, common), -np.inf if limit is None else limit)


def is_clipped(above: Array, blanks: Array) -> bool:
    """Return whether an instrument has set negative readings to zero, given the indices of the blanks."""
    return len(blanks) > 0 and above.min() == 0 and bool(np.mean(above[blanks] == 0) > _CLIPPED)


def detection_of(
    times: Array, above: Array, limits: Array, blanks: Array, low_noise: float, is_stated: bool
) -> Detection:
    """Return the detection limits and the noise of a curve.

    The readings `above` and their stated `limits` are measured from the background, and a reading that the file gives
    only as a limit is NaN. `blanks` are the indices of the readings before the arrival, and `low_noise` is the scatter
    of the lowest readings. If the user has stated a limit, none is estimated.
    """
    noise = _deviation_of_blanks(above, blanks)
    above = np.nan_to_num(above)
    if noise and is_clipped(above, blanks):
        limits = np.maximum(limits, 0)
        noise *= math.sqrt(2)  # Half of the errors have been set to zero.
    if above.min() <= 0 and len(above) >= _DENSE:  # There may be only a few blanks, and they may agree by chance.
        noise = max(noise, low_noise)
    estimated = -np.inf if is_stated else _estimated_limit(above, noise)
    near_limit = _scatter_near_limit(times, above, max(estimated, float(np.median(limits))))
    return Detection(limits, estimated, max(noise, near_limit))


def _deviation_of_blanks(above: Array, blanks: Array) -> float:
    """Return the standard deviation of the readings before the arrival, and of those below the background.

    A reading below the background is all noise. If the readings before the arrival never fall, they are the foot of a
    curve that has no noise.
    """
    early = above[blanks][np.isfinite(above[blanks])]
    errors = early - np.median(early) if (np.diff(early) < 0).any() else np.empty(0)
    errors = np.abs(np.append(errors, above[np.setdiff1d(np.flatnonzero(above < 0), blanks)]))
    if not errors.any():
        return 0.0
    # An error far beyond nine tenths of the others is a dropout of the logger, and would dominate the mean square.
    usual = errors[errors <= 2 * BLANK_DEVIATIONS * np.quantile(errors, 0.9)]
    return float(np.sqrt(np.mean(usual**2)))


def _estimated_limit(above: Array, noise: float) -> float:
    """Return the detection limit that the noise suggests, or -inf if the readings show no noise about zero."""
    limit = BLANK_DEVIATIONS * noise
    # An instrument may round whatever lies below its limit to zero. Its least reading then shows that limit.
    positive = above[above > 0]
    if (above == 0).any() and len(positive) and positive.min() < _HIGHEST_LIMIT * positive.max():
        limit = max(limit, positive.min())
    return limit or -np.inf


def _scatter_near_limit(times: Array, above: Array, limit: float) -> float:
    """Return the noise of the readings just above a limit. It is needed where the blanks are all censored."""
    if not limit > 0:
        return 0.0
    smooth = running_median(above, 5)
    near = (smooth > _NEAR_LIMIT[0] * limit) & (smooth < _NEAR_LIMIT[1] * limit)
    return min(scatter(times, np.maximum(above, limit), near), limit) if near.sum() >= 10 else 0.0
