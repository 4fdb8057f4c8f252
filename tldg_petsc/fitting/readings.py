"""The readings of one curve as a fit takes them: above their background, and with their noise and detection limit."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..model.functions import Array
from .background import Anchor, Background, anchor_at, rows_at_end, rows_before_arrival
from .noise import noise_near_background, resolution, scatter, smoothed, smoothing_width

# By the usual convention, the detection limit is this many standard deviations of a blank.
BLANK_DEVIATIONS = 3.0
# A curve that falls below zero by this fraction of its peak truly changes sign, and has no detection limit.
_CHANGE_OF_SIGN = 0.25
# The least reading is taken for an instrument's limit only if it lies below this fraction of the peak.
_HIGHEST_LIMIT = 0.2
# A wrong background draws a warning if it changes the area under the curve by this fraction.
_FELT_AREA = 0.005
# A drift is estimated only if the end of the curve has come back to within this fraction of its height.
_COME_BACK = 0.5


@dataclass(frozen=True)
class Readings:
    """The readings of one curve from the release on. All values are measured from the background."""

    times: Array
    values: Array  # A reading that the file gives only as lying below a limit has that limit here.
    limits: Array  # A reading at or below its limit is censored. This is -inf unless the user or the file states one.
    estimated_limit: float  # This is the detection limit that the noise suggests, or -inf if none is to be used.
    noise: float  # This is the standard deviation of the readings near the background.
    resolution: float
    background: Background
    before: Anchor | None  # This is the mean of the raw readings before the arrival, if there are any.
    after: Anchor | None  # This is the mean of the last raw readings, if they lie significantly below the background.

    @property
    def detected(self) -> Array:
        """Return the values, with 0 for each reading that is censored."""
        return np.where(self.values <= self.limits, 0.0, self.values)

    @property
    def changes_sign(self) -> bool:
        smooth = smoothed(self.detected, smoothing_width(self.detected))
        return bool(-smooth.min() > _CHANGE_OF_SIGN * smooth.max())

    @property
    def offset(self) -> float:
        """Return how far the readings before the arrival lie from the background, or 0 if that could be chance."""
        if self.before is None:
            return 0.0
        offset = self.before.level - float(self.background(np.array([self.before.time]))[0])
        return offset if _is_significant(offset, self.before, self.resolution) else 0.0

    def is_felt(self, offset: float) -> bool:
        """Return whether an error of this size in the background matters to the area under the curve."""
        heights = np.abs(self.detected - offset)
        area = np.diff(self.times) @ (heights[1:] + heights[:-1]) / 2
        return bool(abs(offset) * np.ptp(self.times) > _FELT_AREA * area)

    def doubting_background(self) -> "Readings":
        """Return the readings with any `offset` from a stated background counted as the uncertainty of that."""
        if not self.offset:
            return self
        return replace(self, background=Background.stated(self.background.anchors[0].level, abs(self.offset)))

    def thinned(self, stride: int) -> "Readings":
        """Return every `stride`-th reading, ending with the last."""
        rows = slice((len(self.times) - 1) % stride, None, stride)
        times = self.times[rows]
        anchors = [
            anchor._replace(rows=np.append(anchor.rows[anchor.rows < 0][::stride], np.intersect1d(anchor.rows, times)))
            for anchor in self.background.anchors
        ]
        background = Background(tuple(anchors))
        return replace(self, times=times, values=self.values[rows], limits=self.limits[rows], background=background)


def readings_of(
    times: Array, values: Array, censored: Array, background: float | str, limit: float | None, label: str
) -> Readings:
    """Return the readings of a record from t = 0 on. Any earlier ones serve to find its background and its noise.

    Where `censored` is true, the value is a limit. `background` is a number, "auto" or "drift", and `limit` is the
    detection limit that the user has stated. Both are on the scale of the file.
    """
    limits = np.where(censored, values, values[censored].min() if censored.any() else -np.inf)
    limits = np.maximum(limits, -np.inf if limit is None else limit)
    raw = np.where(censored, 0.0, values)
    noise = noise_near_background(times, raw)
    quiet = rows_before_arrival(times, raw, noise)
    before = anchor_at(quiet, times, raw, noise, background == "drift") if len(quiet) else None
    if isinstance(background, str):
        line = _estimated(background, before, times, raw, noise, label)
    else:
        line = Background.stated(background)
    above = raw - line(times)
    kept = times >= 0
    step = resolution(raw)
    blank = _deviation_of_blanks(above, quiet, ~censored)
    # Blanks that an instrument has censored, or has set to zero, say nothing of the level of the background.
    is_clipped = np.mean(above[quiet] == 0) > 0.25 and above.min() == 0 if len(quiet) else False
    if is_clipped or (before and before.level < limits[quiet].max()):
        before = None
    after = None
    if not isinstance(background, str) or background == "auto":
        last = anchor_at(rows_at_end(times, raw, noise), times, raw, max(noise, blank))
        shortfall = line.anchors[0].level - last.level - line.anchors[0].width
        after = last if shortfall > 0 and _is_significant(shortfall, last, step) else None
    limits = limits - line(times)
    readings = Readings(
        times[kept], (values - line(times))[kept], limits[kept], -np.inf, blank, step, line, before, after
    )
    if readings.changes_sign:
        return replace(readings, noise=noise)
    estimated = -np.inf if limit is not None and limits.max() > 0 else _estimated_limit(above, blank)
    near_limit = _scatter_near_limit(times, above, max(estimated, float(np.median(limits))))
    return replace(readings, estimated_limit=estimated, noise=max(blank, near_limit))


def _is_significant(offset: float, anchor: Anchor, step: float) -> bool:
    """Return whether an offset is twice what chance allows at 95%, beyond what rounding to this `step` explains."""
    return abs(offset) > 2 * anchor.width + step / 2


def _estimated(kind: str, before: Anchor | None, times: Array, values: Array, noise: float, label: str) -> Background:
    """Return the background that "auto" or "drift" asks for."""
    if before is None:
        raise InputError(
            f"--background {kind}: {label} has no level stretch of readings before a rise. Give its background as a "
            "number, or take in earlier rows."
        )
    if kind == "auto":
        return Background((before,))
    after = anchor_at(rows_at_end(times, values, noise), times, values, noise, may_drift=True)
    if after.level - before.level > _COME_BACK * (values[times >= 0].max() - before.level) or after.time <= before.time:
        raise InputError(
            f"--background drift: {label} has not come back down by its last row, so the background there is not "
            "known. Give --background auto, or take in later rows."
        )
    return Background((before, after))


def _deviation_of_blanks(above: Array, quiet: Array, is_number: Array) -> float:
    """Return the standard deviation of the readings before the arrival, and of those below the background.

    A reading below the background is all noise. If the readings before the arrival never fall, they are the foot of a
    curve that has no noise.
    """
    blanks = above[quiet[is_number[quiet]]]
    errors = blanks - np.median(blanks) if (np.diff(blanks) < 0).any() else np.empty(0)
    errors = np.abs(np.append(errors, above[np.setdiff1d(np.flatnonzero(is_number & (above < 0)), quiet)]))
    if not errors.any():
        return 0.0
    usual = errors[errors <= 2 * BLANK_DEVIATIONS * np.quantile(errors, 0.9)]  # This leaves out any dropouts.
    return float(np.sqrt(np.mean(usual**2)))


def _estimated_limit(above: Array, blank: float) -> float:
    """Return the detection limit that the noise suggests, or -inf if the readings show no noise about zero."""
    limit = BLANK_DEVIATIONS * blank
    # An instrument may round whatever lies below its limit to zero. Its least reading then shows that limit.
    positive = above[above > 0]
    if (above == 0).any() and len(positive) and positive.min() < _HIGHEST_LIMIT * positive.max():
        limit = max(limit, positive.min())
    return limit or -np.inf


def _scatter_near_limit(times: Array, above: Array, limit: float) -> float:
    """Return the noise of the readings just above a limit. It is needed where the blanks are all censored."""
    if not limit > 0:
        return 0.0
    smooth = smoothed(above, 5)
    near = (smooth > 1.5 * limit) & (smooth < 5 * limit)
    return min(scatter(times, np.maximum(above, limit), near), limit) if near.sum() >= 10 else 0.0
