"""Least squares for a reach, from no starting values.

A point holds the six `Parameters`: alpha as it is, and the others as logarithms. Each model starts from a simpler.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..model.functions import Array
from .curve import Curve
from .residuals import Residuals
from .transform import Parameters, Transform

NAMES = ("velocity_x", "kappa", "capacity", "lambda", "alpha", "gain")
VELOCITY, KAPPA, CAPACITY, LAMBDA, ALPHA, GAIN = range(6)
MODELS = {"ade": (0, 1, 5), "one_rate": (0, 1, 2, 3, 5), "power_law": (0, 1, 2, 3, 4, 5)}
_RESOLVED = 50  # terms of the series in the time of the curve's rise
_TRIED = 3  # of a model's starts, those with the least misfit
_GLANCE = 12  # evaluations for each of those, and for the best
_POLISH = 80


class Found(NamedTuple):
    squares: float
    point: Array
    converged: bool = True


class _LowEnough(Exception):
    pass


def parameters(point: Array) -> Parameters:
    return Parameters(*np.where(np.arange(6) == ALPHA, point, np.exp(point)).tolist())


class Search:
    def __init__(self, curve: Curve, residuals: str, fixed: Mapping[int, float], stride: int = 1) -> None:
        """`fixed` holds entries of a point. Only every `stride`-th row is used."""
        self.curve = curve
        self.fixed = fixed
        self.end = float(curve.times[-1])
        rows = slice((len(curve.times) - 1) % stride, None, stride)
        self.observed = curve.values[rows]
        self.residuals = Residuals(residuals, self.observed[:, None])
        self.transform = Transform(curve.times[rows], curve.distance, curve.release, self._rise() / _RESOLVED)
        speed = math.log(curve.distance / self.end)
        length = math.log(curve.distance)
        self.low = np.array([speed - 7, speed + length - 14, -12, -math.log(self.end) - 12, -1, -300])
        self.high = np.array([speed + 16, speed + length + 16, 12, -math.log(self.end) + 16, 1, 300])

    def _rise(self) -> float:
        """About the time that the curve takes to rise, and no less than that between samples."""
        times = self.curve.times
        highest = np.maximum.accumulate(self.curve.values)
        low, high = np.searchsorted(highest, np.array([0.25, 0.75]) * highest[-1]).clip(1, len(times) - 1)
        return float(max(times[high] - times[low - 1], 1e-6 * self.end))

    def free(self, model: str) -> list[int]:
        return [i for i in MODELS[model] if i not in self.fixed]

    def restricts(self, model: str) -> bool:
        """Whether something is fixed that this model lacks, so that it is no case of the richer ones."""
        return bool(self.fixed.keys() - set(MODELS[model]))

    def model(self, point: Array) -> Array:
        return self.transform(parameters(point))[:, None]

    def jacobian(self, point: Array, free: list[int], model: Array) -> Array:
        derivatives = self.transform.derivatives(parameters(point), free)[self.residuals.used[:, 0]]
        return np.asarray(derivatives * self.residuals.slopes(model)[:, None])

    def descend(
        self, start: Array, free: list[int], evaluations: int = _POLISH, enough: float = 0.0, near: Found | None = None
    ) -> Found:
        """Stops early if the sum of squares falls below `enough`. If asked, the gain is drawn `near` another's.

        A slow zone of any size hides any gain. That pull, as weak as one observation, picks the modest one.
        """
        if not free:
            return self._found(start)
        point = start.copy()
        size = self.residuals.size
        last = {}
        pull = math.sqrt(near.squares / len(self.observed)) if near else 0.0
        offset = start[free] - 1  # the first trust region is as large as the first x

        def residuals(x: Array) -> Array:
            point[free] = x + offset
            last["model"] = self.model(point)
            found = self.residuals(last["model"])
            if found @ found < enough:
                raise _LowEnough
            return np.append(found, pull * (point[GAIN] - near.point[GAIN]) if near else 0.0) / size

        def jacobian(x: Array) -> Array:
            return np.vstack([self.jacobian(point, free, last["model"]), pull * np.equal(free, GAIN)]) / size

        low = self.low[free] - offset
        high = self.high[free] - offset
        ftol = 1e-6 if evaluations == _POLISH else 1e-3
        try:
            first = np.clip(1, low + 1e-6, high - 1e-6)
            best = least_squares(residuals, first, jacobian, (low, high), ftol=ftol, gtol=1e-14, max_nfev=evaluations)
        except (_LowEnough, ValueError):  # the latter, if the start is not finite
            return self._found(point)
        point[free] = best.x + offset
        return self._found(point)._replace(converged=best.status > 0)

    def _found(self, point: Array, model: Array | None = None) -> Found:
        residuals = self.residuals(self.model(point) if model is None else model)
        return Found(float(np.nan_to_num(residuals @ residuals, nan=np.inf)), point)

    def best(self, model: str, simpler: Found | None) -> Found:
        starts = self._first_starts() if simpler is None else self._exchange_starts(model, simpler.point)
        ranked = sorted((self._with_gain(start, model) for start in starts), key=lambda found: found.squares)
        tried = [found.point for found in ranked[:_TRIED]]
        if simpler and model == "one_rate":  # a poor rate finds a false minimum, so try the best start of each
            tried = list({found.point[LAMBDA]: found.point for found in ranked[::-1]}.values())
        free = self.free(model)
        glances = [self.descend(point, free, _GLANCE, near=simpler) for point in tried]
        if simpler and not self.fixed.keys() & {CAPACITY, LAMBDA, ALPHA}:
            glances.append(self._found(self.embedded(simpler.point)))
        found = min(glances, key=lambda found: found.squares)
        for _ in range(2 if simpler else 1):  # the pull fades with the misfit
            near = simpler and Found(found.squares, simpler.point)
            found = self.descend(found.point, free, near=near)
        return found

    def embedded(self, point: Array) -> Array:
        """A simpler model's point, within the bounds of the next."""
        return np.asarray(np.clip(point, self.low, self.high))

    def _with_gain(self, start: Array, model: str) -> Found:
        point = self.embedded(start) if model != "ade" else start.copy()
        point[GAIN] = 0
        for i in self.fixed.keys() & MODELS[model]:
            point[i] = self.fixed[i]
        curve = self.model(point)
        if GAIN not in self.fixed:
            gain = max(curve[:, 0] @ self.observed, 1e-100) / max(curve[:, 0] @ curve[:, 0], 1e-100)
            point[GAIN] = math.log(gain)
            curve = gain * curve
        return self._found(point, curve)

    def _first_starts(self) -> Iterator[Array]:
        """Travel times that are spread widely, and the lag of the curve's rise behind the inlet's."""
        curve = self.curve
        inlet = self.curve.release.inlet
        arrival = _half_way(curve.times, curve.values)
        peak = curve.times[curve.values.argmax()]
        lags = [arrival - _half_way(inlet.times, inlet.values)] if inlet else [arrival, peak]
        shapes = [(lag, peclet) for lag in lags if lag > 0 for peclet in (3, 30, 300, 3000)]
        shapes += itertools.product(np.geomspace(max(peak, 1e-3 * self.end) / 30, 2 * self.end, 10), (2, 30))
        for lag, peclet in shapes:
            velocity = curve.distance / lag
            yield np.array([math.log(velocity), math.log(velocity * curve.distance / peclet), -np.inf, 0, -1, 0])

    def _exchange_starts(self, model: str, simpler: Array) -> Iterator[Array]:
        # At a low Peclet number the simpler model may have given up the flow, and no search would find it again.
        simpler = simpler.copy()
        simpler[VELOCITY] = max(simpler[VELOCITY], simpler[KAPPA] - math.log(1.5 * self.curve.distance))
        rate = math.exp(simpler[VELOCITY]) / self.curve.distance
        if model == "one_rate":
            for capacity, exchanges in itertools.product((0.03, 0.15, 0.6, 3), (0.3, 2, 12, 60)):
                delayed = capacity * exchanges / (2 + exchanges)  # the share that holds the peak back
                change = [math.log1p(delayed), -0.3 * math.log1p(capacity * exchanges)]
                yield np.array([*(simpler[:2] + change), math.log(capacity), math.log(exchanges * rate), -1, 0])
            return
        for alpha, slower in ((-0.8, 0.2), (-0.3, 0.8), (0.2, 1.5), (0.5, 3), (0.7, 2)):
            # The exchange stays as strong at the old rate.
            old = math.exp(min(simpler[LAMBDA], math.log(30 * rate)))
            new = old * math.exp(-slower)
            capacity = max(math.exp(simpler[CAPACITY]), 0.02) * old / 2 / (new * ((1 + old / new) ** alpha - 1) / alpha)
            yield np.array([*simpler[:2], math.log(capacity), math.log(new), alpha, 0])


def _half_way(times: Array, values: Array) -> float:
    return float(times[np.argmax(values >= values.max() / 2)])
