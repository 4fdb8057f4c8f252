"""Values at some points, together with how they depend on the states. So one formula gives a term and its Jacobian."""

from typing import Any

import numpy as np

from ..model.functions import Array
from .operators import Entries

Slopes = dict[tuple[Entries, int], Any]  # with respect to each reading of each species; empty if none are wanted


class Dual:
    __array_ufunc__ = None  # so that an array times a Dual is a Dual

    def __init__(self, value: Array, slopes: Slopes) -> None:
        self.value = value
        self.slopes = slopes

    def __add__(self, other: "Dual | Array | float") -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value + other, self.slopes)
        return Dual(self.value + other.value, chained([(1.0, self), (1.0, other)]))

    def __sub__(self, other: "Dual") -> "Dual":
        return Dual(self.value - other.value, chained([(1.0, self), (-1.0, other)]))

    def __mul__(self, other: "Dual | Array | float") -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value * other, chained([(other, self)]))
        return Dual(self.value * other.value, chained([(other.value, self), (self.value, other)]))

    def __rmul__(self, other: Array | float) -> "Dual":
        return self * other


def chained(terms: list[tuple[Any, Dual]]) -> Slopes:
    """The slopes of a function, given its partial derivative with respect to each argument."""
    slopes: Slopes = {}
    for partial, argument in terms:
        for reading, slope in argument.slopes.items():
            slopes[reading] = slopes.get(reading, 0.0) + partial * slope
    return slopes


def where(test: Array, chosen: Dual, otherwise: Dual) -> Dual:
    value = np.where(test, chosen.value, otherwise.value)
    return Dual(value, chained([(test, chosen), (~test, otherwise)]) if chosen.slopes or otherwise.slopes else {})
