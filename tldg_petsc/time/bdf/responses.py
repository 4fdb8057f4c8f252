"""The exact response of the auxiliary variables to a block of equal steps.

A variable z with the rate r satisfies z' = -(r + lambda) z + u' + lambda u, where lambda is the tempering. On each
step, u is BDF's polynomial, so variation of constants gives z exactly, as in an exponential integrator.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ...model.functions import Array
from .differences import bdf_weights, powers

# The recurrence for the m-th moment amplifies rounding by m! / x^m. Below this x, Gauss quadrature is used in its
# place, for which 20 points are exact to rounding.
_BY_QUADRATURE = 8.0


@cache
def _gauss() -> tuple[Array, Array]:
    points, weights = legendre.leggauss(20)
    return (points + 1) / 2, weights / 2


def moments(x: Array, count: int) -> Array:
    """Return the integrals of exp(-x (1 - theta)) theta^m over [0, 1], with a row for each m < `count`."""
    theta, weights = _gauss()
    fast = np.maximum(x, _BY_QUADRATURE)
    rows = [-np.expm1(-fast) / fast]
    for m in range(1, count):
        rows.append((1 - m * rows[-1]) / fast)
    summed = (weights * theta ** np.arange(count)[:, None]) @ np.exp(np.outer(theta - 1, np.minimum(x, _BY_QUADRATURE)))
    return np.where(x < _BY_QUADRATURE, summed, rows)


def one_step(rates: Array, tempering: float, h: float, order: int) -> tuple[Array, Array]:
    """Return what one step adds to each variable, per unit of each increment (oldest first) and of the new value of u.

    There is a column for each variable. Column 0 is for u' + lambda u itself, which is treated as a variable that
    forgets at once.
    """
    integrals = moments((rates + tempering) * h, order + 1)
    shape = powers(order)
    driving = tempering * h * shape
    driving[:, :-1] += shape[:, 1:] * np.arange(1, order + 1)
    of_increments = np.column_stack([bdf_weights(order) / h, driving @ integrals])
    return of_increments, tempering * np.append(1.0, h * integrals[0])


@dataclass(frozen=True)
class Responses:
    """The variables' derivatives after each step of a block. The first index is the step, the last the variable."""

    decay: Array  # These derivatives are with respect to the variables themselves at the block's start.
    # These derivatives are with respect to the order - 1 increments before the block, and to u at the block's start.
    to_before: Array
    # These derivatives are with respect to the block's first increment. For the increment j steps later, they are
    # shifted by j steps.
    to_increment: Array


def responses(rates: Array, tempering: float, h: float, order: int, steps: int) -> Responses:
    """Return the responses of the variables with these rates to a block of equal `steps`."""
    of_increments, of_value = one_step(rates, tempering, h, order)
    decay = np.append(0.0, np.exp(-(rates + tempering) * h))
    # The second index runs over the older increments, the block's first increment, and u at its start. The last two
    # also raise every later value of u.
    variables = np.zeros((steps, order + 1, len(decay)))
    variables[:, order - 1 :] = of_value
    for j in range(min(order, steps)):
        variables[j, j:order] += of_increments[: order - j]
    for j in range(1, steps):
        variables[j] += decay * variables[j - 1]
    return Responses(
        decay=decay ** np.arange(1, steps + 1)[:, None],
        to_before=np.delete(variables, order - 1, axis=1),
        to_increment=variables[:, order - 1],
    )
