"""The rates that stand for a continuous spectrum: evenly spaced in their logarithm, with a few for all slower ones.

((s + lambda)^alpha - lambda^alpha) / alpha is the integral of w s / (s + lambda + rho) over rho > 0, with
w = sinc(alpha) rho^alpha / (lambda + rho). The trapezoidal rule in log(rho) converges geometrically on it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.functions import Array

_NEARLY_ONE = 1 - 2.0**-52


def spacing_for(accuracy: float) -> float:
    return math.pi**2 / math.log(30 / accuracy)


def node_above(rate: float, accuracy: float) -> int:
    return math.floor(math.log(rate) / spacing_for(accuracy)) + 1


@dataclass(frozen=True)
class ExponentialSum:
    """The nodes exp(j spacing) for `low` <= j < `high`, and before them Chebyshev points that reach down to zero.

    Over times up to 1 / (the highest of those points), a state is so smooth in rho that they interpolate it.
    """

    accuracy: float
    low: int
    high: int

    @classmethod
    def between(cls, slowest: float, fastest: float, accuracy: float) -> "ExponentialSum":
        return cls(accuracy, node_above(slowest, accuracy), node_above(fastest, accuracy))

    @cached_property
    def spacing(self) -> float:
        return spacing_for(self.accuracy)

    @cached_property
    def slow_count(self) -> int:
        """Enough to interpolate exp(-x) on [0, 1] together with its slope, which is what a pulse's tail depends on."""
        return next(n for n in range(3, 30) if 8 * n**2 / (4**n * math.factorial(n)) < self.accuracy)

    @cached_property
    def rates(self) -> Array:
        slow = self._nodes(self.low - 1, self.low) * (1 - np.cos(np.linspace(0, np.pi, self.slow_count))) / 2
        return np.concatenate([slow, self._nodes(self.low, self.high)])

    def _nodes(self, first: int, stop: int) -> Array:
        return np.exp(self.spacing * np.arange(first, stop))

    def interpolation(self, rates: Array) -> Array:
        """The matrix that gives the states of slow `rates` from those of the Chebyshev points."""
        points = self.rates[: self.slow_count]
        own = np.eye(len(points), dtype=bool)
        factors = (rates[:, None, None] - points) / np.where(own, 1.0, points[:, None] - points)
        return np.asarray(np.where(own, 1.0, factors).prod(axis=-1))

    def power_law(self, alpha: Array, cutoff: float) -> Array:
        """For each alpha a column: the capacity of all that is faster than the ladder, and then each rate's weight.

        alpha is in [0, 1]; or, if there is a shift, in [-1, 1].
        """
        spacing = self.spacing
        margin = math.ceil(-math.log(self.accuracy) / self.spacing)
        # Far enough out on both sides, the terms are geometric series.
        first = self.low - margin
        stop = self.high + 1
        if cutoff:
            bend = round(math.log(cutoff) / spacing)
            first = min(first, bend - margin)
            stop = max(stop, bend + margin)
        nodes = self._nodes(first, stop)[:, None]
        size = np.abs(alpha).clip(1e-100, _NEARLY_ONE)  # so that the limits at -1, 0 and 1 need no formulas
        alpha = np.copysign(size, alpha)
        sinc = np.sin(np.pi * np.minimum(size, 1 - size)) / (np.pi * size)
        weights = nodes**alpha * (nodes / (cutoff + nodes)) * (spacing * sinc)

        low = self.low - first
        high = self.high - first
        slow = self.interpolation(nodes[:low, 0]).T @ weights[:low]
        slow[0] += weights[0] / np.expm1(spacing * (alpha + 1 if cutoff else alpha))
        capacities = weights[high:] / (cutoff + nodes[high:])
        delays = capacities / (cutoff + nodes[high:])
        fast = capacities.sum(axis=0) + capacities[-1] / np.expm1(spacing * (1 - alpha))
        delay = delays.sum(axis=0) + delays[-1] / np.expm1(spacing * (2 - alpha))
        # The top rate takes just so much of that capacity that the mean delay is kept too.
        table = np.vstack([fast, slow, weights[low:high]])
        top = cutoff + self.rates[-1]
        table[0] -= delay * top
        table[-1] += delay * top**2
        return table
