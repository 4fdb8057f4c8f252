"""The memory of one species: its equation's terms in time, collected and sampled on a space's nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...ldg.interface import Vectors
from ...model.functions import Array, Field
from ...model.kernels import Derivative, Kernel, KernelSum, PowerLaw, VariableOrder
from ...model.settings import AdaptiveSteps
from ...model.terms import Term
from .approximations import CombinedApproximation, RationalApproximation, approximate
from .events import Events
from .exponential_sum import ExponentialSum
from .variable_alpha import SampledOrder

# Time scales are sought among times that fall by this factor. The 400 of them span almost forty decades.
_TRIAL_TIMES = 0.8 ** np.arange(400)


@dataclass(frozen=True)
class Memory:
    """The sum of the terms in time, which act on u as one kernel whose weights may vary from node to node."""

    # For a wave, which has an order in (1, 2), the approximation is that of the order minus 1, and acts on u'.
    approximation: RationalApproximation
    # Steps are judged by the kernels of the weakest materials, which are the same on all ranks. The first kernel is
    # the one nearest to d/dt, and `reference_approximation` belongs to it.
    reference_kernels: tuple[Kernel, ...]
    reference_approximation: RationalApproximation
    tempering: float  # Each d/dt stands for d/dt + tempering.
    has_immobile_zone: bool
    starts_empty: bool
    initial_rate: Array | None  # Only a wave has one.

    @property
    def is_wave(self) -> bool:
        return self.initial_rate is not None

    def symbol(self, s: Any) -> Any:
        """Return the Laplace symbol of the first reference kernel, without the tempering."""
        return self.reference_kernels[0].symbol(s)

    def symbol_at_time(self, time: float) -> float:
        """Return the symbol, with the tempering, for changes that take this time."""
        return float(self.symbol(1 / time + self.tempering))

    def shift_for(self, time: float) -> Array | float:
        """Return the symbol at s = 1 / time + lambda at each node, to three digits. It is about that step's shift."""
        s = 1 / time + self.tempering
        exponential_sum = ExponentialSum.between(1e-2 * s, 1e2 * s, accuracy=1e-3)
        table, materials = self.approximation.weights(exponential_sum, np.zeros(1))
        symbols = np.append(s, s / (s + self.approximation.rates(exponential_sum))) @ table * (s if self.is_wave else 1)
        return float(symbols[0]) if materials is None else np.asarray(symbols[materials])

    def time_scale(self, eigenvalue: float, longest: float) -> float:
        """Return the time t in which a mode changes, which solves S(1 / t) = eigenvalue, or inf if t > `longest`."""
        times = longest * _TRIAL_TIMES
        weakest = np.min([kernel.symbol(1 / times + self.tempering) for kernel in self.reference_kernels], axis=0)
        is_short = weakest >= eigenvalue
        return np.inf if is_short[0] else float(times[is_short.argmax() if is_short.any() else -1])


def memory_of(terms: Sequence[Term], space: Vectors, stepping: AdaptiveSteps) -> tuple[Memory, list[Events]]:
    """Collect ordinary derivatives and one term with memory. Also return the events of an order that varies in time."""
    derivative = sum(_sampled(term.storage.capacity, space)[1] for term in terms if isinstance(term.kernel, Derivative))
    (term,) = (term for term in terms if not isinstance(term.kernel, Derivative))
    events = []
    approximation: RationalApproximation
    if isinstance(term.kernel, VariableOrder):
        order = SampledOrder(term.kernel, space, stepping, is_nodal=not isinstance(term.storage.capacity, float))
        events = order.events
        approximation = order.approximation
        kernels: list[Kernel] = [term.kernel.frozen_at(np.array([alpha])) for alpha in (order.highest, order.lowest)]
        reference = approximate(kernels[0])
    else:
        kernels = [term.kernel]
        approximation = approximate(term.kernel if term.initial_rate is None else _over_s(term.kernel))
        reference = approximation
    capacity, least_capacity = _sampled(term.storage.capacity, space)
    if derivative or least_capacity != 1:
        kernels = [KernelSum(((derivative, Derivative()), (least_capacity, kernel))) for kernel in kernels]
    memory = Memory(
        approximation=CombinedApproximation(derivative, capacity, approximation),
        reference_kernels=tuple(kernels),
        reference_approximation=CombinedApproximation(derivative, least_capacity, reference),
        tempering=term.tempering,
        has_immobile_zone=term.storage.is_immobile,
        starts_empty=term.starts_empty,
        initial_rate=None if term.initial_rate is None else space.projected(term.initial_rate),
    )
    return memory, events


def _sampled(capacity: float | Field, space: Vectors) -> tuple[Array | float, float]:
    """Return a capacity at the nodes, and its least value on any rank."""
    if isinstance(capacity, float):
        return capacity, capacity
    values = space.at_nodes(capacity)
    least = space.range_of(capacity)[0]
    if least < 0:
        raise InputError(f"{capacity.label}: it falls to {least:g}. Make it nowhere negative.")
    return values, least


def _over_s(kernel: Kernel) -> Kernel:
    """Return S(s) / s for a Caputo derivative of an order above 1. This is the kernel that acts on u'."""
    assert isinstance(kernel, PowerLaw)
    return PowerLaw.caputo(kernel.orders - 1, kernel.strengths / kernel.orders, kernel.cutoff)
