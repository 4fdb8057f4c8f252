"""The breakthrough curve of a uniform, semi-infinite reach, from its Laplace transform.

At the distance x, the transform is that of the inlet times exp(-2 S x / (v + sqrt(v^2 + 4 kappa S))), with the symbol

    S = s + R lambda ((1 + s/lambda)^alpha - 1) / alpha.

If the tracer decays at the rate k in all zones, s + k takes the place of s in S.

The transform is inverted by a Fourier series along the Bromwich line, as by Dubner and Abate. That works at any
Peclet number, which Talbot's contour does not.
"""

import math
from typing import NamedTuple

import numpy as np

from ..model.functions import Array
from ..model.kernels import exchange_of_unit_capacity, log1p
from ..model.tabulated import Tabulated

# The series has this period, as a multiple of the record's length. Undoing the damping then magnifies errors by 900.
_PERIODS = 2.5
# The next period is damped by exp(-17), or 4e-8, which bounds the error from aliasing.
_ALIASING = 17.0
# A term below exp(-18) times the first is negligible beside that error.
_NEGLIGIBLE = 18.0
# The series has at least this many terms.
_FEWEST = 256
# A measured inlet is averaged into at least this many bins before it is transformed.
_BINS = 2**17
# Each time is interpolated from these points of the grid around it, which is four times as fine as the series needs.
_STENCIL = np.arange(-3, 5)


class Parameters(NamedTuple):
    """The parameters of a reach. `capacity` is R, and `gain` multiplies the whole curve."""

    velocity_x: float
    kappa: float
    capacity: float
    lambda_: float
    alpha: float
    gain: float
    decay: float = 0.0


class Release(NamedTuple):
    """What enters the reach: a measured inlet, or else a pulse of unit height, or else a slug of unit area."""

    inlet: Tabulated | None = None
    duration: float | None = None


class Transform:
    """The curve at the given times, as a function of the parameters."""

    def __init__(self, times: Array, distance: float, release: Release, finest: float) -> None:
        """Features that are shorter than the time `finest` are smoothed."""
        self.times = times
        self.distance = distance
        self.period = _PERIODS * times[-1]
        self.damping = _ALIASING / self.period
        most = 2 ** int(np.clip(np.ceil(np.log2(self.period / finest)), 11, 20))
        self.s = self.damping + 2j * np.pi / self.period * np.arange(most)
        self.counts = 2 ** np.arange(int(math.log2(_FEWEST)), int(math.log2(most)) + 1)
        self.inlet = self._inlet(release)
        # This exponential filter keeps a truncated series from ringing.
        self.inlet *= np.exp(-36 * (np.arange(most) / most) ** 12)
        self._interpolations: dict[int, tuple[Array, Array]] = {}

    def _inlet(self, release: Release) -> Array:
        """Return the Laplace transform of the release."""
        s = self.s
        if release.inlet is None:
            return np.ones(len(s), complex) if release.duration is None else -np.expm1(-s * release.duration) / s
        bins = max(_BINS, 4 * len(s))
        edges = np.linspace(0, self.period, bins + 1)
        masses = np.diff(release.inlet.integral(edges)) * np.exp(-self.damping * edges[:-1])
        return np.asarray(np.fft.rfft(masses)[: len(s)] * np.exp(-s * edges[1] / 2))

    def __call__(self, p: Parameters) -> Array:
        """Return the curve at the times."""
        s = self.s[: self._count(p)]
        return self._inverted(p.gain * self.inlet[: len(s)] * np.exp(self._exponent(p, s)))

    def derivatives(self, p: Parameters, wanted: list[int]) -> Array:
        """Return a column for each `wanted` place in p: the derivative in alpha, or in any other's logarithm."""
        s = self.s[: self._count(p)] + p.decay
        x = self.distance
        exchange = _exchange(p, s)
        symbol = s + exchange
        root = np.sqrt(p.velocity_x**2 + 4 * p.kappa * symbol)
        exponent = -2 * x * symbol / (p.velocity_x + root)
        by_symbol = -x / root
        by_velocity = -exponent * p.velocity_x / root
        factors = [by_velocity, -by_velocity - by_symbol * symbol, by_symbol * exchange, 0.0, 0.0, 1.0]
        factors.append(by_symbol * p.decay)
        if p.capacity:
            logarithm = log1p(s / p.lambda_)
            power = p.capacity * p.lambda_ + p.alpha * exchange
            factors[3] = by_symbol * (exchange - power * s / (s + p.lambda_))
            # Near alpha = 0 the exact form cancels.
            by_alpha = (power * logarithm - exchange) / p.alpha if abs(p.alpha) > 1e-5 else exchange * logarithm / 2
            factors[4] = by_symbol * by_alpha
            factors[6] = by_symbol * p.decay * (1 + power / (s + p.lambda_))
        curve = p.gain * self.inlet[: len(s)] * np.exp(exponent)
        return self._inverted(np.array([curve * factors[i] for i in wanted])).T

    def _exponent(self, p: Parameters, s: Array) -> Array:
        s = s + p.decay
        symbol = s + _exchange(p, s)
        return np.asarray(
            -2 * self.distance * symbol / (p.velocity_x + np.sqrt(p.velocity_x**2 + 4 * p.kappa * symbol))
        )

    def _count(self, p: Parameters) -> int:
        """Return the number of terms beyond which the series is negligible."""
        first, *later = self._exponent(p, self.s[np.append(0, self.counts - 1)]).real.tolist()
        enough = (count for count, last in zip(self.counts.tolist(), later) if last < first - _NEGLIGIBLE)
        return next(enough, len(self.s))

    def _inverted(self, terms: Array) -> Array:
        """Return the sum of the series at the times. An FFT sums it on an even grid, which is then interpolated."""
        points = 4 * terms.shape[-1]
        if points not in self._interpolations:
            self._interpolations[points] = self._interpolation(points)
        places, weights = self._interpolations[points]
        return np.asarray(np.einsum("...tj,tj->...t", np.fft.irfft(terms, points)[..., places], weights))

    def _interpolation(self, points: int) -> tuple[Array, Array]:
        """Return the points of that grid and the weights that give each time, with the damping undone."""
        below, fraction = np.divmod(self.times * points / self.period, 1)
        lagrange = np.vander(fraction, len(_STENCIL)) @ np.linalg.inv(np.vander(_STENCIL))
        weights = lagrange * (np.exp(self.damping * self.times) * points / self.period)[:, None]
        return (below.astype(int)[:, None] + _STENCIL) % points, weights


def _exchange(p: Parameters, s: Array) -> Array:
    """Return the immobile zones' term in S."""
    if not p.capacity:
        return np.zeros(1)
    return np.asarray(p.capacity * exchange_of_unit_capacity(p.alpha, p.lambda_).symbol(s))
