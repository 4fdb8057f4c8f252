"""The memory of one species: its equation's terms in time, collected and sampled on a space's nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...ldg.interface import Space
from ...ldg.load import Load
from ...ldg.medium import extremes, sampled
from ...model.functions import Array
from ...model.kernels import Derivative, Kernel, KernelSum, PowerLaw, VaryingPowerLaw
from ...model.settings import AdaptiveSteps
from ...model.terms import Term
from ..forcing import trial_times
from .approximations import RationalApproximation, WithDerivative, approximate
from .decay_chain import DecayChain
from .events import Events
from .exponential_sum import ExponentialSum
from .varying_power_law import SampledPowerLaw

# Time scales are sought among times that fall by this factor. The 400 of them span almost forty decades.
_TRIAL_TIMES = 0.8 ** np.arange(400)


@dataclass(frozen=True)
class Zones:
    """The immobile zones of one species."""

    strength: Array | float  # This multiplies their kernel. It includes the porosity.
    chain: DecayChain
    production: Sequence[Load]  # These are the terms of what is produced in a unit of their capacity.
    starts_empty: bool
    has_concentration: bool  # Zones of an infinite capacity have no mean concentration.
    keeps_amounts: bool  # This says whether what they hold is needed at every node, and not only as sums.


@dataclass(frozen=True)
class Memory:
    """The coefficients of the terms in time, which `MemoryTerm` describes. Only one term has a kernel to approximate.

    The steps are judged by the equation divided by the capacity. So the reference kernels and the time scales here are
    for a unit capacity, and belong with the eigenvalues of A over the capacity.
    """

    # For a wave, which has an order in (1, 2), the approximation is that of the order minus 1, and acts on u'.
    approximation: RationalApproximation
    capacity: Array | float
    least_capacity: float
    decay: Array | float  # This is the rate in the mobile water.
    zones: Zones | None
    # Steps are judged by the kernels of the weakest materials, which are the same on all ranks. The first kernel is
    # the one nearest to d/dt, and `reference_approximation` belongs to it.
    reference_kernels: tuple[Kernel, ...]
    reference_approximation: RationalApproximation
    tempering: float  # Each d/dt stands for d/dt + tempering.
    initial_rate: Array | None  # Only a wave has one.
    is_wave: bool
    # If the equation has further kernels, its errors are taken to accumulate as under d/dt, which is the worst case.
    accumulates_fully: bool = False

    @property
    def decays(self) -> bool:
        return not isinstance(self.decay, float) or self.decay > 0

    def symbol(self, s: Any) -> Any:
        """Return the Laplace symbol of the first reference kernel, without the tempering."""
        return self.reference_kernels[0].symbol(s)

    def symbol_at_time(self, time: float) -> float:
        """Return the symbol, with the tempering, for changes that take this time."""
        return float(self.symbol(1 / time + self.tempering))

    def shift_for(self, time: float) -> Array | float:
        """Return the terms' symbol at s = 1 / time + lambda at each node. It is about that step's shift."""
        s = 1 / time + self.tempering
        exponential_sum = ExponentialSum.between(1e-2 * s, 1e2 * s, accuracy=1e-3)
        table, materials = self.approximation.weights(exponential_sum, np.zeros(1))
        rates = self.approximation.rates(exponential_sum)
        offsets = np.zeros(table.shape[1])
        offsets[0 if materials is None else materials] = self.approximation.rate_offsets
        symbols = s * (table[0] + np.sum(table[1:] / (s + rates[:, None] + offsets), axis=0))
        symbol = (float(symbols[0]) if materials is None else symbols[materials]) * (s if self.is_wave else 1)
        if self.zones:
            return self.capacity * (s + self.decay) + self.zones.strength * symbol
        return self.capacity * (symbol + self.decay)

    def time_scale(self, eigenvalue: float, longest: float) -> float:
        """Return the time t in which a mode changes, which solves S(1 / t) = eigenvalue, or inf if t > `longest`."""
        times = longest * _TRIAL_TIMES
        weakest = np.min([kernel.symbol(1 / times + self.tempering) for kernel in self.reference_kernels], axis=0)
        is_short = weakest >= eigenvalue
        if not is_short.any() and self.reference_kernels[0].order <= 0:  # The mode follows the data without delay.
            return np.inf
        return np.inf if is_short[0] else float(times[is_short.argmax() if is_short.any() else -1])


def memory_of(
    spaces: Sequence[Space], i: int, stepping: AdaptiveSteps, stores_immobile_field: bool
) -> tuple[Memory, list[Events]]:
    """Return the memory of species i, and the events of an order that varies in time."""
    space = spaces[i]
    problem = space.problem
    term = problem.exchange or problem.time_terms[0]
    events = []
    approximation: RationalApproximation
    if isinstance(term.kernel, VaryingPowerLaw):
        law = SampledPowerLaw(term.kernel, space, stepping)
        events = law.events
        approximation = law.approximation
        cutoff = term.kernel.cutoff
        orders = (law.highest, law.lowest)
        kernels = [term.kernel.frozen_at(alpha, cutoff) for alpha in orders] if isinstance(cutoff, float) else []
    else:
        kernels = [term.kernel]
        approximation = approximate(term.kernel if term.initial_rate is None else _power_law(term).over_s())
    zones = _zones(spaces, i, term, stepping, stores_immobile_field) if problem.exchange else None
    if zones and (problem.storage.isotherm or not kernels):  # Somewhere the zones may count for nothing.
        kernels = [PowerLaw.caputo([1.0], 1.0, 0.0)]
        reference = approximate(kernels[0])
    elif zones:
        weakest = extremes(space.comm, zones.strength / space.medium.capacity)[0]
        reference = WithDerivative(weakest, approximate(kernels[0]))
        kernels = [KernelSum(((1.0, Derivative()), (weakest, kernel))) for kernel in kernels]
    else:
        reference = approximate(kernels[0]) if isinstance(term.kernel, VaryingPowerLaw) else approximation
    memory = Memory(
        approximation=approximation,
        capacity=space.medium.capacity,
        least_capacity=space.medium.least_capacity,
        decay=sampled(space, problem.storage.decay),
        zones=zones,
        reference_kernels=tuple(kernels),
        reference_approximation=reference,
        tempering=term.tempering,
        initial_rate=None if term.initial_rate is None else space.projected(term.initial_rate),
        is_wave=term.initial_rate is not None,
    )
    return memory, events


def _zones(spaces: Sequence[Space], i: int, exchange: Term, stepping: AdaptiveSteps, stores_field: bool) -> Zones:
    space = spaces[i]
    problem = space.problem
    storage = exchange.storage
    is_conserved = storage.decay == 0.0 and not (storage.production or problem.parent)
    return Zones(
        strength=space.medium.porosity * sampled(space, storage.capacity),
        chain=DecayChain.of(spaces, i),
        production=space.volume_loads(storage.production, trial_times(stepping)) if storage.production else (),
        starts_empty=exchange.starts_empty,
        has_concentration=problem.has_finite_zones,
        keeps_amounts=not is_conserved or (stores_field and problem.has_finite_zones),
    )


def _power_law(term: Term) -> PowerLaw:
    assert isinstance(term.kernel, PowerLaw)
    return term.kernel
