"""How the states z' = -r z + u' respond to a block of equal steps, exactly, if u is each step's polynomial."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ...model.functions import Array
from .differences import bdf_weights, powers

_BY_QUADRATURE = 8.0  # r h below which the recurrence for the moments is unstable


@cache
def _gauss() -> tuple[Array, Array]:
    points, weights = legendre.leggauss(20)
    return (points + 1) / 2, weights / 2


def moments(x: Array, count: int) -> Array:
    """The integrals of exp(-x (1 - theta)) theta^m over [0, 1], a row for each m < `count`."""
    theta, weights = _gauss()
    fast = np.maximum(x, _BY_QUADRATURE)
    rows = [-np.expm1(-fast) / fast]
    for m in range(1, count):
        rows.append((1 - m * rows[-1]) / fast)
    summed = (weights * theta ** np.arange(count)[:, None]) @ np.exp(np.outer(theta - 1, np.minimum(x, _BY_QUADRATURE)))
    return np.where(x < _BY_QUADRATURE, summed, rows)


def one_step(rates: Array, tempering: float, h: float, order: int) -> tuple[Array, Array]:
    """What a step adds to each state: for each of its polynomial's increments, oldest first, and for its last value.

    Column 0 is for u' itself, which a spectrum weighs like a state that forgets at once.
    """
    integrals = moments((rates + tempering) * h, order + 1)
    shape = powers(order)
    driving = tempering * h * shape
    driving[:, :-1] += shape[:, 1:] * np.arange(1, order + 1)
    of_increments = np.column_stack([bdf_weights(order) / h, driving @ integrals])
    return of_increments, tempering * np.append(1.0, h * integrals[0])


@dataclass(frozen=True)
class Responses:
    """The first index is the step of the block, and the last the state."""

    decay: Array  # to the states at the block's start
    to_before: Array  # to the order - 1 increments before the block, and then to the value at its start
    to_increment: Array  # to the block's first increment, and so to any other, later


def responses(rates: Array, tempering: float, h: float, order: int, steps: int) -> Responses:
    of_increments, of_value = one_step(rates, tempering, h, order)
    fade = np.append(0.0, np.exp(-(rates + tempering) * h))
    # Columns: the older increments, the first of the block, and the value. The last two raise every later value too.
    states = np.zeros((steps, order + 1, len(fade)))
    states[:, order - 1 :] = of_value
    for j in range(min(order, steps)):
        states[j, j:order] += of_increments[: order - j]
    for j in range(1, steps):
        states[j] += fade * states[j - 1]
    return Responses(
        decay=fade ** np.arange(1, steps + 1)[:, None],
        to_before=np.delete(states, order - 1, axis=1),
        to_increment=states[:, order - 1],
    )
