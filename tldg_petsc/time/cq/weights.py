"""The weights of Lubich's convolution quadrature for a fractional derivative, such as Caputo's.

The weights d_j are the Taylor coefficients of (delta(z) + mu)^alpha - mu^alpha. Here delta is the generating polynomial
of BDF, and mu is the power law's cutoff times dt. With mu = 0 and order 1, they are the Grunwald-Letnikov weights. The
caller multiplies them by dt^-alpha.

They are held as their partial sums a_j = d_0 + ... + d_j. The d_j nearly cancel, so an error that is small beside each
d_j would still act as a spurious reaction. An error that is small beside each a_j does not.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from ...model.functions import Array

# Beyond this lag, only the branch point nearest to z = 1 matters. The others contribute less than 0.71^j.
FAR = 256


@dataclass(frozen=True)
class ConvolutionWeights:
    """The partial sums a_j. The first are listed in `head`, and any others are a sum of decaying exponentials."""

    head: Array
    rates: Array = field(default_factory=lambda: np.zeros(0))
    amplitudes: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def vectors(self) -> int:
        """Return the number of vectors that a compressed history holds for these weights."""
        return len(self.head) + len(self.rates)

    def sums(self, lags: Array) -> Array:
        """Return a_j for each lag j, which is zero for a negative one."""
        beyond = lags - len(self.head)
        values = np.where(lags < 0, 0.0, self.head.take(lags, mode="clip"))
        if (far := beyond >= 0).any():
            values[far] = np.exp(-np.outer(beyond[far], self.rates)) @ self.amplitudes
        return values

    def weights(self, count: int, decay: float) -> Array:
        """Return the first `count` of the tempered weights d_j exp(-decay j)."""
        lags = np.arange(count)
        sums = self.sums(np.arange(-1, count))
        return (sums[1:] - sums[:-1]) * np.exp(-decay * lags)

    def scaled(self, factor: float) -> "ConvolutionWeights":
        """Return these weights times a factor."""
        return replace(self, head=factor * self.head, amplitudes=factor * self.amplitudes)

    def plus(self, sums: Array) -> "ConvolutionWeights":
        """Return these weights plus others whose partial `sums` vanish beyond the few that are given."""
        return replace(self, head=self.head + np.pad(sums, (0, len(self.head) - len(sums))))


@cache
def bdf(order: int) -> Array:
    """Return the coefficients of delta(z), which is the sum of (1 - z)^j / j for j from 1 to the order."""
    return np.array([(-1) ** i * sum(math.comb(j, i) / j for j in range(1, order + 1)) for i in range(order + 1)])


def exact_weights(alpha: float, order: int, mu: float, count: int) -> ConvolutionWeights:
    """Return at least `count` of the partial sums, accurate to rounding."""
    delta = bdf(order)
    if alpha == 1:
        return ConvolutionWeights(delta.cumsum()[:-1])
    base = [delta[0] + mu, *delta[1:].tolist()]
    weights = [float(base[0]) ** alpha]
    last = max(count, FAR)
    for n in range(1, last + 1):  # This is J. C. P. Miller's recurrence for the power of a series.
        terms = 0.0
        for i in range(1, min(n, order) + 1):
            terms += ((alpha + 1) * i - n) * base[i] * weights[n - i]
        weights.append(terms / (n * base[0]))
    # Summed from the far end, the terms have one sign and nothing cancels.
    cut = BranchCut(alpha, order, mu, last)
    anchor = math.exp(-cut.decay * last) * cut.sums(np.array([last]))
    return ConvolutionWeights(anchor - np.cumsum(weights[:0:-1])[::-1])


class BranchCut:
    """The partial sums for j >= FAR, as Cauchy's integral along the branch cut of the generating function.

    The cut runs along the real axis from the root z = exp(decay) of delta(z) + mu. The trapezoidal rule in log(rate),
    whose spacing of 0.2 is accurate to rounding for every j up to the `horizon`, gives

        a_j = exp(-decay j) times the sum of density * exp(-rates j).
    """

    def __init__(self, alpha: float, order: int, mu: float, horizon: int) -> None:
        powers = np.arange(1, order + 1)
        y = -mu  # This is 1 - z at the root, which Newton's method refines below.
        if mu > -np.sum(np.power(-0.4, powers) / powers):  # The root is so far out that a_FAR < 1e-37.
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
        # The last rate stands for all slower ones.
        self.density[-1] /= -math.expm1(-spacing * (alpha + (self.decay > 0)))

    def sums(self, lags: Array) -> Array:
        """Return a_j exp(decay j) for each lag j."""
        return np.exp(-np.outer(lags, self.rates)) @ self.density
