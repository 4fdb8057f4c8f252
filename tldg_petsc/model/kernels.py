"""Kernels in time, each defined by its Laplace symbol S(s).

A kernel acts on a function v of time as the operator whose Laplace transform is S(s) (v^(s) - v(0) / s). So S(s) = s is
the ordinary derivative, and S(s) = s^alpha is Caputo's derivative of order alpha.

Everything else that the package knows of a memory is derived from these classes: Lubich's convolution weights in
`time.cq`, the sum of exponentials in `time.bdf`, and the transform of a breakthrough curve in `fitting`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .functions import Array, Field

_TINY = 1e-100  # This stands for zero in a limit, and leaves room for its square and for its reciprocal's.
_HUGE = 1e30  # In any system of units, a rate this large is far beyond those of a kernel.


class Kernel(ABC):
    """An operator in time that is the same everywhere and always."""

    @abstractmethod
    def symbol(self, s: Any) -> Any:
        """Return S(s), for a number or an array, which may be complex."""

    @property
    def abscissa(self) -> float:
        """Return the rightmost singularity of the symbol, or -inf if it has none. All lie on the real axis."""
        return -np.inf

    @property
    def order(self) -> float:
        """Return the order of the kernel at short times, which is the power of s that S(s) grows like as s grows."""
        return round(float(np.log10(abs(self.symbol(_HUGE**2) / self.symbol(_HUGE))) / np.log10(_HUGE)), 3)

    def effective_order(self, s: float) -> float:
        """Return the slope of the symbol on log axes: 1 where it acts like d/dt, and alpha where it acts like s^alpha.

        The derivative is taken by a complex step, which involves no cancellation.
        """
        value = self.symbol(s * (1 + 1e-20j))
        return float(1e20 * value.imag / max(value.real, 1e-300))


@dataclass(frozen=True)
class Identity(Kernel):
    """S(s) = 1, the kernel of a term that has no memory and no derivative in time."""

    def symbol(self, s: Any) -> Any:
        return np.ones_like(s)


@dataclass(frozen=True)
class Derivative(Kernel):
    """S(s) = s, the ordinary derivative."""

    def symbol(self, s: Any) -> Any:
        return s


@dataclass(frozen=True)
class PowerLaw(Kernel):
    """S(s) = the sum over some orders alpha of strength * ((s + cutoff)^alpha - cutoff^alpha) / alpha.

    Without a cutoff, this is a sum of Caputo derivatives. With one, the memory fades exponentially after the time
    1 / cutoff, and the orders may be as low as -1. The division by alpha gives the formula a limit at alpha = 0.
    """

    orders: Array
    strengths: Array
    cutoff: float

    @classmethod
    def caputo(
        cls, orders: Sequence[float] | Array, weights: Sequence[float] | Array | float, cutoff: float
    ) -> "PowerLaw":
        """Return the sum of weight * ((s + cutoff)^alpha - cutoff^alpha)."""
        return cls(np.array(orders), np.multiply(weights, orders), cutoff)

    @classmethod
    def of_unit_capacity(cls, orders: Sequence[float] | Array, cutoff: float) -> "PowerLaw":
        """Return the sum of power laws that are each scaled so that S(s) / s tends to 1 as s tends to 0."""
        return cls(np.array(orders), cutoff ** (1 - np.array(orders)), cutoff)

    @property
    def is_one_power(self) -> bool:
        """Return whether S(s) is just s^alpha."""
        return not self.cutoff and self.orders.tolist() == self.strengths.tolist() == [self.order]

    def over_s(self) -> "PowerLaw":
        """Return S(s) / s for Caputo derivatives of orders above 1. This is the kernel that acts on u'."""
        return PowerLaw.caputo(self.orders - 1, self.strengths / self.orders, self.cutoff)

    @property
    def order(self) -> float:
        return max(0.0, float(self.orders.max()))

    @property
    def abscissa(self) -> float:
        return -np.inf if np.all(self.orders == 1) else -self.cutoff

    def symbol(self, s: Any) -> Any:
        column = np.asarray(s)[..., None]
        orders = np.where(self.orders == 0, _TINY, self.orders)
        if self.cutoff < _TINY:
            return ((column + self.cutoff) ** orders - self.cutoff**orders) @ (self.strengths / orders)
        # This form does not cancel where s is far below the cutoff.
        return np.expm1(orders * log1p(column / self.cutoff)) @ (self.strengths * self.cutoff**orders / orders)


@dataclass(frozen=True)
class FirstOrderExchange(Kernel):
    """S(s) = the sum over some immobile zones of capacity * rate * s / (s + rate): the multirate model."""

    rates: Array
    capacities: Array

    @property
    def abscissa(self) -> float:
        return -float(self.rates.min())

    def symbol(self, s: Any) -> Any:
        column = np.asarray(s)[..., None]
        return column / (column + self.rates) @ (self.capacities * self.rates)


@dataclass(frozen=True)
class Integral(Kernel):
    """S(s) = s^-power, the integral of Riemann and Liouville. Its term starts empty, so it needs no initial value."""

    power: float

    @property
    def order(self) -> float:
        return -self.power

    @property
    def abscissa(self) -> float:
        return 0.0

    def symbol(self, s: Any) -> Any:
        return s**-self.power


@dataclass(frozen=True)
class GivenSymbol(Kernel):
    """A kernel of which only the `values` of its symbol are known. The `label` names it in messages."""

    values: Callable[[Array], Array]
    label: str

    def symbol(self, s: Any) -> Any:
        return self.values(np.asarray(s))


@dataclass(frozen=True)
class KernelSum(Kernel):
    """A linear combination of kernels. Each of its `parts` is a coefficient and a kernel."""

    parts: tuple[tuple[float, Kernel], ...]

    @property
    def abscissa(self) -> float:
        return max(kernel.abscissa for _, kernel in self.parts)

    def symbol(self, s: Any) -> Any:
        return sum(coefficient * kernel.symbol(s) for coefficient, kernel in self.parts)


@dataclass(frozen=True)
class VaryingPowerLaw:
    """A power law whose order depends on place or time, or whose cutoff depends on place.

    It has a symbol only once both are frozen.
    """

    order: float | Field
    cutoff: float | Field
    has_unit_capacity: bool

    def frozen_at(self, order: float, cutoff: float) -> Kernel:
        """Return the kernel that this one is where the order and the cutoff have these values."""
        if self.has_unit_capacity:
            return exchange_of_unit_capacity(order, cutoff)
        return PowerLaw.caputo([order], 1.0, cutoff)

    def strengths(self, orders: Array, cutoffs: Array | float) -> Array:
        """Return the strength of the `PowerLaw` for each pair of an order and a cutoff."""
        return np.asarray(cutoffs ** (1 - orders)) if self.has_unit_capacity else orders


def exchange_of_unit_capacity(order: float, cutoff: float) -> Kernel:
    """Return the kernel of immobile zones whose rates follow a power law above the cutoff, and which hold 1 in all."""
    if not cutoff and order < 1:  # Nothing is exchanged.
        return KernelSum(((0.0, Derivative()),))
    if order == -1:  # The power law is then a single zone, which is far cheaper to carry.
        return FirstOrderExchange(np.array([cutoff]), np.ones(1))
    return PowerLaw.of_unit_capacity([order], cutoff)


def log1p(z: Array) -> Array:
    """Return log(1 + z). NumPy's own function loses the real part of a small complex z."""
    if not np.iscomplexobj(z):
        return np.log1p(z)
    return np.asarray(np.log1p(z.real * (2 + z.real) + z.imag**2) / 2 + 1j * np.arctan2(z.imag, 1 + z.real))
