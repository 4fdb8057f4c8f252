"""Simple statistics of a record that need no model: its noise, its smoothed shape, and the mean of a stretch of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import block_diag
from scipy.special import ndtri

from ..model.functions import Array
from .uncertainty import uncertainty

# Divided differences over this many readings remove any cubic, and so leave little of a smooth curve but its noise.
_STENCIL = 5
# A running median spans at most this many readings, which already divides white noise by four.
_LONGEST_MEDIAN = 25
# It spans about this fraction of the readings in the upper half of the peak, so it hardly lowers that.
_MEDIAN_OF_PEAK = 0.25
# The noise in a stretch may be correlated over this fraction of it. A longer correlation cannot be told from its trend,
# and allowing for one would make the interval of its mean far too wide.
_LONGEST_CORRELATION = 0.1
# To save time, long stretches are averaged in groups of readings. The shortest keeps at least this many averages.
_FEWEST_AVERAGES = 200


def scatter(times: Array, values: Array, chosen: Array) -> float:
    """Return the standard deviation of the white noise around the `chosen` readings, which a mask gives.

    The estimate is a robust scale of the divided differences, each normalised to the variance of one reading.
    """
    if len(times) < _STENCIL:
        return 0.0
    centres = chosen[_STENCIL // 2 : -(_STENCIL // 2)]
    stencils = sliding_window_view(times, _STENCIL)[centres]
    gaps = stencils[:, :, None] - stencils[:, None, :]
    distinct = (np.diff(stencils) > 0).all(axis=1)
    if not distinct.any():
        return 0.0
    gaps = gaps[distinct] / np.ptp(stencils[distinct], axis=1)[:, None, None]
    weights = 1 / np.prod(gaps + np.eye(_STENCIL), axis=2)
    readings = sliding_window_view(values, _STENCIL)[centres][distinct]
    differences = np.sum(weights * readings, axis=1) / np.linalg.norm(weights, axis=1)
    return float(np.median(np.abs(differences)) / ndtri(0.75))


def resolution(values: Array) -> float:
    """Return the step to which the values were rounded, or 0 if no least step occurs twice among them."""
    steps = np.diff(np.unique(values))
    return float(steps.min()) if len(steps) and np.sum(steps < 1.01 * steps.min()) > 1 else 0.0


def noise_near_background(times: Array, values: Array) -> float:
    """Return the standard deviation of the white noise in the lowest third of the readings.

    It is never less than the standard deviation that the rounding of the readings alone would cause.
    """
    smooth = smoothed(values)
    return max(scatter(times, values, smooth <= np.quantile(smooth, 1 / 3)), resolution(values) / math.sqrt(12))


def smoothed(values: Array, like: Array | None = None) -> Array:
    """Return a running median that removes spikes and noise, but is short enough to keep the peak.

    If another curve is given as `like`, the length of the median is chosen for the peak of that one.
    """
    despiked = running_median(values if like is None else like, 3)
    in_peak = np.sum(despiked > (np.quantile(despiked, 0.25) + despiked.max()) / 2)
    return running_median(values, int(min(_MEDIAN_OF_PEAK * in_peak, _LONGEST_MEDIAN)) // 2 * 2 + 1)


def running_median(values: Array, length: int) -> Array:
    """Return the median of each `length` consecutive values, which is an odd number. The ends are mirrored."""
    padded = np.pad(values, length // 2, mode="symmetric")
    return np.asarray(np.median(sliding_window_view(padded, length), axis=1))


class Stretch(NamedTuple):
    """Consecutive readings, which follow a polynomial of some degree apart from their noise."""

    times: Array
    values: Array
    degree: int


def widths_of_means(stretches: Sequence[Stretch]) -> Array:
    """Return the half-width of the 95% interval of each stretch's mean, allowing for correlated noise.

    The stretches share one kind of noise. A short stretch alone would say too little about its correlation.
    """
    size = max(1, min(len(stretch.times) for stretch in stretches) // _FEWEST_AVERAGES)
    stretches = [_averaged(stretch, size) for stretch in stretches]
    blocks = []
    for times, _, degree in stretches:
        centred = (times - times.mean()) / (np.ptp(times) or 1.0)
        powers = np.vander(centred, 1 + min(degree, len(np.unique(times)) - 1), increasing=True)
        powers[:, 1:] -= powers[:, 1:].mean(axis=0)  # The first coefficient is then the mean.
        blocks.append(powers)
    design = block_diag(*blocks)
    values = np.concatenate([stretch.values for stretch in stretches])
    residuals = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    lengths = [len(block) for block in blocks]
    widths = uncertainty(design, residuals, np.ones(len(values)), lengths, longest=_LONGEST_CORRELATION).widths
    return np.asarray(widths[np.cumsum([0, *(block.shape[1] for block in blocks[:-1])])])


def _averaged(stretch: Stretch, size: int) -> Stretch:
    """Return the means of consecutive groups of `size` readings, without any readings that are left over."""
    count = len(stretch.times) // size * size
    times, values = (own[:count].reshape(-1, size).mean(axis=1) for own in (stretch.times, stretch.values))
    return Stretch(times, values, stretch.degree)
