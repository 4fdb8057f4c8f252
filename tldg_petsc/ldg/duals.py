"""Dual numbers for forward-mode automatic differentiation, so that one formula gives a term and its Jacobian.

A `Dual` holds values at some points, which are pointwise functions of discrete operators applied to the species. It
also holds the partial derivative with respect to each such operator's values. So its Jacobian with respect to species j
is the sum, over the operators T, of diag(slopes[T, j]) T.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..model.functions import Array

# In the weak form, the keys are an operator and the number of a species. In `formulas.py`, each is the number of a
# matrix. The mapping is empty if only values are wanted.
Slopes = dict[Any, Any]


class Dual:
    """Values and their `slopes`, with the arithmetic that the weak form needs."""

    __array_ufunc__ = None  # This makes NumPy leave the product of an array and a Dual to `__rmul__`.

    def __init__(self, value: Array, slopes: Slopes) -> None:
        self.value = value
        self.slopes = slopes

    def __add__(self, other: "Dual | Array | float") -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value + other, self.slopes)
        return Dual(self.value + other.value, chain_rule([(1.0, self), (1.0, other)]))

    def __sub__(self, other: "Dual") -> "Dual":
        return Dual(self.value - other.value, chain_rule([(1.0, self), (-1.0, other)]))

    def __neg__(self) -> "Dual":
        return self * -1.0

    def __mul__(self, other: "Dual | Array | float") -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value * other, chain_rule([(other, self)]))
        return Dual(self.value * other.value, chain_rule([(other.value, self), (self.value, other)]))

    def __rmul__(self, other: Array | float) -> "Dual":
        return self * other


ZERO = Dual(np.zeros(()), {})


def chain_rule(partials: Iterable[tuple[Any, Dual]]) -> Slopes:
    """Return the slopes of a function, given its partial derivative with respect to each argument, and the argument."""
    slopes: Slopes = {}
    for partial, argument in partials:
        for key, slope in argument.slopes.items():
            slopes[key] = slopes.get(key, 0.0) + partial * slope
    return slopes


def where(test: Array, chosen: Dual, otherwise: Dual) -> Dual:
    """Return `chosen` at the points where the test holds, and `otherwise` at the rest."""
    value = np.where(test, chosen.value, otherwise.value)
    return Dual(value, chain_rule([(test, chosen), (~test, otherwise)]) if chosen.slopes or otherwise.slopes else {})
