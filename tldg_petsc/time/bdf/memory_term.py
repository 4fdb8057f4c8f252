"""The terms in time of one species under adaptive steps, with all that they remember.

The stepper's unknown x is u, or m(u) under a nonlinear isotherm m. With the capacity C and the rate of decay k, the
terms are C S(d/dt) x + C k x. If there are immobile zones, S(d/dt) is the ordinary derivative, and the zones add their
`Exchange`, which acts on u.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...ldg.interface import Vectors
from ...ldg.isotherm import Isotherm
from ...ldg.medium import is_one
from ...model.functions import Array
from ...runtime.parallel import MPI, allreduce, collective_errors
from .auxiliary_variables import AuxiliaryVariables
from .differences import KEPT, BackwardDifferences, RollingDifferences, bdf_weights
from .exchange import Exchange, ImmobileSeries
from .kernel_terms import Stage
from .memory import Memory
from .waves import WaveAuxiliaryVariables

# The sum of exponentials has this fraction of the tolerance as its accuracy, so that it adds little to the error.
ACCURACY = 0.1
# The first step is at most this fraction of the time in which the fastest empty zone fills, so that it resolves that.
_FIRST_STEP = 0.1


class MemoryTerm:
    """The terms in time. After a step that changes x by d, they equal the `history_term` plus `shift` times d.

    Under an isotherm, the exchange is not proportional to d. Its own shift is then left to the step's equation.

    Attributes:
        differences: the last values of x.
        of_u: the last values of u. They are kept apart only if an exchange needs them.
        weighted_one: the state whose product with x is the mobile mass.
    """

    def __init__(self, memory: Memory, space: Vectors, tol: float, isotherm: Isotherm | None) -> None:
        self.memory = memory
        self.comm = space.comm
        self.isotherm = isotherm
        self.weighted_one = space.one if is_one(memory.capacity) else memory.capacity * space.one
        self.differences = BackwardDifferences(space.initial_state())
        self.of_u = self.differences
        self.exchange = None
        self.immobile = None
        self.variables: AuxiliaryVariables
        accuracy = ACCURACY * tol
        if memory.zones:
            if isotherm:
                self.of_u = BackwardDifferences(self.concentration(self.differences.u))
            self.exchange = Exchange(memory, memory.zones, space, self.of_u, accuracy)
            self.immobile = ImmobileSeries(self.exchange, space, memory.zones.has_concentration)
            self.variables = self.exchange.variables
        elif memory.initial_rate is not None:
            rate = self._rate_of_storage(memory.initial_rate)
            self.variables = WaveAuxiliaryVariables(memory.approximation, memory.tempering, self.of_u, accuracy, rate)
        else:
            self.variables = AuxiliaryVariables(memory.approximation, memory.tempering, self.of_u, accuracy)
        # This says whether an initial state flows into empty immobile zones.
        starts_empty = bool(memory.zones and memory.zones.starts_empty)
        self.fills_zones = starts_empty and bool(allreduce(space.comm, self.of_u.u.any(), MPI.LOR))
        self.h = 0.0
        self.order = 1
        self.stages: Sequence[Stage] = ()  # These belong to the kernels in a formula, which only a subclass has.

    def concentration(self, x: Array) -> Array:
        """Return u, given the stepper's unknown."""
        return self.isotherm.inverse(x).u if self.isotherm else x

    def _rate_of_storage(self, rate_of_u: Array) -> Array:
        """Return dx/dt at t = 0."""
        if not self.isotherm:
            return rate_of_u
        slope = self.isotherm.inverse(self.differences.u).slope
        with collective_errors(self.comm):
            if (slope < 1e-20 * slope.max(initial=1))[rate_of_u != 0].any():
                raise InputError(f"{self.isotherm.label}: its slope is infinite at t = 0. Give no -tldg_initial_rate.")
        return np.divide(rate_of_u, slope, out=np.zeros(len(slope)), where=rate_of_u != 0)

    @property
    def shift(self) -> Array | float:
        memory = self.memory
        if not self.exchange:
            return memory.capacity * (self.variables.shift + memory.decay)
        mobile = memory.capacity * (float(bdf_weights(self.order)[-1]) / self.h + memory.decay)
        return mobile if self.isotherm else mobile + self.exchange.shift[0]

    @property
    def vectors(self) -> int:
        of_differences = sum(1 + len(own.rows) for own in self._nodal_differences)
        return of_differences + self.variables.vectors + (self.exchange.vectors if self.exchange else 0)

    @property
    def _nodal_differences(self) -> list[BackwardDifferences]:
        return [self.differences] if self.of_u is self.differences else [self.differences, self.of_u]

    @property
    def _of_zones(self) -> list[RollingDifferences]:
        """Return the differences of what the immobile zones hold."""
        if not (self.exchange and self.immobile):
            return []
        return [self.immobile.differences, *([self.exchange.amounts] if self.exchange.amounts else [])]

    def first_step(self, time_to_output: float) -> float:
        """Return the longest first step that can follow u into empty zones, given the time of the first output."""
        if not (self.fills_zones and self.exchange):
            return math.inf
        rate = self.variables.fastest_exchange(time_to_output, self.exchange.zones.strength / self.memory.capacity)
        return _FIRST_STEP / float(allreduce(self.comm, rate, MPI.MAX))

    def start(self, h: float, time_to_output: float) -> None:
        """Set up the auxiliary variables for the first step h of the run.

        Empty zones that count as instantaneous fill faster than any step. So they take their part of u0 here.
        """
        self.h = h
        self.variables.start(h, time_to_output)
        if not (self.fills_zones and self.exchange and self.immobile):
            return
        added_slope = self.exchange.instantaneous_capacity() / self.memory.capacity
        if self.isotherm:
            self.of_u.u[:] = self.isotherm.inverse(self.differences.u, added_slope).u
            self.differences.u -= added_slope * self.of_u.u
        else:
            self.differences.u /= 1 + added_slope
        self.immobile.differences.u[:] = self.immobile.measured(self.exchange.empty())

    def set_step(self, t: float, h: float, order: int, delay: float) -> None:
        """Change the step at time t. Zones faster than `delay` count as instantaneous, or if that is 0, h decides."""
        self.variables.set_step(t, h, order, 1 / delay if delay else self.variables.equilibrium_rate(h))
        for differences in (*self._nodal_differences, *self._of_zones):
            differences.rescale(h / self.h, order)
        self.h = h
        self.order = order

    def delay_for(self, time_to_output: float) -> float:
        """Return the relaxation time of the fastest zone that matters to u this long after a jump in the data."""
        return 1 / self.variables.equilibrium_rate(time_to_output)

    def history_term(self, t: float, end: float, out: Array) -> None:
        """Write to `out` the part of the terms after the next step that does not depend on that step's increment."""
        memory = self.memory
        if self.exchange:
            np.dot(bdf_weights(self.order)[:-1] / self.h, self.differences.last(self.order - 1), out)
        else:
            self.variables.history_term(t, end, out)
        if memory.decays:
            out += memory.decay * self.differences.u
        if not is_one(memory.capacity):
            out *= memory.capacity
        if self.exchange:
            self.exchange.history_term(t, end)
            out += self.exchange.history[0]

    def try_step(self, t: float, u: Array) -> None:
        """Follow the immobile zones over the step to time t, which has been solved and leads to this u."""
        if self.of_u is not self.differences:
            np.subtract(u, self.of_u.u, self.of_u.next)
        if self.exchange:
            self.exchange.try_amounts(t)

    def accept(self, x: Array, u: Array) -> None:
        """Accept the step that has been tried, which leads to these values."""
        for differences in self._of_zones:
            differences.accept()
        self.variables.accept()
        self.differences.push(x)
        if self.of_u is not self.differences:
            self.of_u.push(u)
        if len(self.differences.recent) == self.variables.block:
            self._end_block()

    def _end_block(self) -> None:
        self.variables.end_block()
        for differences in self._nodal_differences:
            differences.rewind()

    def mobile_masses(self) -> Array:
        """Return this rank's part of the mobile mass, and of its last increments."""
        return np.append(self.differences.u @ self.weighted_one, self.differences.last(KEPT) @ self.weighted_one)

    def save(self) -> tuple[list[float], list[Array]]:
        """Return the numbers that all ranks agree on, and the blocks of vectors."""
        self._end_block()
        numbers, rows = self.variables.save()
        return numbers, self._blocks(rows)

    def restore(self, t: float, numbers: list[float]) -> list[Array]:
        """Take the numbers that `save` gave, and return the blocks of vectors that are to be filled."""
        rows = self.variables.restore(t, numbers)
        self.h = self.variables.h
        self.order = self.variables.order
        return self._blocks(rows)

    def _blocks(self, of_variables: list[Array]) -> list[Array]:
        of_x, *of_u = ([own.u[None], own.last(KEPT)] for own in self._nodal_differences)
        return [*of_x, *of_variables, *(of_u[0] if of_u else []), *(self.exchange.blocks() if self.exchange else [])]
