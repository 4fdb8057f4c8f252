"""The scale on which a model is compared with the data, and the likely sizes of the errors on that scale.

The model m is treated just as the readings y were. If a background was estimated from some readings, the same estimate
is made from the model and is taken off it, so tracer in those readings causes no bias. If readings below a limit L are
censored, each counts as max(y, L), and is compared with what the model expects of that:

    residual = E[g(max(m + noise, L))] - g(max(y, L)),

where g is the scale. Its mean is zero for the true model, so censoring causes no bias either.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr

from ..errors import InputError
from ..model.functions import Array
from .detection import BLANK_DEVIATIONS
from .readings import Readings

KINDS = ("linear", "sqrt", "log")
# The root and the logarithm turn linear below a threshold, which is at least this fraction of the peak.
_THRESHOLDS = {"sqrt": 1e-4, "log": 1e-6}
# An error may grow with the model's value plus one of these fractions of the peak.
_NOISE_FLOORS = (1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0)
# Uneven errors are assumed only if they lower the deviance by this much, which is chi-squared at 95% for their two
# parameters.
_EVIDENCE = 6.0
# This many standard deviations from its limit, a reading is certainly censored, or certainly not.
_CERTAIN = 7.0
# The noise is taken to be at least this fraction of the limit, which keeps the residuals differentiable.
_LEAST_NOISE = 0.02
# Censoring reduces the standard deviation of a reading, but it is taken to be at least this fraction of the noise.
# Otherwise a rare reading above the limit, where the model is far below it, would count as a huge outlier.
_LEAST_SPREAD = 0.4


class _Censored(NamedTuple):
    """The moments of max(m + noise, L) at each reading, with their derivatives in the model's value m."""

    mean: Array
    deviation: Array
    mean_slope: Array  # This is also the probability that the reading lies above its limit.
    deviation_slope: Array


class Residuals:
    """The differences between a model and the data, on a linear, a square-root or a logarithmic scale."""

    def __init__(self, kind: str, curves: Sequence[Readings], used: Array | None = None) -> None:
        """`used[time, curve]` says whether a curve has a reading at a time of the model. By default, all do."""
        if kind not in KINDS:
            raise InputError(f"--residuals: '{kind}' is not one of {', '.join(KINDS)}.")
        self.kind = kind
        self._curves = curves
        self.lengths = [len(curve.times) for curve in curves]
        # These slices give each curve's place among the residuals.
        self.rows = [slice(end - length, end) for length, end in zip(self.lengths, accumulate(self.lengths))]
        self._used = np.ones((self.lengths[0], len(curves)), bool) if used is None else used
        # A linear scale takes the noise about zero as it is, so it has no need of an estimated limit.
        limits = [
            curve.limits if kind == "linear" else np.maximum(curve.limits, curve.estimated_limit) for curve in curves
        ]
        self.limits = np.concatenate(limits)
        values = np.concatenate([curve.values for curve in curves])
        self.censored = values <= self.limits
        if not np.any(values[~self.censored]):
            raise InputError(
                "the data are nowhere above the background and the detection limit. Check the columns, --background "
                "and --start."
            )
        peaks = [np.abs(curve.values).max() or np.abs(values).max() for curve in curves]
        thresholds = [self._threshold(*parts) for parts in zip(curves, limits, peaks)]
        self._thresholds = np.repeat(thresholds, self.lengths)
        noise = np.repeat([max(curve.noise, 1e-12 * peak) for curve, peak in zip(curves, peaks)], self.lengths)
        self._limited = np.flatnonzero(np.isfinite(self.limits))
        self._noise = np.maximum(noise[self._limited], _LEAST_NOISE * self.limits[self._limited])
        self.data = self._scaled(np.maximum(values, self.limits))
        self.size = float(np.abs(self.data).max())

    def _threshold(self, curve: Readings, limits: Array, peak: float) -> float:
        """Return the value below which the scale of one curve turns linear."""
        return max(_THRESHOLDS.get(self.kind, 0) * peak, float(np.median(limits)), BLANK_DEVIATIONS * curve.noise)

    def __call__(self, curves: Array) -> Array:
        """Return the residuals of the model's curves, which are indexed by [time, curve]."""
        values = self._as_measured(self._flat(curves))
        if not len(self._limited):
            return np.asarray(self._scaled(values) - self.data)
        # Two points with the right mean and variance give the expectation, since the scale hardly bends over the noise.
        mean, deviation, _, _ = self._censored(values)
        return np.asarray((self._scaled(mean + deviation) + self._scaled(mean - deviation)) / 2 - self.data)

    def jacobian(self, curves: Array, derivatives: Array) -> Array:
        """Return the residuals' derivatives, given those of the model's values as [reading, parameter]."""
        return np.asarray(self.slopes(curves)[:, None] * self._as_measured(derivatives))

    def slopes(self, curves: Array) -> Array:
        """Return the derivative of each residual with respect to the model's value."""
        values = self._as_measured(self._flat(curves))
        if not len(self._limited):
            return self._slopes_of_scale(values)
        mean, deviation, mean_slope, deviation_slope = self._censored(values)
        upper = self._slopes_of_scale(mean + deviation) * (mean_slope + deviation_slope)
        lower = self._slopes_of_scale(mean - deviation) * (mean_slope - deviation_slope)
        return np.asarray((upper + lower) / 2)

    def background_errors(self, curves: Array) -> Array:
        """Return a column for each anchor of the backgrounds: how the residuals change at the end of its interval."""
        errors = block_diag(*(curve.background_shapes * curve.background.widths for curve in self._curves))
        return np.asarray(self.slopes(curves)[:, None] * errors)

    def in_model(self, curves: Array, changes: Array) -> Array:
        """Return the changes in the model's values that make these changes in the residuals, column by column."""
        return np.asarray(changes / self.slopes(curves).clip(min=1e-300)[:, None])

    def spreads(self, curves: Array) -> Array:
        """Return the likeliest relative size of each error. It is even along a curve, or grows with the model.

        It is 0 for a censored reading that the model puts well below the limit too, since that tells nothing.
        """
        values = self._as_measured(self._flat(curves))
        censored = self._censored(values)
        shrinkage = np.ones(len(values))
        shrinkage[self._limited] = np.maximum(censored.deviation[self._limited] / self._noise, _LEAST_SPREAD)
        slopes = self._slopes_of_scale(censored.mean)
        residuals = self(curves) / shrinkage
        informative = np.flatnonzero(~self.censored | (censored.mean_slope > ndtr(-1)))
        spreads = np.zeros(len(values))
        for rows in np.split(informative, np.searchsorted(informative, np.cumsum(self.lengths)[:-1])):
            if len(rows):
                spreads[rows] = shrinkage[rows] * _likeliest(residuals[rows], censored.mean[rows], slopes[rows])
        spreads[informative] = (spreads[informative] / spreads.max()).clip(min=1e-6)
        return spreads

    def _flat(self, curves: Array) -> Array:
        """Return the model's values at the readings, one curve after another."""
        return np.asarray(curves.T[self._used.T])

    def _as_measured(self, values: Array) -> Array:
        """Return `Readings.as_measured` of values that run through one curve after another."""
        return np.concatenate([curve.as_measured(values[rows]) for curve, rows in zip(self._curves, self.rows)])

    def _censored(self, values: Array) -> _Censored:
        """Return the moments of the censored normal distribution. A reading without a limit has no deviation here."""
        moments = _Censored(values.copy(), np.zeros(len(values)), np.ones(len(values)), np.zeros(len(values)))
        rows = self._limited
        limits = self.limits[rows]
        z = np.clip((values[rows] - limits) / self._noise, -_CERTAIN, _CERTAIN)
        above = ndtr(z)
        excess = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) + z * above  # This is E[max(z + Z, 0)], for normal Z.
        deviation = np.sqrt(above + z * excess - excess**2)
        moments.mean[rows] = np.maximum(limits + self._noise * excess, values[rows])
        moments.deviation[rows] = self._noise * deviation
        moments.mean_slope[rows] = above
        moments.deviation_slope[rows] = excess * (1 - above) / deviation
        return moments

    def _scaled(self, values: Array) -> Array:
        """Return the values on the chosen scale. The root and the logarithm turn linear near zero."""
        if self.kind == "sqrt":
            return np.asarray(values / (np.sqrt(np.abs(values) + self._thresholds) + np.sqrt(self._thresholds)))
        return np.asarray(np.arcsinh(values / self._thresholds)) if self.kind == "log" else values

    def _slopes_of_scale(self, values: Array) -> Array:
        if self.kind == "sqrt":
            return np.asarray(0.5 / np.sqrt(np.abs(values) + self._thresholds))
        return np.asarray(1 / np.hypot(values, self._thresholds)) if self.kind == "log" else np.ones(len(values))


def _likeliest(residuals: Array, values: Array, slopes: Array) -> Array:
    """Return, among a few laws for the errors' sizes along one curve, the sizes with the least deviance."""
    fractions = np.abs(values) / (np.abs(values).max() or 1.0)
    shapes = [np.ones(len(values)), slopes]
    shapes += [slopes * (floor + fractions) ** power for floor in _NOISE_FLOORS for power in (0.5, 1)]
    spreads = [shape * np.sqrt(np.mean((residuals / shape) ** 2) + 1e-200) for shape in shapes]
    deviances = np.array([2 * np.log(spread).sum() for spread in spreads])
    # If residuals have the correlation r, their squares have r^2, and the evidence needed grows by (1+r^2)/(1-r^2).
    correlation = min(0.95, (residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)) ** 2)
    deviances[1:] += _EVIDENCE * (1 + correlation) / (1 - correlation)
    return np.asarray(spreads[int(deviances.argmin())])
