"""The convolution of a piecewise polynomial with exponentials, which carries a datum's past to the contour's nodes.

If H(s) is the transform of the response to an impulse, then the response to g(t) is

    (1 / (2 pi i))  times the integral of  H(s) z(s, t) ds,      with z = the integral of exp(s (t - tau)) g(tau) dtau.

This is the formula behind Lubich and Schaedle's fast convolution, but z is exact. Far out on the contour, z tends to
-g(t) / s, which decays too slowly. So Z = z + g(t) / s takes its place. That adds nothing to the integral, since
H(s) / s is analytic to the right of the contour. For a constant g, Z is g exp(s t) / s, as in any Laplace inversion.
"""

import numpy as np

from ...model.functions import Array
from .pieces import PiecewisePolynomial

_CACHE = 2**15  # This many complex numbers are worked on at a time, so that they stay in a core's cache.
# Below this modulus, the recurrence of the moments is stable only downwards. It then starts this many terms higher.
_SMALL = 2.0
_EXTRA_TERMS = 22


class Convolution:
    """Z(s, t) for one datum and a fixed array of s. It is quickest if it is asked for increasing times."""

    def __init__(self, g: PiecewisePolynomial, s: Array) -> None:
        self._g = g
        self._s = s
        self._rows_at_a_time = 1 + _CACHE // len(s)
        self._rewind()

    def _rewind(self) -> None:
        self._piece = 0
        self._z = np.full_like(self._s, self._g.impulse)  # This is z at the start of that piece.

    def __call__(self, times: Array) -> Array:
        """Return Z with a row for each of some increasing times after 0, and a column for each s."""
        g = self._g
        s = self._s
        pieces, x = g.locate(times)
        lengths = x * (g.edges[pieces + 1] - g.edges[pieces])
        coefficients = g.up_to(pieces, x)
        slopes = coefficients[:, 1:] * np.arange(1, coefficients.shape[1])
        result = self._at_starts(pieces)
        # Within the last piece, integration by parts gives Z without the cancellation between z and g / s.
        for first in range(0, len(times), self._rows_at_a_time):
            rows = slice(first, first + self._rows_at_a_time)
            w = np.outer(lengths[rows], s)
            decay = np.exp(w)
            result[rows] = decay * (result[rows] + np.outer(coefficients[rows, 0], 1 / s))
            for slope, moment in zip(slopes[rows].T, _moments(w, decay, slopes.shape[1])):
                result[rows] += slope[:, None] * moment / s
        return result

    def _at_starts(self, pieces: Array) -> Array:
        """Return z at the start of each of these pieces, by the recurrence over the pieces."""
        if pieces[0] < self._piece:
            self._rewind()
        result = np.empty((len(pieces), len(self._s)), self._s.dtype)
        result[pieces == self._piece] = self._z
        while self._piece < pieces[-1]:
            first = self._piece
            self._piece = min(first + self._rows_at_a_time, pieces[-1])
            at_ends = self._across(first, self._piece)
            self._z = at_ends[-1]
            rows = slice(*np.searchsorted(pieces, [first, self._piece], "right"))
            result[rows] = at_ends[pieces[rows] - first - 1]
        return result

    def _across(self, first: int, stop: int) -> Array:
        """Return z at the end of each piece from `first` to before `stop`."""
        lengths = np.diff(self._g.edges[first : stop + 1])
        weights = self._g.coefficients[first:stop] * lengths[:, None]
        # The moments depend only on a piece's length. An evenly spaced table has few distinct lengths.
        distinct, kinds = np.unique(lengths, return_inverse=True)
        w = np.outer(distinct, self._s)
        decays = np.exp(w)
        moments = _moments(w, decays, weights.shape[1])
        at_ends = np.sum([weight[:, None] * moment[kinds] for weight, moment in zip(weights.T, moments)], axis=0)
        z = self._z
        for kind, at_end in zip(kinds, at_ends):
            at_end += decays[kind] * z
            z = at_end
        return np.asarray(at_ends)


def _moments(w: Array, exponentials: Array, count: int) -> list[Array]:
    """Return the integrals m_p of exp(w (1 - x)) x^p over [0, 1] for p < `count`, given exp(w).

    They are p! times the phi functions of exponential integrators, and satisfy w m_p = p m_(p-1) - 1. The quadrature
    in `bdf.responses.moments` would take twenty more exponentials of each of these many complex w.
    """
    if not count:
        return []
    is_small = np.abs(w) < _SMALL
    reciprocal = 1 / np.where(is_small, 1.0, w)
    moments = [(exponentials - 1) * reciprocal]
    for p in range(1, count):
        moments.append((p * moments[-1] - 1) * reciprocal)
    small = w[is_small]
    moment = np.zeros_like(small)
    for p in range(count + _EXTRA_TERMS, 0, -1):
        moment = (1 + small * moment) * (1 / p)
        if p <= count:
            moments[p - 1][is_small] = moment
    return moments
