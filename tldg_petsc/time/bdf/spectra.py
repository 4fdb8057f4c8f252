"""Memories as spectra of rates: S(s) = m s + sum of w_k s / (s + r_k).

The memory term is then m u' + sum of w_k z_k, with z_k' = -r_k z_k + u'. A spectrum gives a column of weights, m first
and then the w_k, for each material of the medium; or for each time asked for, if it varies in time alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...model.functions import Array
from .exponential_sum import ExponentialSum

_AT_A_TIME = 2**11  # materials


class Weights(NamedTuple):
    table: Array
    materials: Array | None = None  # each node's column, if the medium varies in space


class Spectrum(Protocol):
    @property
    def continuous(self) -> bool:
        """Whether it has weight on the ladder's rates."""

    @property
    def steady(self) -> bool:
        """Whether its weights are the same at all times."""

    def rates(self, exponential_sum: ExponentialSum) -> Array: ...

    def weights(self, exponential_sum: ExponentialSum, times: Array) -> Weights:
        """If they vary in both space and time, those at the first of the times."""

    def capacity(self) -> Array | float:
        """S(s) / s as s goes to 0, at first: all that the zones hold for each unit of u. It may be inf."""


class Uniform(Spectrum, Protocol):
    """One that is the same everywhere and always."""

    def symbol(self, s: Any) -> Any: ...


@dataclass(frozen=True)
class PowerLaws:
    """The sum of strength ((s + shift)^alpha - shift^alpha) / alpha over some orders."""

    orders: Array
    strengths: Array
    shift: float
    steady = True

    @property
    def continuous(self) -> bool:
        return bool(np.any(self.orders < 1))

    def rates(self, exponential_sum: ExponentialSum) -> Array:
        return self.shift + exponential_sum.rates if self.continuous else np.zeros(0)

    def weights(self, exponential_sum: ExponentialSum, times: Array) -> Weights:
        if not self.continuous:
            return Weights(np.array([[self.strengths.sum()]]))
        return Weights(exponential_sum.power_law(self.orders, self.shift) @ self.strengths[:, None])

    def capacity(self) -> float:
        return float(_capacities(self.orders, self.shift)[self.strengths > 0] @ self.strengths[self.strengths > 0])

    def symbol(self, s: Any) -> Any:
        column = np.asarray(s)[..., None]
        if not self.shift:
            return column**self.orders @ (self.strengths / self.orders)
        orders = np.where(self.orders == 0, 1e-100, self.orders)
        return np.expm1(orders * np.log1p(column / self.shift)) @ (self.strengths * self.shift**orders / orders)


@dataclass(frozen=True)
class SingleRates:
    """Zones that each exchange at one rate: the sum of R r s / (s + r)."""

    exchange_rates: Array
    capacities: Array
    continuous = False
    steady = True

    def rates(self, exponential_sum: ExponentialSum) -> Array:
        return self.exchange_rates

    def weights(self, exponential_sum: ExponentialSum, times: Array) -> Weights:
        return Weights(np.append(0.0, self.capacities * self.exchange_rates)[:, None])

    def capacity(self) -> float:
        return float(self.capacities.sum())

    def symbol(self, s: Any) -> Any:
        column = np.asarray(s)[..., None]
        return column / (column + self.exchange_rates) @ (self.capacities * self.exchange_rates)


@dataclass(frozen=True)
class VaryingOrder:
    """One power law, whose order differs from place to place, from time to time, or both."""

    orders: Callable[[Array], Array]  # for some times: the order at each node, or at each of the times
    strength: Callable[[Array], Array]  # for each order
    shift: float
    in_space: bool
    steady: bool
    continuous = True

    def rates(self, exponential_sum: ExponentialSum) -> Array:
        return self.shift + exponential_sum.rates

    def weights(self, exponential_sum: ExponentialSum, times: Array) -> Weights:
        orders = self.orders(times)
        materials = None
        if self.in_space:
            orders, materials = np.unique(orders, return_inverse=True)
        table = np.empty((1 + len(exponential_sum.rates), len(orders)))
        for first in range(0, len(orders), _AT_A_TIME):
            some = orders[first : first + _AT_A_TIME]
            table[:, first : first + _AT_A_TIME] = exponential_sum.power_law(some, self.shift) * self.strength(some)
        return Weights(table, materials)

    def capacity(self) -> Array:
        orders = self.orders(np.zeros(1))
        return np.asarray(_capacities(orders, self.shift) * self.strength(orders))


@dataclass(frozen=True)
class Exchange:
    """s, for the mobile zone, plus a multiple of another spectrum. The multiple may differ from node to node."""

    zones: Any  # a spectrum
    multiple: Array | float

    @property
    def continuous(self) -> bool:
        return bool(self.zones.continuous)

    @property
    def steady(self) -> bool:
        return bool(self.zones.steady)

    def rates(self, exponential_sum: ExponentialSum) -> Array:
        return np.asarray(self.zones.rates(exponential_sum))

    def weights(self, exponential_sum: ExponentialSum, times: Array) -> Weights:
        table, materials = self.zones.weights(exponential_sum, times)
        if isinstance(self.multiple, float):
            table = table * self.multiple
        else:  # a material is now a pair of a column and a multiple
            pairs, materials = np.unique(
                (0 if materials is None else materials) + 1j * self.multiple, return_inverse=True
            )
            table = table[:, pairs.real.astype(int)] * pairs.imag
        table[0] += 1
        return Weights(table, materials)

    def capacity(self) -> Array | float:
        with np.errstate(invalid="ignore"):
            return np.asarray(1 + np.where(self.multiple == 0, 0.0, self.multiple * self.zones.capacity()))

    def symbol(self, s: Any) -> Any:
        return s + self.multiple * self.zones.symbol(s)


def _capacities(orders: Array, shift: float) -> Array:
    return np.asarray(shift ** (orders - 1) if shift else np.where(orders < 1, np.inf, 1.0))
