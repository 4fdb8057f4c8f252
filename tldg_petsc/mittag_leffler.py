"""The Mittag-Leffler function E_{a,b}(z) = sum_k z^k / Gamma(a k + b) on the real line."""

import math
from typing import Any

import numpy as np

from .errors import InputError
from .model.functions import Array

_TINY_ORDER = 0.01  # The series has 25/a terms or more, so below this order it serves only where nothing else does.
_SPACING = 0.08  # of the trapezoidal rule, which then errs by exp(-2 pi / 0.08) times a modest factor


def ml(a: float, *arguments: Any) -> Any:
    """`ml(a, z)` is E_a(z) and `ml(a, b, z)` is E_{a,b}(z), for 0 < a <= 2, 0 < b <= 10 and real z."""
    if len(arguments) not in (1, 2):
        raise TypeError("call ml(a, z) or ml(a, b, z)")
    a = float(a)
    b = float(arguments[0]) if len(arguments) == 2 else 1.0
    if not (0 < a <= 2 and 0 < b <= 10):
        raise InputError(f"ml(a, b, z) needs 0 < a <= 2 and 0 < b <= 10, not a = {a:g}, b = {b:g}")
    z = np.asarray(arguments[-1], dtype=float)
    values = np.full(z.shape, np.nan)
    with np.errstate(all="ignore"):
        if a == b == 1:
            return np.exp(z)
        # The series is safe while its terms hardly cancel, and short while z^(1/a) is moderate.
        low = -(max(1.0, b) ** a)
        high = 60**a
        start = low
        if a < _TINY_ORDER:
            low = 0.0
            start = 0.25**a  # Below this, the pole at z^(1/a) lies well inside the contour.
        for part, method in (
            (z <= -50, _asymptotic if a <= 1 else _oscillating),
            ((z > -50) & (z < low), _contour if a <= 1 else _oscillating),
            ((z >= low) & (z < start), _contour),
            ((z >= start) & (z <= high), _series),
            (z > high, _growing),
        ):
            if part.any():
                values[part] = method(a, b, z[part])
    return values[()]


def _reciprocal_gamma(x: float) -> float:
    return 0.0 if x > 171 or (x <= 0 and x == round(x)) else 1 / math.gamma(x)


def _series(a: float, b: float, z: Array) -> Array:
    terms = math.ceil(min(160, 25 + 3 * np.abs(z).max() ** (1 / a)) / a)
    return np.polyval([_reciprocal_gamma(a * k + b) for k in range(terms, -1, -1)], z)


def _asymptotic(a: float, b: float, z: Array) -> Array:
    return -np.polyval([_reciprocal_gamma(b - a * k) for k in range(40, 0, -1)], 1 / z) / z


def _growing(a: float, b: float, z: Array) -> Array:
    """The residue at s = z^(1/a), which lies far outside the contour, plus the integral along it."""
    return np.exp(z ** (1 / a) + (1 - b) / a * np.log(z)) / a + _contour(a, b, z)


def _parabola(b: float, offset: float) -> tuple[Array, Array]:
    """Return the nodes and weights of the trapezoidal rule on the upper half of s = max(1.5, b) (1 + i u)^2.

    The nodes lie at u = (k + offset) times the spacing. The weights include exp(s), and give twice the half's integral.
    """
    vertex = max(1.5, b)
    path = 1 + 1j * _SPACING * (np.arange(70) + offset)
    nodes = vertex * path**2
    weights = 2 * _SPACING * vertex / np.pi * path * np.exp(nodes)
    if not offset:  # Both halves share the node on the real axis.
        weights[0] /= 2
    return nodes, weights


def _oscillating(a: float, b: float, z: Array) -> Array:
    """For a > 1 and z < 0, the transform has poles at |z|^(1/a) exp(+-i pi / a), which may lie near the contour.

    The trapezoidal rule misses a known share of each residue: all of it for a pole far outside, and none far inside.
    That share is infinite at a node, so of two staggered rules, the one whose nodes lie further from the pole serves.
    """
    pole = (-z) ** (1 / a) * (1j if a == 2 else np.exp(1j * np.pi / a))
    place = -1j * (np.sqrt(pole / max(1.5, b)) - 1) / _SPACING  # the pole's u, in units of the spacing
    offsets = np.where(np.abs(place.real % 1 - 0.5) < 0.25, 0.0, 0.5)
    missed = 1 / (1 - np.exp(-2j * np.pi * (place - offsets)))
    values = 2 * (missed * pole ** (1 - b) * np.exp(pole)).real / a
    for offset in (0.0, 0.5):
        own = z[offsets == offset]
        values[offsets == offset] += sum((w * s ** (a - b) / (s**a - own)).real for s, w in zip(*_parabola(b, offset)))
    return np.asarray(values)


def _contour(a: float, b: float, z: Array) -> Array:
    """Invert the Laplace transform s^(a-b) / (s^a - z) by the trapezoidal rule on a parabola."""
    nodes, weights = _parabola(b, 0.5)
    if b == 1 and z[0] < 0:
        # Taking out exp(z) keeps the relative accuracy as a approaches 1 and the algebraic tail vanishes.
        excess = -weights * np.expm1((a - 1) * np.log(nodes))
        return np.exp(z) + z * sum((w / ((s**a - z) * (s - z))).real for s, w in zip(nodes, excess))
    return np.asarray(sum((w * s ** (a - b) / (s**a - z)).real for s, w in zip(nodes, weights)))
