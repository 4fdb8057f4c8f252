"""The checks of a curve and its inlet that need no fit: of their backgrounds, their dropouts and their two ends."""

import numpy as np

from ..model.functions import Array
from .checks import BEYOND_NOISE, Doubt
from .noise import running_median, scatter, smoothed
from .observations import Observations
from .readings import Readings

# A reading is far off if it differs from its neighbours or from the background by this fraction of the peak.
_FAR_OFF = 0.25
# A record with this many rows, or with this many in the upper half of its peak, is dense enough to be judged.
_DENSE = 10
# An inlet has begun before its first row if it is already at this fraction of its peak there.
_ALREADY_THERE = 0.1
# A reading is at the background if it lies within this fraction of the peak. That is about the noise of a field logger.
_AT_BACKGROUND = 0.02


def background_warnings(curves: list[Readings]) -> list[str]:
    """Return a warning for the curve, and for any inlet, whose readings disagree with the background that it has."""
    cure = ",".join(f"{own.background.anchors[0].level + own.offset:.5g}" for own in curves)
    warnings = []
    for own, name in zip(curves, ("the curve", "the inlet")):
        stated = own.background.anchors[0].level
        if own.offset and own.matters_to_area(own.offset):
            warnings.append(
                f"{name} has a baseline of {stated + own.offset:.5g} before the arrival, but its background is taken "
                f"as {stated:g}. If that baseline is the water's own level, give --background {cure}, or auto."
            )
        elif own.overshoot and own.matters_to_area(own.overshoot):
            warnings.append(
                f"{name} ends {own.overshoot:.3g} beyond its background of {stated:.5g}. If the background changes, "
                "give --background drift; if the logger was taken out, give --until."
            )
    return warnings


def dropout_warnings(observations: Observations, name: str, early_cure: str) -> list[str]:
    """Return a warning if a curve has spikes or dropouts, or if its logger was out of the water for a while."""
    readings = observations.curves[0]
    values = readings.detected - readings.offset
    despiked = running_median(values, 5)
    size = np.abs(despiked).max()
    in_peak = np.abs(despiked) > size / 2
    noise = max(readings.noise, scatter(readings.times, values, in_peak))
    is_off = (np.abs(values - despiked) > _FAR_OFF * size + BEYOND_NOISE * noise) & (in_peak.sum() >= _DENSE)
    if readings.direction > 0 and despiked.max() > 0:  # The tracer raises the readings, so none lies far below.
        is_off |= values < -_FAR_OFF * despiked.max() - BEYOND_NOISE * readings.noise
    if not is_off.any():
        return []
    first, last = (observations.describe_time(t) for t in readings.times[is_off][[0, -1]])
    where = f"at {first}" if first == last else f"between {first} and {last}"
    return [
        f"{name} has {is_off.sum():,} reading(s) far off the rest, {where}, and they are used as they are. If they are "
        f"spikes, or the logger was out of the water, remove them, or give {early_cure} or --until."
    ]


def check_inlet(upstream: Observations, times: Array, values: Array) -> list[Doubt]:
    """Return a doubt if a measured inlet has dropouts, or lacks its beginning. A model has no way to allow for either.

    The `times` of all its rows count from the release, and their `values` from the background.
    """
    if warnings := dropout_warnings(upstream, "the inlet", "--start"):
        return [Doubt("the inlet has readings far off the rest", warnings[0])]
    first = int(np.searchsorted(times, 0))
    if len(times) - first < _DENSE:
        return []
    sizes = np.abs(smoothed(values[first:]))
    # An inlet that begins high is sound if it is a step. So it is doubted only if it falls again, and if there are
    # signs of earlier tracer: high rows before the release, or a logger's first row that is not at t = 0.
    if first:
        has_begun_earlier = np.median(np.abs(values[max(first - 3, 0) : first])) > _FAR_OFF * sizes[0]
    else:
        has_begun_earlier = bool(upstream.record.clock or times[0])
    if not has_begun_earlier or sizes[0] < _ALREADY_THERE * sizes.max() or sizes[-1] > sizes.max() / 2:
        return []
    cure = "Give an earlier --start." if first else "If its logger was started late, add rows for what it missed."
    warning = f"--inlet: it is already {values[first]:.3g} above its background at its first row. {cure}"
    return [Doubt("the inlet lacks its beginning", warning)]


def outlasted_inlet_warnings(times: Array, values: Array, end: float) -> list[str]:
    """Return a warning if an inlet, as `check_inlet` takes it, is not back at its background when its rows run out."""
    if times[-1] >= end or abs(values[-1]) <= _AT_BACKGROUND * np.abs(values).max():
        return []
    return [
        f"--inlet: the curve outlasts it, and its last value, {values[-1]:g} above its background, is kept to the end. "
        "Add a row to it, or give --until."
    ]
