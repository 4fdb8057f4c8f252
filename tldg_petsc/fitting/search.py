"""The least-squares search for a reach, which needs no starting values from the user.

The simplest model starts from a spread of travel times, and each richer model starts from variations on the best point
of the one before. `parameters.py` says what a point holds.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..model.functions import Array
from .curve import Curve
from .parameters import ALPHA, CAPACITY, DECAY, GAIN, KAPPA, LAMBDA, VELOCITY, Constraints, parameters
from .residuals import Residuals
from .transform import Transform

# The Fourier series may resolve the curve's rise with this many terms.
_RESOLVED = 50
# The search descends from this many of a model's starting points, which are those with the least misfit.
_TRIED = 3
# Each of those descents may take this many evaluations.
_SHORT_DESCENT = 12
# The best of them then goes on for up to this many evaluations.
_FULL_DESCENT = 80
# A free rate of decay starts no lower than this over the travel time. From far below, a descent would not feel it.
_SLOWEST_DECAY = 0.01


class Found(NamedTuple):
    """A point, with its sum of squares."""

    squares: float
    point: Array
    converged: bool = True


class _LowEnough(Exception):
    """The sum of squares has fallen as far as was asked."""


class Search:
    """The search for one curve, within bounds that lie many decades beyond any plausible value."""

    def __init__(self, curve: Curve, residuals: str, stride: int = 1) -> None:
        """Only every `stride`-th reading of the curve is used."""
        self.curve = curve
        self.end = float(curve.times[-1])
        readings = curve.readings.thinned(stride)
        self.observed = readings.detected
        self.residuals = Residuals(residuals, [readings])
        self.finest = self._rise() / _RESOLVED  # The transform smooths any feature that is shorter than this time.
        self.transform = Transform(readings.times, curve.distance, curve.release, self.finest)
        speed = math.log(curve.distance / self.end)
        length = math.log(curve.distance)
        rate = -math.log(self.end)
        self.low = np.array([speed - 7, speed + length - 14, -12, rate - 12, -1, -300, rate - 12])
        self.high = np.array([speed + 16, speed + length + 16, 12, rate + 16, 1, 300, rate + 16])

    def _rise(self) -> float:
        """Return about the time that the curve takes to rise, but no less than that between two samples."""
        times = self.curve.times
        highest = np.maximum.accumulate(self.curve.values)
        low, high = np.searchsorted(highest, np.array([0.25, 0.75]) * highest[-1]).clip(1, len(times) - 1)
        rise = times[high] - times[low - 1] or np.diff(np.unique(times)).min()  # Replicates share their times.
        return float(max(rise, 1e-6 * self.end))

    def model(self, point: Array) -> Array:
        """Return the model's curve at a point, as a column."""
        return self.transform(parameters(point))[:, None]

    def jacobian(self, point: Array, constraints: Constraints, model: Array) -> Array:
        """Return the derivatives of the residuals in the free entries, given the `model` curve at the point."""
        tangents = constraints.tangents(point)
        moving = np.flatnonzero(tangents.any(axis=1)).tolist()
        return self.residuals.jacobian(model, self.transform.derivatives(parameters(point), moving) @ tangents[moving])

    def descend(
        self,
        start: Array,
        constraints: Constraints,
        evaluations: int = _FULL_DESCENT,
        enough: float = 0.0,
        near: Found | None = None,
    ) -> Found:
        """Return the result of a trust-region descent, which stops early if the sum of squares falls below `enough`.

        A slow zone of a suitable size can make up for any gain. So, if another point is given as `near`, a penalty
        draws the gain towards that point's. It is as weak as one observation.
        """
        free = constraints.free
        point = constraints.completed(start)
        if not free:
            return self._found(point)
        size = self.residuals.size
        last = {}
        penalty = math.sqrt(near.squares / len(self.observed)) if near else 0.0
        offset = start[free] - 1  # SciPy's first trust region is as large as the first x, so x starts at 1.

        def move_to(x: Array) -> None:
            point[free] = x + offset
            point[:] = constraints.completed(point)

        def residuals(x: Array) -> Array:
            move_to(x)
            last["model"] = self.model(point)
            found = self.residuals(last["model"])
            if found @ found < enough:
                raise _LowEnough
            return np.append(found, penalty * (point[GAIN] - near.point[GAIN]) if near else 0.0) / size

        def jacobian(x: Array) -> Array:
            return np.vstack([self.jacobian(point, constraints, last["model"]), penalty * np.equal(free, GAIN)]) / size

        low = self.low[free] - offset
        high = self.high[free] - offset
        ftol = 1e-6 if evaluations == _FULL_DESCENT else 1e-3
        try:
            first = np.clip(1, low + 1e-6, high - 1e-6)
            best = least_squares(residuals, first, jacobian, (low, high), ftol=ftol, gtol=1e-14, max_nfev=evaluations)
        except (_LowEnough, ValueError):  # SciPy raises a ValueError if the start is not finite.
            return self._found(point)
        move_to(best.x)
        return self._found(point)._replace(converged=best.status > 0)

    def _found(self, point: Array, model: Array | None = None) -> Found:
        residuals = self.residuals(self.model(point) if model is None else model)
        return Found(float(np.nan_to_num(residuals @ residuals, nan=np.inf)), point)

    def best(self, constraints: Constraints, simpler: Found | None) -> Found:
        """Return the best fit of a model, given that of the next `simpler` one."""
        has_power_law = ALPHA in constraints.entries
        starts = self._first_starts() if simpler is None else self._exchange_starts(has_power_law, simpler.point)
        ranked = sorted((self._with_gain(start, constraints) for start in starts), key=lambda found: found.squares)
        tried = [found.point for found in ranked[:_TRIED]]
        # A poor rate leads to a false minimum, so the best start of each rate is tried.
        if simpler and not has_power_law and LAMBDA in constraints.free:
            tried = list({found.point[LAMBDA]: found.point for found in ranked[::-1]}.values())
        candidates = [self.descend(point, constraints, _SHORT_DESCENT, near=simpler) for point in tried]
        if simpler:
            candidates.append(self._found(self.embedded(simpler.point, constraints)))
        found = min(candidates, key=lambda found: found.squares)
        for _ in range(2 if simpler else 1):  # The penalty weakens as the misfit falls.
            near = simpler and Found(found.squares, simpler.point)
            found = self.descend(found.point, constraints, near=near)
        return found

    def embedded(self, point: Array, constraints: Constraints) -> Array:
        """Return a point with its free entries moved within their bounds, and with the constraints met."""
        point = point.copy()
        free = constraints.free
        point[free] = np.clip(point[free], self.low[free], self.high[free])
        return constraints.completed(point)

    def _with_gain(self, start: Array, constraints: Constraints) -> Found:
        """Return a starting point that meets the constraints, with the gain or the decay that gives the best height."""
        point = self.embedded(start, constraints)
        curve = self.model(point)
        ratio = max(curve[:, 0] @ self.observed, 1e-100) / max(curve[:, 0] @ curve[:, 0], 1e-100)
        if GAIN in constraints.free:
            point[GAIN] += math.log(ratio)
            return self._found(point, ratio * curve)
        if DECAY in constraints.free:
            rate = math.exp(point[VELOCITY]) / self.curve.distance
            point[DECAY] = math.log(max(math.exp(point[DECAY]) - rate * math.log(ratio), _SLOWEST_DECAY * rate))
            return self._found(point)
        return self._found(point, curve)

    def _first_starts(self) -> Iterator[Array]:
        """Yield starting points for ade, with travel times from the curve's rise and with others spread widely."""
        curve = self.curve
        inlet = self.curve.release.inlet
        arrival = _half_way(curve.times, curve.values)
        peak = curve.times[curve.values.argmax()]
        lags = [arrival - _half_way(inlet.times, inlet.values)] if inlet else [arrival, peak]
        shapes = [(lag, peclet) for lag in lags if lag > 0 for peclet in (3, 30, 300, 3000)]
        shapes += itertools.product(np.geomspace(max(peak, 1e-3 * self.end) / 30, 2 * self.end, 10), (2, 30))
        for lag, peclet in shapes:
            velocity = curve.distance / lag
            yield np.array(
                [math.log(velocity), math.log(velocity * curve.distance / peclet), -np.inf, 0, -1, 0, -np.inf]
            )

    def _exchange_starts(self, has_power_law: bool, simpler: Array) -> Iterator[Array]:
        """Yield starting points with several kinds of exchange, whose curves stay near that of the simpler model."""
        # At a low Peclet number the simpler model may have given up the flow, and no search would find it again.
        simpler = simpler.copy()
        simpler[VELOCITY] = max(simpler[VELOCITY], simpler[KAPPA] - math.log(1.5 * self.curve.distance))
        rate = math.exp(simpler[VELOCITY]) / self.curve.distance
        if not has_power_law:
            for capacity, exchanges in itertools.product((0.03, 0.15, 0.6, 3), (0.3, 2, 12, 60)):
                delayed = capacity * exchanges / (2 + exchanges)  # This part of the capacity delays the peak.
                change = [math.log1p(delayed), -0.3 * math.log1p(capacity * exchanges)]
                exchange = [math.log(capacity), math.log(exchanges * rate), -1]
                yield np.array([*(simpler[:2] + change), *exchange, 0, simpler[DECAY]])
            return
        for alpha, slower in ((-0.8, 0.2), (-0.3, 0.8), (0.2, 1.5), (0.5, 3), (0.7, 2)):
            # The exchange stays as strong at the old rate.
            old = math.exp(min(simpler[LAMBDA], math.log(30 * rate)))
            new = old * math.exp(-slower)
            capacity = max(math.exp(simpler[CAPACITY]), 0.02) * old / 2 / (new * ((1 + old / new) ** alpha - 1) / alpha)
            yield np.array([*simpler[:2], math.log(capacity), math.log(new), alpha, 0, simpler[DECAY]])


def _half_way(times: Array, values: Array) -> float:
    """Return the time at which the values first reach half of their peak."""
    return float(times[np.argmax(values >= values.max() / 2)])
