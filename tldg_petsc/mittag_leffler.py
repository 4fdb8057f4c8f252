"""The Mittag-Leffler function E_{a,b}(z) = sum_k z^k / Gamma(a k + b) on the real line."""

import math
from typing import Any

import numpy as np

from .errors import InputError
from .problem import Array


def ml(a: float, *arguments: Any) -> Any:
    """`ml(a, z)` is E_a(z) and `ml(a, b, z)` is E_{a,b}(z), for 0.01 <= a <= 1, 0 < b <= 10 and real z."""
    if len(arguments) not in (1, 2):
        raise TypeError("call ml(a, z) or ml(a, b, z)")
    a, b = float(a), float(arguments[0]) if len(arguments) == 2 else 1.0
    if not (0.01 <= a <= 1 and 0 < b <= 10):
        raise InputError(f"ml(a, b, z) needs 0.01 <= a <= 1 and 0 < b <= 10, not a = {a:g}, b = {b:g}")
    z = np.asarray(arguments[-1], dtype=float)
    values = np.full(z.shape, np.nan)
    with np.errstate(all="ignore"):
        if a == b == 1:
            return np.exp(z)
        # The series is safe while its terms hardly cancel, and short while z^(1/a) is moderate.
        low, high = -(max(1.0, b) ** a), 60**a
        for part, method in (
            (z <= -50, _asymptotic),
            ((z > -50) & (z < low), _contour),
            ((z >= low) & (z <= high), _series),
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


def _contour(a: float, b: float, z: Array) -> Array:
    """Invert the Laplace transform s^(a-b) / (s^a - z) by the trapezoidal rule on a parabola."""
    vertex, spacing = max(1.5, b), 0.08
    path = 1 + 1j * spacing * (np.arange(70) + 0.5)
    nodes = vertex * path**2
    weights = 2 * spacing * vertex / np.pi * path * np.exp(nodes)
    if b == 1 and z[0] < 0:
        # Taking out exp(z) keeps the relative accuracy as a approaches 1 and the algebraic tail vanishes.
        excess = -weights * np.expm1((a - 1) * np.log(nodes))
        return np.exp(z) + z * sum((w / ((s**a - z) * (s - z))).real for s, w in zip(nodes, excess))
    return np.asarray(sum((w * s ** (a - b) / (s**a - z)).real for s, w in zip(nodes, weights)))
