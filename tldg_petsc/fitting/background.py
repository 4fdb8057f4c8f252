"""The background of a curve, which the user states or which is estimated from the readings that hold no tracer.

An estimate is a constant or a line through anchors. An anchor is the mean of the readings before the arrival, or of
those at the end of the record.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ..errors import InputError
from ..model.functions import Array
from .noise import Stretch, smoothed, smoothing_width, widths_of_means

ESTIMATES = ("auto", "drift")
# The tracer has arrived only if the curve rises by this many standard deviations of the noise.
_LEAST_RISE = 6.0
# The search for the foot of the rise goes back until the curve falls by less than this fraction of its height in the
# time that the rise takes. That leaves room for a drift.
_FLAT = 0.01
# Further back, a reading that differs by this fraction of the height belongs to something else, such as an earlier
# slug or a logger that was still in the air.
_DISTURBED = 0.05
# A reading is an outlier if it lies this many robust standard deviations from the median.
_OUTLIER = 4.0
# The readings in this fraction of the time from the peak to the end show how the noise is correlated.
_LATE_PART = 0.5
# They are used for that only if this many of them lie near the background.
_FEWEST_LATE = 8
# The anchor at the end takes this fraction of the time from the peak to the end.
_LAST_PART = 0.15


class Anchor(NamedTuple):
    """The level of the background at one time."""

    time: float
    level: float
    width: float  # This is the half-width of the level's 95% interval.
    rows: Array  # The level is the mean of the readings at these times. A stated level has none.


@dataclass(frozen=True)
class Background:
    """A constant through one anchor, or a line through two."""

    anchors: tuple[Anchor, ...]

    @classmethod
    def stated(cls, level: float, width: float = 0.0) -> "Background":
        return cls((Anchor(0.0, level, width, np.empty(0)),))

    def __call__(self, times: Array) -> Array:
        return np.asarray(self.shapes(times) @ [anchor.level for anchor in self.anchors])

    def shapes(self, times: Array) -> Array:
        """Return the derivatives of the background with respect to the anchors' levels, as [time, anchor]."""
        if len(self.anchors) == 1:
            return np.ones((len(times), 1))
        first, last = self.anchors
        fraction = (times - first.time) / (last.time - first.time)
        return np.column_stack([1 - fraction, fraction])

    def weights(self, times: Array) -> Array:
        """Return the derivatives of the anchors' levels with respect to the readings, as [anchor, time]."""
        return np.array([np.isin(times, anchor.rows) / max(len(anchor.rows), 1) for anchor in self.anchors])

    @property
    def widths(self) -> Array:
        return np.array([anchor.width for anchor in self.anchors])


def read_backgrounds(given: Any, count: int, what: str) -> list[float | str]:
    """Return a number, "auto" or "drift" for each of `count` curves. `what` says in words which curves those are."""
    words = given.split(",") if isinstance(given, str) else np.ravel(np.array(given, object)).tolist()
    if len(words) not in (1, count):
        raise InputError(f"--background: give one value{what if count > 1 else ''}. Write decimals with a point.")
    return [_number_or_estimate(str(word).strip().lower()) for word in words] * (count // len(words))


def _number_or_estimate(word: str) -> float | str:
    if word in ESTIMATES:
        return word
    try:
        if math.isfinite(level := float(word)):
            return level
    except ValueError:
        pass
    raise InputError(f"--background: '{word}' is not a finite number, auto or drift. Give one of those.")


def rows_before_arrival(times: Array, values: Array, noise: float) -> Array:
    """Return the indices of the undisturbed readings before the highest peak after t = 0. There may be none."""
    start = int(np.searchsorted(times, 0))
    smooth = smoothed(values, smoothing_width(values[start:]))
    peak = start + int(smooth[start:].argmax())
    lowest = smooth[max(start - 1, 0) : peak + 1].min()
    height = smooth[peak] - lowest
    if not height > _LEAST_RISE * noise:
        return np.empty(0, int)
    low, high = (np.flatnonzero(smooth[:peak] <= lowest + part * height)[-1] for part in (0.1, 0.9))
    rise = max(high - low, 1)  # This is the number of readings that the rise takes.
    rows = np.arange(low + 1)
    foot = np.flatnonzero(smooth[rows] - smooth[np.maximum(rows - rise, 0)] <= noise + _FLAT * height)[-1]
    level = np.median(values[max(foot - rise, 0) : foot + 1])
    is_disturbed = np.abs(smooth[: foot + 1] - level) > _OUTLIER * noise + _DISTURBED * height
    first = np.flatnonzero(np.append(True, is_disturbed))[-1]
    # The last readings before the foot may hold the first of the tracer.
    rows = np.arange(first, foot + 1 - min(rise, (foot - first) // 2))
    return _without_outliers(rows, values, noise) if len(rows) > 1 else np.empty(0, int)


def rows_at_end(times: Array, values: Array, noise: float, part: float = _LAST_PART) -> Array:
    """Return the indices of the readings in the last `part` of the time after the peak, which are at least three."""
    peak = times[np.where(times >= 0, smoothed(values, 3), -np.inf).argmax()]
    first = min(int(np.searchsorted(times, times[-1] - part * (times[-1] - peak))), max(len(times) - 3, 0))
    return _without_outliers(np.arange(first, len(times)), values, noise)


def _without_outliers(rows: Array, values: Array, noise: float) -> Array:
    distances = np.abs(values[rows] - np.median(values[rows]))
    # The upper quartile, unlike the median, is not zero if an instrument has set half of the readings to zero.
    deviation = max(np.quantile(distances, 0.75) / ndtri(0.875), noise)
    return np.asarray(rows[distances <= _OUTLIER * deviation])


def anchor_at(rows: Array, times: Array, values: Array, noise: float, may_drift: bool = False) -> Anchor:
    """Return the anchor that these readings give. If the background `may_drift`, their trend is not noise."""
    level = float(values[rows].mean())
    stretches = [Stretch(times[rows], values[rows], int(may_drift and len(rows) > 3))]
    late = np.setdiff1d(rows_at_end(times, values, noise, _LATE_PART), rows)
    late = late[np.abs(smoothed(values, 5)[late] - level) < _DISTURBED * (values.max() - level)]
    if len(late) >= _FEWEST_LATE:
        stretches.append(Stretch(np.log(times[late].clip(min=1e-300)), values[late], 2))  # A tail may be left in them.
    least = ndtri(0.975) * noise / math.sqrt(len(rows))  # A few readings may agree by chance.
    return Anchor(float(times[rows].mean()), level, max(float(widths_of_means(stretches)[0]), least), times[rows])
