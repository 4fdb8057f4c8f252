"""The checks that an expert would make on a picture of any fit, before believing its numbers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..model.functions import Array
from .noise import Stretch, smoothed, widths_of_means
from .readings import Readings
from .residuals import Residuals

# A sound fit leaves less than this fraction of the data's variance unexplained.
_UNEXPLAINED = 0.2
# Noise may excuse at most this fraction of the variance. A record that is still noisier holds no signal to speak of.
_MOSTLY_NOISE = 0.8
# Where one curve peaks, the other must have reached this fraction of its own peak. For bell-shaped curves, that
# allows a shift of a third of their width at half height.
_NEAR_PEAK = 0.7
# The heights of the peaks may differ by this factor.
_PEAK_FACTOR = 2.0
# A second peak rises from its valley by these fractions of the highest peak and of its own height.
_SECOND_PEAK = (0.05, 0.3)
# A feature counts only if it exceeds this many standard deviations of its noise. That is more than a long record of
# noise spans, and leaves room for correlation.
BEYOND_NOISE = 7.0
# The tail begins where the curve has fallen to this fraction of its peak.
_TAIL = 0.2
# The tail is compared in up to this many stretches, which are equally long on a logarithmic axis of time.
_STRETCHES = 4
# Each stretch has at least this many readings.
_FEWEST_IN_STRETCH = 4
# A model misses a stretch if it is wrong by this factor. Over a decade, that is an error of 0.18 in a power law.
_MISSED = 1.5
# Below this fraction of the peak, the error of the model's own computation could look like a miss.
_FAINTEST = 2e-5


class Doubt(NamedTuple):
    """A reason not to believe a fit."""

    summary: str  # This is a clause, such as "it misses the peak".
    warning: str  # This gives the details, and the cure.
    is_about_tail: bool = False  # If so, the fit may still be right about the peak.


class Fitted(NamedTuple):
    """One measured curve, with the fitted model's values at the same times."""

    readings: Readings
    model: Array
    # The norm of each row of this matrix is about the half-width of the 95% interval of the model's value there.
    errors: Array


def check_curve(curve: Fitted, name: str, clock: Callable[[float], str], tail_cure: str) -> list[Doubt]:
    """Return the doubts about a model of one curve, which messages call by this `name`.

    `clock` writes a time as the file does, and `tail_cure` says what to try if the tail is missed.
    """
    readings = curve.readings
    if readings.changes_sign:  # It is no breakthrough curve, so it has neither a peak nor a tail.
        return []
    model = readings.as_measured(curve.model)
    data = smoothed(readings.detected)
    fitted = smoothed(model, like=readings.detected)
    low = data <= np.median(data)
    noise = max(readings.noise, float(np.median(np.abs(readings.detected - model)[low]) / ndtri(0.75)))
    times = readings.times
    if (second := _second_peak(data, fitted, noise)) is not None:
        earlier, later = sorted(times[[data.argmax(), second]])
        warning = (
            f"{name} has peaks at {clock(earlier)} and at {clock(later)}, and the model does not have both. If one is "
            "another slug, leave it out with --from and --until. If the background changes, give --background drift."
        )
        return [Doubt("the data have a second peak", warning)]
    if _misses_peak(data, fitted, noise):
        warning = (
            f"{name} peaks at {clock(times[data.argmax()])} with {data.max():.3g} above its background, but the "
            f"model at {clock(times[fitted.argmax()])} with {fitted.max():.3g}. Look at --plot, and check the columns, "
            "--start and --background."
        )
        return [Doubt("it misses the peak", warning)]
    if miss := _missed_tail(curve, data):
        first, last, ratio = miss
        side = "below" if ratio > 1 else "above"
        factor = max(ratio, 1 / ratio)
        how = f"{factor:.2g} times {side}" if factor < 10 else f"far {side}"
        warning = (
            f"the best model misses the tail: it lies {how} {name} from {clock(first)} to {clock(last)}. {tail_cure}"
        )
        return [Doubt("it misses the tail", warning, is_about_tail=True)]
    return []


def check_variance(curves: Sequence[Fitted], cure: str) -> list[Doubt]:
    """Return a doubt if the model leaves much of the data's variance unexplained.

    The variance of the noise is subtracted from those of the misfit and the data, since no model can explain it.
    """
    misfit = np.concatenate(
        [
            np.maximum(own.values, own.limits) - np.maximum(own.as_measured(model), own.limits)
            for own, model, _ in curves
        ]
    )
    data = np.concatenate([curve.readings.detected for curve in curves])
    noise = sum(len(curve.model) * curve.readings.noise**2 for curve in curves) / len(data)
    noise = min(noise, _MOSTLY_NOISE * np.var(data))
    unexplained = (np.mean(misfit**2) - noise) / max(np.var(data) - noise, _FAINTEST**2 * np.mean(data**2), 1e-200)
    if unexplained < _UNEXPLAINED:
        return []
    share = f"{min(np.nan_to_num(unexplained, nan=1), 1):.0%} of the data's variance unexplained"
    return [Doubt(f"it leaves {share}", f"the best fit leaves {share}. Look at --plot, and {cure}")]


def _second_peak(data: Array, fitted: Array, noise: float) -> int | None:
    """Return the index of a second peak in the data, unless there is none or the model has it too."""
    peak = int(data.argmax())
    for rows in (np.arange(peak, len(data)), np.arange(peak, -1, -1)):
        rises = data[rows] - np.minimum.accumulate(data[rows]).clip(min=0)
        least = np.maximum(max(_SECOND_PEAK[0] * data[peak], BEYOND_NOISE * noise), _SECOND_PEAK[1] * data[rows])
        if (rises > least).any():
            step = int(np.where(rises > least, rises, 0).argmax())
            second = rows[step]
            valley = rows[data[rows[:step]].argmin()]
            if min(fitted[peak], fitted[second]) - fitted[valley] < rises[step] / 2:
                return int(second)
    return None


def _misses_peak(data: Array, fitted: Array, noise: float) -> bool:
    """Return whether the peaks lie in different places, or differ much in height."""
    slack = 3 * noise
    is_apart = data[fitted.argmax()] < _NEAR_PEAK * data.max() - slack
    is_apart |= fitted[data.argmax()] < _NEAR_PEAK * fitted.max() - slack
    low, high = sorted([data.max(), fitted.max()])
    return bool(is_apart or not high - slack <= _PEAK_FACTOR * low)


def _missed_tail(curve: Fitted, data: Array) -> tuple[float, float, float] | None:
    """Return the worst miss in the tail, as its first time, its last time, and the ratio of the data to the model.

    `data` are the smoothed readings. A miss must be large. It must also exceed what the noise, the background's error
    and the parameters' intervals allow.
    """
    readings = curve.readings
    times = readings.times
    peak = int(data.argmax())
    fallen = peak + np.flatnonzero(data[peak:] < _TAIL * data[peak])
    if len(fallen) < _FEWEST_IN_STRETCH or times[fallen[0]] == times[peak]:
        return None
    # Noise about zero can be averaged as it is, unless the instrument has cut it off.
    is_cut_off = readings.values.min() >= 0
    scale = Residuals("log", [readings if is_cut_off else replace(readings, estimated_limit=-np.inf)])
    residuals = scale(curve.model[:, None])
    values, model = (np.maximum(own, scale.limits) for own in (readings.values, readings.as_measured(curve.model)))
    background_error = 2 * np.abs(readings.background_shapes) @ readings.background.widths
    slack = background_error + readings.resolution / 2 + _FAINTEST * data[peak]
    stretches = _stretches(times - times[peak], fallen[0])
    parts = [Stretch(np.log(times[rows]), residuals[rows], 1) for rows in stretches]
    misses: list[tuple[float, float, float, float]] = []
    for rows, part, pooled_width in zip(stretches, parts, widths_of_means(parts)):
        measured, fitted = (max(own[rows].mean(), slack[rows].mean() / 100) for own in (values, model))
        least_difference = slack[rows].mean() + BEYOND_NOISE * readings.noise / np.sqrt(len(rows))
        least_logarithm = np.log(_MISSED) + np.linalg.norm(curve.errors[rows].mean(axis=0)) / fitted
        if abs(measured - fitted) < least_difference or abs(np.log(measured / fitted)) < least_logarithm:
            continue
        # The pooled interval is too narrow for a late stretch, which is noisier than the others on this scale. Its own
        # interval is too narrow for a short stretch, which hides its correlation.
        if (size := abs(part.values.mean())) > 2 * max(pooled_width, *widths_of_means([part])):
            misses.append((size, times[rows[0]], times[rows[-1]], measured / fitted))
    return max(misses)[1:] if misses else None


def _stretches(delays: Array, first: int) -> list[Array]:
    """Return the indices in each stretch of a tail that begins at `first`, given the times since the peak."""
    edges = [first]
    for edge in np.searchsorted(delays, np.geomspace(delays[first], delays[-1], _STRETCHES + 1)[1:-1]).tolist():
        if min(edge - edges[-1], len(delays) - edge) >= _FEWEST_IN_STRETCH:
            edges.append(edge)
    return np.split(np.arange(len(delays)), edges)[1:]
