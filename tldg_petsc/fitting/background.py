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
from .noise import Stretch, noise_near_background, resolution, running_median, scatter, smoothed, widths_of_means

ESTIMATES = ("auto", "drift")
# The tracer has arrived only if the curve rises by this many standard deviations of the noise.
_LEAST_RISE = 6.0
# A peak stands clear of a plateau if it lies this many standard deviations above it, which its own noise never does.
_CLEAR = 20.0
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
# A drift is estimated only if the end of the curve has come back to within this fraction of its height.
_COME_BACK = 0.5
# The tracer lowers the readings, as in a flushing, only if they rise by no more than this many standard deviations of
# their noise, or this fraction of their fall. A logger that is taken out of the water also makes them fall far.
_NO_RISE = (15.0, 0.002)
# If this fraction of an anchor's readings are equal, their noise is too small to average out their rounding.
_UNDITHERED = 0.75


class Anchor(NamedTuple):
    """The level of the background at one time."""

    time: float
    level: float
    width: float  # This is the half-width of the level's 95% interval.
    times: Array  # The level is the mean of the readings at these times. A stated level has none.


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
        weights = np.zeros((len(self.anchors), len(times)))
        for row, anchor in zip(weights, self.anchors):
            if (used := np.isin(times, anchor.times)).any():
                row[used] = np.mean(anchor.times >= 0) / used.sum()  # The rest of its readings precede the release.
        return weights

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


class Baseline:
    """The stretches of a record that hold no tracer, and the levels that they give. The release is at t = 0."""

    def __init__(self, times: Array, values: Array, censored: Array, stated: float | None) -> None:
        """Where `censored` is true, the reading was below a detection limit, and `values` holds that limit.

        `stated` is the background concentration, if the user has given one.
        """
        self.times = times
        self.limits = np.where(censored, values, 0.0)
        self.values = values - self.limits  # A censored reading counts as 0, with its limit as its error.
        self.resolution = resolution(self.values)
        self._start = int(np.searchsorted(times, 0))
        self.direction = self._direction(stated)  # This is -1 if the tracer lowers the readings, and otherwise 1.
        rising = self.direction * self.values
        self.noise = noise_near_background(times, rising)
        self._smooth = smoothed(rising, like=rising[self._start :])
        self._peak = self._start + int(self._smooth[self._start :].argmax())
        # These are the indices of the readings before the tracer arrives. A record that begins late has none.
        self.blanks = self._rows_before_arrival()

    def estimate(self, kind: str, label: str) -> Background:
        """Return the background that "auto" or "drift" asks for. Messages call the curve by its `label`."""
        before = self.before(may_drift=kind == "drift")
        if before is None:
            raise InputError(
                f"--background {kind}: {label} has no level stretch of readings before a rise. Give its background as "
                "a number, or take in earlier rows."
            )
        if kind == "auto":
            return Background((before,))
        after = self.after(may_drift=True)
        height = self._smooth[self._peak] - self.direction * before.level
        if self.direction * (after.level - before.level) > _COME_BACK * height or after.time <= before.time:
            raise InputError(
                f"--background drift: {label} has not come back by its last row, so the background there is not "
                "known. Give --background auto, or take in later rows."
            )
        return Background((before, after))

    def before(self, may_drift: bool = False) -> Anchor | None:
        """Return the anchor before the arrival, if there are readings for one."""
        return self._anchor(self.blanks, self.noise, may_drift) if len(self.blanks) else None

    def after(self, may_drift: bool = False, least_noise: float = 0.0) -> Anchor:
        """Return the anchor at the end of the record."""
        return self._anchor(self._rows_at_end(_LAST_PART), max(self.noise, least_noise), may_drift)

    def _direction(self, stated: float | None) -> int:
        """Return -1 if the readings only fall, from the stated background or else from the first of them."""
        despiked = running_median(self.values, 3)[self._start :]
        reference = despiked[0] if stated is None else stated
        rise = despiked.max() - reference
        fall = reference - despiked.min()
        noise = max(scatter(self.times, self.values, np.ones(len(self.times), bool)), self.resolution / 4)
        return -1 if 3 * rise < fall and rise < max(_NO_RISE[0] * noise, _NO_RISE[1] * fall) else 1

    def _rows_before_arrival(self) -> Array:
        """Return the indices of the undisturbed readings before the peak.

        The search goes back from the rise to its foot, where the curve is level, and on for as long as it stays so.
        """
        smooth = self._smooth
        top = smooth[self._peak]
        bottom = smooth[max(self._start - 1, 0) : self._peak + 1].min()
        if not top - bottom > _LEAST_RISE * self.noise:
            return np.empty(0, int)
        bottom = self._level_in_water(bottom)
        height = top - bottom
        at_tenth = np.flatnonzero(smooth[: self._peak] <= bottom + 0.1 * height)[-1]
        at_nine_tenths = np.flatnonzero(smooth[: self._peak] <= bottom + 0.9 * height)[-1]
        rows_of_rise = max(at_nine_tenths - at_tenth, 1)
        rows = np.arange(at_tenth + 1)
        gains = smooth[rows] - smooth[np.maximum(rows - rows_of_rise, 0)]
        foot = np.flatnonzero(gains <= self.noise + _FLAT * height)[-1]
        level = np.median(self.direction * self.values[max(foot - rows_of_rise, 0) : foot + 1])
        is_disturbed = np.abs(smooth[: foot + 1] - level) > _OUTLIER * self.noise + _DISTURBED * (top - level)
        first = np.flatnonzero(np.append(True, is_disturbed))[-1]
        # The last readings before the foot may hold the first of the tracer.
        rows = np.arange(first, foot + 1 - min(rows_of_rise, (foot - first) // 2))
        return self._without_outliers(rows) if len(rows) > 1 else np.empty(0, int)

    def _level_in_water(self, lowest: float) -> float:
        """Return the level that the rise starts from, given the `lowest` before the peak.

        A logger that began in the air jumps in one step to about the level at which the record ends. That level is
        then the better guide, provided that the peak stands clear of it.
        """
        last = self._smooth[self._rows_at_end(_LAST_PART)]
        end = float(np.median(last))
        has_jumped = np.diff(self._smooth[: self._peak + 1]).max(initial=0) > (end - lowest) / 2 > 0
        stands_clear = self._smooth[self._peak] - end > _CLEAR * max(self.noise, last.std())
        return end if has_jumped and stands_clear else lowest

    def _rows_at_end(self, part: float) -> Array:
        """Return the indices of the readings in the last `part` of the time after the peak. They are three or more."""
        times = self.times
        first = int(np.searchsorted(times, times[-1] - part * (times[-1] - times[self._peak])))
        return self._without_outliers(np.arange(min(first, max(len(times) - 3, 0)), len(times)))

    def _without_outliers(self, rows: Array) -> Array:
        distances = np.abs(self.values[rows] - np.median(self.values[rows]))
        # The upper quartile, unlike the median, is not zero if an instrument has set half of the readings to zero.
        deviation = max(np.quantile(distances, 0.75) / ndtri(0.875), self.noise)
        return np.asarray(rows[distances <= _OUTLIER * deviation])

    def _anchor(self, rows: Array, noise: float, may_drift: bool) -> Anchor:
        """Return the anchor that these readings give. If the background `may_drift`, their trend is not noise."""
        values = self.values[rows]
        level = float(values.mean())
        stretches = [Stretch(self.times[rows], values, int(may_drift and len(rows) > 3))]
        late = np.setdiff1d(self._rows_at_end(_LATE_PART), rows)
        heights = self._smooth - self.direction * level
        late = late[np.abs(heights[late]) < _DISTURBED * heights[self._peak]]
        if len(late) >= _FEWEST_LATE:  # A parabola in the logarithm of time takes up any tail that is left in them.
            stretches.append(Stretch(np.log(self.times[late].clip(min=1e-300)), self.values[late], 2))
        least = ndtri(0.975) * noise / math.sqrt(len(rows))  # A few readings may agree by chance.
        width = max(float(widths_of_means(stretches)[0]), least) + float(self.limits[rows].mean())
        if np.mean(values == np.median(values)) >= _UNDITHERED:
            width = max(width, self.resolution / 2)
        return Anchor(float(self.times[rows].mean()), level, width, self.times[rows])
