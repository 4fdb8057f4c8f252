"""Prepares one measured curve for a fit, by subtracting its background and finding its noise and detection limit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..model.functions import Array
from .background import Anchor, Background, Baseline
from .detection import detection_of, is_clipped, stated_limits
from .noise import smoothed

# A curve that falls below zero by this fraction of its peak truly changes sign, and has no detection limit.
_CHANGE_OF_SIGN = 0.25
# A wrong background matters if it changes the area under the curve by this fraction.
_AREA_THAT_MATTERS = 0.005


@dataclass(frozen=True)
class Readings:
    """The readings of one curve from the release on. All values are measured from the background."""

    times: Array
    values: Array  # A reading that the file gives only as lying below a limit has that limit here.
    background: Background
    resolution: float  # The readings were rounded to this step, which may be 0.
    direction: int  # This is -1 if the tracer lowers the readings, and otherwise 1.
    changes_sign: bool  # If so, the curve goes well below its background, as a wave or a flushing does.
    limits: Array  # A reading at or below its limit is censored. The limit is -inf where none is known.
    estimated_limit: float  # This is the detection limit that the noise suggests, or -inf if none is to be used.
    noise: float  # This is the standard deviation of the readings near the background.
    # The readings before the arrival lie this far above the background. It is 0 if the difference could be chance.
    offset: float = 0.0
    # The last readings lie this far below the background, or above it if the tracer lowers the readings. This too is
    # 0 if the difference could be chance.
    overshoot: float = 0.0

    @property
    def detected(self) -> Array:
        """Return the values, with 0 for each reading that is censored."""
        return np.where(self.values <= self.limits, 0.0, self.values)

    @cached_property
    def background_shapes(self) -> Array:
        """Return the derivatives of the background at these times with respect to its anchors, as [time, anchor]."""
        return self.background.shapes(self.times)

    @cached_property
    def _anchor_weights(self) -> Array:
        return self.background.weights(self.times)

    def tracer_in_anchors(self, model: Array) -> Array:
        """Return how much of each anchor's level is tracer, according to a model's values at these times."""
        return np.asarray(self._anchor_weights @ model)

    def as_measured(self, model: Array) -> Array:
        """Return a model's values, less the background that would be estimated from them as it was from the data."""
        return np.asarray(model - self.background_shapes @ self.tracer_in_anchors(model))

    def matters_to_area(self, error: float) -> bool:
        """Return whether an error of this size in the background matters to the area under the curve."""
        heights = np.abs(self.detected - error)
        area = np.diff(self.times) @ (heights[1:] + heights[:-1]) / 2
        return bool(abs(error) * np.ptp(self.times) > _AREA_THAT_MATTERS * area)

    def with_offset_as_error(self) -> "Readings":
        """Return the readings with the error of a stated background set to its disagreement with the early readings."""
        if not self.offset:
            return self
        return replace(self, background=Background.stated(self.background.anchors[0].level, abs(self.offset)))

    def thinned(self, stride: int) -> "Readings":
        """Return every `stride`-th reading, ending with the last."""
        rows = slice((len(self.times) - 1) % stride, None, stride)
        return replace(self, times=self.times[rows], values=self.values[rows], limits=self.limits[rows])


def readings_of(
    times: Array, values: Array, censored: Array, background: float | str, limit: float | None, label: str
) -> Readings:
    """Return the readings of a record from t = 0 on. Any earlier ones serve to find its background and its noise.

    Where `censored` is true, the reading was below a detection limit, and `values` holds that limit. `background` is a
    number, "auto" or "drift", and `limit` is the detection limit that the user has stated. Both are on the scale of
    the file.
    """
    baseline = Baseline(times, values, censored, None if isinstance(background, str) else background)
    line = baseline.estimate(background, label) if isinstance(background, str) else Background.stated(background)
    levels = line(times)
    above = values - levels
    limits = stated_limits(values, censored, limit) - levels
    kept = times >= 0
    smooth = smoothed(np.where(above <= limits, 0.0, above)[kept])
    changes_sign = bool(-smooth.min() > _CHANGE_OF_SIGN * smooth.max())
    if changes_sign:
        estimated_limit = -np.inf
        noise = baseline.noise
    else:
        is_stated = limit is not None and limits.max() > 0
        numbers = np.where(censored, np.nan, above)
        limits, estimated_limit, noise = detection_of(
            times, numbers, limits, baseline.blanks, baseline.noise, is_stated
        )
    readings = Readings(
        times[kept],
        above[kept],
        line,
        baseline.resolution,
        baseline.direction,
        changes_sign,
        limits[kept],
        estimated_limit,
        noise,
    )
    # Blanks that an instrument has censored, or has set to zero, say nothing of the level of the background.
    if background == "drift" or is_clipped(above, baseline.blanks) or (above <= limits)[baseline.blanks].any():
        return readings
    stated = line.anchors[0]
    # An estimated background is the level before the arrival, so it cannot disagree with that.
    offset = 0.0 if background == "auto" else _disagreement(baseline.before(), stated, baseline.resolution)
    overshoot = -baseline.direction * _disagreement(baseline.after(least_noise=noise), stated, baseline.resolution)
    return replace(readings, offset=offset, overshoot=max(overshoot, 0.0))


def _disagreement(measured: Anchor | None, background: Anchor, resolution: float) -> float:
    """Return how far a level lies above the background, if that is twice what chance allows at 95%. Else return 0."""
    if measured is None:
        return 0.0
    difference = measured.level - background.level
    return difference if abs(difference) > 2 * measured.width + background.width + resolution / 2 else 0.0
