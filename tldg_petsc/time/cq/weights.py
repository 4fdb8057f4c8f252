"""Convolution weights: the Taylor coefficients d_j of (delta(z) + mu)^alpha - mu^alpha, with mu = shift * dt.

They are held as their partial sums a_j = d_0 + .. + d_j. The d_j nearly cancel, so an error that is small beside
each d_j would still act as a spurious reaction; an error that is small beside each a_j does not.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from ...model.functions import Array

# Past this lag only the branch point nearest to z = 1 matters: the others contribute less than 0.71^j.
FAR = 256


@dataclass(frozen=True)
class ConvolutionWeights:
    """Partial sums: `head`, and after it a sum of decaying exponentials."""

    head: Array
    rates: Array = field(default_factory=lambda: np.zeros(0))
    amplitudes: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def vectors(self) -> int:
        """How many a compressed history holds for this kernel."""
        return len(self.head) + len(self.rates)

    def sums(self, lags: Array) -> Array:
        """a_j for each lag, zero for negative ones."""
        beyond = lags - len(self.head)
        values = np.where(lags < 0, 0.0, self.head.take(lags, mode="clip"))
        if (far := beyond >= 0).any():
            values[far] = np.exp(-np.outer(beyond[far], self.rates)) @ self.amplitudes
        return values

    def weights(self, count: int, decay: float) -> Array:
        """The first `count` of d_j exp(-decay j)."""
        lags = np.arange(count)
        sums = self.sums(np.arange(-1, count))
        return (sums[1:] - sums[:-1]) * np.exp(-decay * lags)

    def scaled(self, factor: float) -> "ConvolutionWeights":
        return replace(self, head=factor * self.head, amplitudes=factor * self.amplitudes)

    def plus(self, sums: Array) -> "ConvolutionWeights":
        return replace(self, head=self.head + np.pad(sums, (0, len(self.head) - len(sums))))


@cache
def bdf(order: int) -> Array:
    """The coefficients of delta(z) = sum of (1 - z)^j / j for j = 1 .. order."""
    return np.array([(-1) ** i * sum(math.comb(j, i) / j for j in range(1, order + 1)) for i in range(order + 1)])


def exact_weights(alpha: float, order: int, mu: float, count: int) -> ConvolutionWeights:
    """At least `count` partial sums, to rounding error."""
    delta = bdf(order)
    if alpha == 1:
        return ConvolutionWeights(delta.cumsum()[:-1])
    base = [delta[0] + mu, *delta[1:].tolist()]
    weights = [float(base[0]) ** alpha]
    last = max(count, FAR)
    for n in range(1, last + 1):  # the recurrence for a power of a series
        terms = 0.0
        for i in range(1, min(n, order) + 1):
            terms += ((alpha + 1) * i - n) * base[i] * weights[n - i]
        weights.append(terms / (n * base[0]))
    # Summed from the far end, the terms have one sign and nothing cancels.
    cut = BranchCut(alpha, order, mu, last)
    anchor = math.exp(-cut.decay * last) * cut.sums(np.array([last]))
    return ConvolutionWeights(anchor - np.cumsum(weights[:0:-1])[::-1])


class BranchCut:
    """For j >= FAR, a_j = exp(-decay j) sum(density exp(-rates j)): Cauchy's integral, drawn round the cut.

    The cut runs along the real axis from the root z = exp(decay) of delta(z) + mu. The trapezoidal rule in
    log(rate) gives the integral to rounding error, for every j up to `horizon`.
    """

    def __init__(self, alpha: float, order: int, mu: float, horizon: int) -> None:
        powers = np.arange(1, order + 1)
        y = -mu  # 1 - z
        if mu > -np.sum(np.power(-0.4, powers) / powers):  # the root is so far out that a_FAR < 1e-37
            self.decay = 0.0
            self.rates = np.zeros(0)
            self.density = np.zeros(0)
            return
        for _ in range(8):
            y -= (np.sum(y**powers / powers) + mu) / np.sum(y ** (powers - 1))
        self.decay = math.log1p(-y) if mu > 1e-280 else 0.0
        spacing = 0.2
        lowest = 1e-17 * min(1 / horizon, self.decay or 1)
        self.rates = np.exp(np.arange(math.log(0.3), math.log(lowest), -spacing))
        gap = math.exp(self.decay) * np.expm1(self.rates)
        slope = sum((y - gap) ** i * y ** (j - 1 - i) / j for j in powers for i in range(j))
        jump = math.sin(math.pi * min(alpha, 1 - alpha)) / math.pi * (gap * slope) ** alpha
        self.density = spacing * self.rates / np.expm1(self.decay + self.rates) * jump
        self.density[-1] /= -math.expm1(-spacing * (alpha + (self.decay > 0)))  # all slower rates, in one

    def sums(self, lags: Array) -> Array:
        """a_j exp(decay j)."""
        return np.exp(-np.outer(lags, self.rates)) @ self.density
