"""The trapezoidal rule on Talbot's contour, with the parameters of Trefethen, Weideman and Schmelzer (BIT 46, 2006)."""

import numpy as np

from .functions import Array


def talbot_rule(count: int) -> tuple[Array, Array]:
    """Return points z and weights w for which sum(w exp(z) F(z)) is the inverse Laplace transform of F at t = 1.

    The `count` must be even. The second half of the points lies above the real axis, and the first half mirrors it.
    """
    theta = np.pi * (2 * np.arange(count) + 1 - count) / count
    angle = 0.6407 * theta
    points = count * (0.5017 * theta / np.tan(angle) - 0.6122 + 0.2645j * theta)
    return points, (0.5017 * (1 / np.tan(angle) - angle / np.sin(angle) ** 2) + 0.2645j) / 1j
