"""A model's time operator for adaptive steps: a spectrum, and the way in which it acts on u."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...model.functions import Array
from ...model.problem import Orders, TimeOperator, Zones
from .exponential_sum import ExponentialSum
from .spectra import Exchange, PowerLaws, SingleRates, Spectrum, Uniform, VaryingOrder


@dataclass(frozen=True)
class Memory:
    spectrum: Spectrum
    # Its weakest materials, the first being nearest to d/dt. Steps are judged by these, which all ranks share.
    gauges: tuple[Uniform, ...]
    damping: float = 0.0  # each d/dt is d/dt + damping
    mobile: bool = False  # whether u' stands apart, and the rest is exchange with an immobile zone
    starts_empty: bool = False
    initial_rate: Array | None = None  # for a wave, whose spectrum acts on u'

    @property
    def is_wave(self) -> bool:
        return self.initial_rate is not None

    def symbol(self, s: Any, gauge: int = 0) -> Any:
        symbol = self.gauges[gauge].symbol(s)
        return s * symbol if self.is_wave else symbol

    def shift_for(self, time: float) -> Array | float:
        """Roughly the symbol at each node, for changes that take this time."""
        s = 1 / time + self.damping
        exponential_sum = ExponentialSum.between(1e-2 * s, 1e2 * s, 1e-3)
        table, materials = self.spectrum.weights(exponential_sum, np.zeros(1))
        symbols = np.append(s, s / (s + self.spectrum.rates(exponential_sum))) @ table * (s if self.is_wave else 1)
        return float(symbols[0]) if materials is None else np.asarray(symbols[materials])

    def time_of(self, rate: float, longest: float) -> float:
        """About how long a mode with this eigenvalue takes to change; inf if longer than `longest`."""
        times = longest * 0.8 ** np.arange(400)
        weakest = np.min([self.symbol(1 / times + self.damping, i) for i in range(len(self.gauges))], axis=0)
        outweighed = weakest >= rate
        return np.inf if outweighed[0] else float(times[outweighed.argmax() if outweighed.any() else -1])


class SampledOrder(NamedTuple):
    """An order that varies, as this rank sees it."""

    at: Callable[[Array], Array]  # see VaryingOrder.orders
    in_space: bool
    steady: bool
    extremes: tuple[float, float]  # over all ranks and times, the highest first


@dataclass(frozen=True)
class Medium:
    """A time operator's fields, on this rank's nodes."""

    order: SampledOrder | None = None
    strength: Array | float = 1.0
    least_strength: float = 1.0  # over all ranks
    initial_rate: Array | None = None


def memory_of(operator: TimeOperator, medium: Medium) -> Memory:
    damped = operator.model == "tempered"
    mobile = operator.model == "mobile_immobile"
    spectrum, gauges = _kernel(operator, medium, shift=0.0 if damped else operator.tempering)
    if mobile:
        spectrum = Exchange(spectrum, medium.strength)
        gauges = [Exchange(gauge, medium.least_strength) for gauge in gauges]
    damping = operator.tempering if damped else 0.0
    return Memory(spectrum, tuple(gauges), damping, mobile, operator.starts_empty, medium.initial_rate)


def _kernel(operator: TimeOperator, medium: Medium, shift: float) -> tuple[Spectrum, list[Uniform]]:
    kernel = operator.kernel
    strength = partial(_strength, operator)
    spectrum: Uniform
    if medium.order:
        order = medium.order
        extremes = [np.array([alpha]) for alpha in order.extremes]
        varying = VaryingOrder(order.at, strength, shift, order.in_space, order.steady)
        return varying, [PowerLaws(orders, strength(orders), shift) for orders in extremes]
    if isinstance(kernel, Zones):
        spectrum = SingleRates(np.array(kernel.rates), np.array(kernel.capacities))
    elif operator.alpha == -1:  # the whole ladder would give the same, with dozens of vectors
        spectrum = SingleRates(np.array([shift]), np.ones(1))
    else:
        assert isinstance(kernel, Orders)
        orders = np.array(kernel.alphas) - (medium.initial_rate is not None)
        spectrum = PowerLaws(orders, np.array(kernel.weights) * strength(orders), shift)
    return spectrum, [spectrum]


def _strength(operator: TimeOperator, orders: Array) -> Array:
    """The factor of ((s + shift)^alpha - shift^alpha) / alpha, for a weight, beta or capacity of 1."""
    return np.asarray(operator.tempering ** (1 - orders) if operator.by_capacity else orders)
