"""Rational approximations of the kernels, S(s) = m s + the sum over k of w_k s / (s + r_k).

In time, such a kernel is a sum of exponentials. It acts on u as m u' + the sum of w_k z_k, where each auxiliary
variable obeys z_k' = -r_k z_k + u'. So the whole history is carried by one vector for each rate r_k.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...model.functions import Array
from ...model.kernels import FirstOrderExchange, Kernel, PowerLaw, VariableOrder
from .exponential_sum import ExponentialSum

_ORDERS_AT_A_TIME = 2**11  # The weights of this many orders are computed together, which keeps them in the cache.


class Weights(NamedTuple):
    """The weights of a rational approximation. Each column of the `table` holds m, and then the w_k.

    If the kernel varies in space, there is a column for each material, and `materials` has each node's column.
    If it varies in time alone, there is a column for each time that was asked for.
    """

    table: Array
    materials: Array | None = None


class RationalApproximation(Protocol):
    """The rates and the weights that stand for a kernel, on the range of rates that an `ExponentialSum` covers."""

    @property
    def is_continuous(self) -> bool:
        """Return whether the kernel has a continuum of rates, so that it needs those of the exponential sum."""

    @property
    def is_steady(self) -> bool:
        """Return whether the weights are the same at all times."""

    def rates(self, exponential_sum: ExponentialSum) -> Array:
        """Return the r_k."""

    def weights(self, exponential_sum: ExponentialSum, times: Array) -> Weights:
        """Return m and the w_k. If they vary in both space and time, they are those at the first of the times."""

    def capacity(self) -> Array | float:
        """Return the limit of S(s) / s as s tends to 0, at t = 0. It is the amount held for each unit of u, or inf."""


def approximate(kernel: Kernel) -> RationalApproximation:
    """Return the approximation of a kernel whose orders are at most 1."""
    if isinstance(kernel, PowerLaw):
        return _PowerLawApproximation(kernel)
    assert isinstance(kernel, FirstOrderExchange)
    return _ExactRates(kernel)


@dataclass(frozen=True)
class _PowerLawApproximation:
    """Each order has its own weights on the same rates, so the weights of several orders add up."""

    kernel: PowerLaw
    is_steady = True

    @property
    def is_continuous(self) -> bool:
        return bool(np.any(self.kernel.orders < 1))

    def rates(self, exponential_sum: ExponentialSum) -> Array:
        return self.kernel.cutoff + exponential_sum.rates if self.is_continuous else np.zeros(0)

    def weights(self, exponential_sum: ExponentialSum, times: Array) -> Weights:
        kernel = self.kernel
        if not self.is_continuous:
            return Weights(np.array([[kernel.strengths.sum()]]))
        return Weights(exponential_sum.power_law(kernel.orders, kernel.cutoff) @ kernel.strengths[:, None])

    def capacity(self) -> float:
        return float(_capacities(self.kernel).sum())


@dataclass(frozen=True)
class _ExactRates:
    """Zones that each exchange at one rate have a rational symbol already."""

    kernel: FirstOrderExchange
    is_continuous = False
    is_steady = True

    def rates(self, exponential_sum: ExponentialSum) -> Array:
        return self.kernel.rates

    def weights(self, exponential_sum: ExponentialSum, times: Array) -> Weights:
        return Weights(np.append(0.0, self.kernel.capacities * self.kernel.rates)[:, None])

    def capacity(self) -> float:
        return float(self.kernel.capacities.sum())


@dataclass(frozen=True)
class VariableOrderApproximation:
    """The approximation of a power law whose order varies. The rates stay the same, and only the weights vary."""

    kernel: VariableOrder
    # Given some times, this returns the order at each node if it `varies_in_space`, and else that at each time.
    orders: Callable[[Array], Array]
    varies_in_space: bool
    is_steady: bool
    is_continuous = True

    def rates(self, exponential_sum: ExponentialSum) -> Array:
        return self.kernel.cutoff + exponential_sum.rates

    def weights(self, exponential_sum: ExponentialSum, times: Array) -> Weights:
        orders = self.orders(times)
        materials = None
        if self.varies_in_space:
            orders, materials = np.unique(orders, return_inverse=True)
        table = np.empty((1 + len(exponential_sum.rates), len(orders)))
        for first in range(0, len(orders), _ORDERS_AT_A_TIME):
            columns = slice(first, first + _ORDERS_AT_A_TIME)
            laws = self.kernel.frozen_at(orders[columns])
            table[:, columns] = exponential_sum.power_law(laws.orders, laws.cutoff) * laws.strengths
        return Weights(table, materials)

    def capacity(self) -> Array:
        return _capacities(self.kernel.frozen_at(self.orders(np.zeros(1))))


@dataclass(frozen=True)
class CombinedApproximation:
    """The approximation of derivative * s + coefficient * S(s). The coefficient may differ from node to node."""

    derivative: float
    coefficient: Array | float
    part: RationalApproximation  # This is the approximation of S.

    @property
    def is_continuous(self) -> bool:
        return self.part.is_continuous

    @property
    def is_steady(self) -> bool:
        return self.part.is_steady

    def rates(self, exponential_sum: ExponentialSum) -> Array:
        return self.part.rates(exponential_sum)

    def weights(self, exponential_sum: ExponentialSum, times: Array) -> Weights:
        table, materials = self.part.weights(exponential_sum, times)
        if isinstance(self.coefficient, float):
            table *= self.coefficient
        else:
            # A material is now a pair of a column and a coefficient. As complex numbers, pairs can be made unique.
            columns = 0 if materials is None else materials
            pairs, materials = np.unique(columns + 1j * self.coefficient, return_inverse=True)
            table = table[:, pairs.real.astype(int)] * pairs.imag
        table[0] += self.derivative
        return Weights(table, materials)

    def capacity(self) -> Array | float:
        with np.errstate(invalid="ignore"):
            held = np.where(self.coefficient == 0, 0.0, self.coefficient * self.part.capacity())
        return np.asarray(self.derivative + held)


def _capacities(kernel: PowerLaw) -> Array:
    """Return the limit of S(s) / s for each of the orders."""
    unit = kernel.cutoff ** (kernel.orders - 1) if kernel.cutoff else np.where(kernel.orders < 1, np.inf, 1.0)
    return np.asarray(np.where(kernel.strengths > 0, unit, 0.0) * kernel.strengths)
