"""The sum of exponentials that approximates a power-law kernel, such as that of the Caputo derivative.

A power law with the cutoff c has the symbol ((s + c)^alpha - c^alpha) / alpha. That is the integral over rho > 0 of

    w(rho) s / (s + c + rho),      with w(rho) = sin(pi alpha) / (pi alpha) * rho^alpha / (c + rho).

Each rho stands for the exponential exp(-(c + rho) t). The trapezoidal rule in log(rho) converges geometrically on this
integral (Beylkin and Monzon, Appl. Comput. Harmon. Anal. 28, 2010), and its nodes are the rates of the sum.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.functions import Array

# An order is kept this far below 1, where sinc(alpha) vanishes and the sum over the fast rates diverges.
_NEARLY_ONE = 1 - 2.0**-52


def spacing_for(accuracy: float) -> float:
    """Return the spacing d in log(rho) at which the trapezoidal rule's error, about 30 exp(-pi^2 / d), is this."""
    return math.pi**2 / math.log(30 / accuracy)


def node_above(rate: float, accuracy: float) -> int:
    """Return the index j of the first node exp(j d) above this rate."""
    return math.floor(math.log(rate) / spacing_for(accuracy)) + 1


@dataclass(frozen=True)
class ExponentialSum:
    """The rates of the sum: the nodes exp(j spacing) for `low` <= j < `high`, preceded by a few Chebyshev points.

    The Chebyshev points span the rates from zero to the node below `low`, and replace all the infinitely many nodes
    there. Until the time 1 / (that node), an auxiliary variable is so smooth in rho that they interpolate it.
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
        """Return the number of Chebyshev points.

        They interpolate exp(-x) on [0, 1] together with its slope, on which the tail after a pulse depends.
        """
        return next(n for n in range(3, 30) if 8 * n**2 / (4**n * math.factorial(n)) < self.accuracy)

    @cached_property
    def rates(self) -> Array:
        slow = self.nodes(self.low - 1, self.low) * (1 - np.cos(np.linspace(0, np.pi, self.slow_count))) / 2
        return np.concatenate([slow, self.nodes(self.low, self.high)])

    def nodes(self, first: int, stop: int) -> Array:
        """Return the nodes with the indices from `first` up to, but without, `stop`."""
        return np.exp(self.spacing * np.arange(first, stop))

    def interpolation(self, rates: Array) -> Array:
        """Return the Lagrange matrix that gives the variables of slow `rates` from those of the Chebyshev points."""
        points = self.rates[: self.slow_count]
        own = np.eye(len(points), dtype=bool)
        factors = (rates[:, None, None] - points) / np.where(own, 1.0, points[:, None] - points)
        return np.asarray(np.where(own, 1.0, factors).prod(axis=-1))

    def power_law(self, alpha: Array, cutoff: Array | float) -> Array:
        """Return the quadrature weights, with a column for each alpha. There is one cutoff, or one for each alpha.

        Row 0 is the weight of u' itself, which stands for all the nodes from `high` on. The other rows are the weights
        of the `rates`. Each alpha is in [0, 1], or in [-1, 1] if the cutoff is positive.
        """
        spacing = self.spacing
        margin = math.ceil(-math.log(self.accuracy) / self.spacing)
        # Far enough out on both sides, the terms are geometric series.
        first = self.low - margin
        stop = self.high + 1
        if np.any(cutoff):
            bends = np.rint(np.log(np.extract(cutoff, cutoff)) / spacing)
            first = min(first, int(bends.min()) - margin)
            stop = max(stop, int(bends.max()) + margin)
        nodes = self.nodes(first, stop)[:, None]
        size = np.abs(alpha).clip(1e-100, _NEARLY_ONE)  # Thus the limits at -1, 0 and 1 need no formulas.
        alpha = np.copysign(size, alpha)
        sinc = np.sin(np.pi * np.minimum(size, 1 - size)) / (np.pi * size)
        weights = nodes**alpha * (nodes / (cutoff + nodes)) * (spacing * sinc)

        table = self.folded(first, weights, cutoff)
        table[1] += weights[0] / np.expm1(spacing * (alpha + (cutoff > 0)))
        last_capacity = weights[-1] / (cutoff + nodes[-1])
        table[0] += last_capacity / np.expm1(spacing * (1 - alpha))
        self._add_delay(table, last_capacity / (cutoff + nodes[-1]) / np.expm1(spacing * (2 - alpha)), cutoff)
        return table

    def folded(self, first: int, weights: Array, cutoff: Array | float = 0.0) -> Array:
        """Return a table as `power_law` does, given rows of weights for a longer range of nodes, from `first` on."""
        nodes = self.nodes(first, first + len(weights))[:, None]
        low = self.low - first
        high = self.high - first
        capacities = weights[high:] / (cutoff + nodes[high:])
        slow = self.interpolation(nodes[:low, 0]).T @ weights[:low]
        table = np.vstack([capacities.sum(axis=0), slow, weights[low:high]])
        self._add_delay(table, np.sum(capacities / (cutoff + nodes[high:]), axis=0), cutoff)
        return table

    def _add_delay(self, table: Array, delay: Array, cutoff: Array | float) -> None:
        """Add the term -`delay` s^2 to the symbol, by moving some of the weight of row 0 to the highest rate."""
        top = cutoff + self.rates[-1]
        table[0] -= delay * top
        table[-1] += delay * top**2
