"""The last few values of u at equal steps, as the latest and the increments that led to it.

The polynomial through them is what BDF differentiates, what the memory integrates, and what gives the levels between
steps. Its argument theta is 1 at the latest value, and 0 a step before.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from ...model.functions import Array

HIGHEST_ORDER = 5
KEPT = HIGHEST_ORDER + 1  # increments: enough for the difference that measures the highest order's error
BLOCK = 12  # steps between updates of the memory's states


@cache
def differences(count: int) -> Array:
    """Row j - 1 gives the j-th backward difference from the last `count` increments, oldest first."""
    lags = range(count - 1, -1, -1)
    return np.array([[(-1) ** lag * math.comb(j, lag) for lag in lags] for j in range(count)], float)


@cache
def _newton(order: int) -> Array:
    """Row j - 1 has the powers of theta in the factor of the j-th difference."""
    rows = np.zeros((order, order + 1))
    for j in range(1, order + 1):
        rows[j - 1, : j + 1] = polynomial.polyfromroots(1 - np.arange(j)) / math.factorial(j)
    return rows


@cache
def powers(order: int) -> Array:
    """The polynomial less the latest value: a row of powers of theta for each increment, oldest first."""
    return differences(order).T @ _newton(order)


@cache
def bdf_weights(order: int) -> Array:
    """The weights of the increments in BDF: the polynomial's derivative at theta = 1."""
    return (1 / np.arange(1, order + 1)) @ differences(order)


def _factors(theta: Array, order: int) -> Array:
    """The factor of each difference at each theta. Unlike powers, it stays accurate near theta = 1."""
    j = np.arange(order)
    return np.cumprod((theta[..., None] - 1 + j) / (j + 1), axis=-1)


class BackwardDifferences:
    def __init__(self, u: Array) -> None:
        self.u = u.copy()
        self.rows = np.zeros((KEPT + BLOCK, len(u)))
        self.stop = KEPT  # the rows before it are in use

    @property
    def recent(self) -> Array:
        """The increments since the last `rewind`."""
        return self.rows[KEPT : self.stop]

    @property
    def next(self) -> Array:
        """Where the increment of the step being tried goes."""
        return self.rows[self.stop]

    def last(self, count: int) -> Array:
        return self.rows[self.stop - count : self.stop]

    def predict(self, order: int, out: Array) -> None:
        """The next increment, by extrapolation."""
        np.dot(_extrapolation(order), self.last(order), out)

    def push(self, u: Array) -> None:
        """Accept `next`, which leads to u."""
        self.u[:] = u
        self.stop += 1

    def rewind(self) -> None:
        if self.stop > KEPT:
            self.rows[:KEPT] = self.last(KEPT)
            self.stop = KEPT

    def difference(self, j: int, out: Array) -> Array:
        return np.dot(differences(j)[-1], self.last(j), out)

    def interpolate(self, theta: float, order: int, out: Array) -> Array:
        np.dot(_factors(np.array(theta), order) @ differences(order), self.last(order), out)
        out += self.u
        return out

    def rescale(self, ratio: float, order: int) -> None:
        """Take the same polynomial at steps that are `ratio` times as long."""
        factors = _factors(1 - ratio * np.arange(KEPT, -1, -1), order)
        # Differences first: going straight to the new increments would amplify their rounding.
        self.rows[:KEPT] = np.diff(factors, axis=0) @ (differences(order) @ self.last(order))
        self.stop = KEPT


class ScalarDifferences(BackwardDifferences):
    """A few numbers that follow the steps of u."""

    def advance(self, values: Array) -> None:
        self.next[:] = values - self.u
        self.accept()
        self.u[:] = values

    def accept(self) -> None:
        """Accept `next`."""
        self.push(self.u + self.next)
        if self.stop == len(self.rows):
            self.rewind()

    def saved(self) -> Array:
        return np.vstack([self.u, self.last(KEPT)])

    def restore(self, saved: Array) -> None:
        self.u[:] = saved[0]
        self.last(KEPT)[:] = saved[1:]


@cache
def _extrapolation(order: int) -> Array:
    return np.asarray(differences(order).sum(axis=0))
