"""All that an adaptive run remembers of one species: its last values, its auxiliary variables, and its total mass."""

import math

import numpy as np

from ...ldg.interface import Vectors
from ...model.functions import Array
from ...runtime.parallel import MPI, allreduce
from .auxiliary_variables import AuxiliaryVariables
from .differences import KEPT, BackwardDifferences, bdf_weights
from .memory import Memory
from .waves import WaveAuxiliaryVariables

# The sum of exponentials has this fraction of the tolerance as its accuracy, so that it adds little to the error.
_ACCURACY = 0.1
# The first step is at most this fraction of the time in which the fastest empty zone fills, so that it resolves that.
_FIRST_STEP = 0.1


class MemoryTerm:
    """The terms in time. After a step by the increment d, they equal the `history_term` plus `shift` times d."""

    def __init__(self, memory: Memory, space: Vectors, tol: float) -> None:
        self.memory = memory
        self.one = space.one
        self.comm = space.comm
        differences = BackwardDifferences(space.initial_state())
        self.differences = differences
        self.variables = AuxiliaryVariables(memory.approximation, memory.tempering, differences, _ACCURACY * tol)
        if memory.initial_rate is not None:
            self.variables = WaveAuxiliaryVariables(
                memory.approximation, memory.tempering, differences, _ACCURACY * tol, memory.initial_rate
            )
        # This says whether an initial state flows into empty immobile zones.
        self.fills_zones = memory.starts_empty and bool(allreduce(space.comm, differences.u.any(), MPI.LOR))
        # The mobile and immobile mass together are the integral of the memory term. Each rank follows its own part.
        self.total_mass = BackwardDifferences(np.array([self.one @ (self._held_at_first(space) * differences.u)]))
        self.h = 0.0
        self.order = 1

    def _held_at_first(self, space: Vectors) -> Array | float:
        """Return the total mass at t = 0 for each unit of u. Of infinite zones, only the later gain is counted."""
        if self.memory.starts_empty or not self.memory.has_immobile_zone:
            return 1.0
        capacity = self.memory.approximation.capacity()
        return capacity if allreduce(space.comm, np.isfinite(capacity).all(), MPI.LAND) else 1.0

    @property
    def shift(self) -> Array | float:
        return self.variables.shift

    @property
    def vectors(self) -> int:
        return 1 + len(self.differences.rows) + self.variables.vectors

    def first_step(self, time_to_output: float) -> float:
        """Return the longest first step that can follow u into empty zones, given the time of the first output."""
        if not self.fills_zones:
            return math.inf
        return _FIRST_STEP / float(allreduce(self.comm, self.variables.fastest_exchange(time_to_output), MPI.MAX))

    def start(self, h: float, time_to_output: float) -> None:
        """Set up the auxiliary variables for the first step h of the run."""
        self.h = h
        self.variables.start(h, time_to_output)
        if self.fills_zones:
            self.variables.empty()

    def set_step(self, t: float, h: float, order: int, delay: float) -> None:
        """Change the step at time t. Zones faster than `delay` count as instantaneous, or if that is 0, h decides."""
        self.variables.set_step(t, h, order, 1 / delay if delay else self.variables.equilibrium_rate(h))
        for differences in (self.differences, self.total_mass):
            differences.rescale(h / self.h, order)
        self.h = h
        self.order = order

    def delay_for(self, time_to_output: float) -> float:
        """Return the relaxation time of the fastest zone that matters to u this long after a jump in the data."""
        return 1 / self.variables.equilibrium_rate(time_to_output)

    def history_term(self, t: float, end: float, out: Array) -> None:
        """Write to `out` the part of the term after the next step that does not depend on that step's increment."""
        self.variables.history_term(t, end, out)

    def try_total_mass(self, history: Array) -> float:
        """Advance the total mass over the step that has this `history` term, whose increment is in `differences.next`.

        Return this rank's part of the distance of the new mass from its prediction.
        """
        mass = self.total_mass
        rate = self.one @ (history + self.shift * self.differences.next)
        weights = bdf_weights(self.order)
        predicted = np.empty(1)
        mass.predict(self.order, predicted)
        mass.next[:] = (self.h * rate - weights[:-1] @ mass.last(self.order - 1)) / weights[-1]
        return float(mass.next[0] - predicted[0])

    def accept(self, u: Array) -> None:
        """Accept the step to u. Its increment is in `differences.next`, and any total mass has been tried."""
        if self.memory.has_immobile_zone:
            self.total_mass.push(self.total_mass.u + self.total_mass.next)
        self.variables.accept()
        self.differences.push(u)
        if len(self.differences.recent) == self.variables.block:
            self._end_block()

    def _end_block(self) -> None:
        self.variables.end_block()
        self.differences.rewind()
        self.total_mass.rewind()

    def stepper_series(self, theta: float, u: Array) -> tuple[float, ...]:
        """Return this rank's part of any immobile mass at the fraction theta of the last step, given u there."""
        if not self.memory.has_immobile_zone:
            return ()
        return (float(self.total_mass.interpolate(theta, self.order, np.empty(1))[0] - self.one @ u),)

    def save(self) -> tuple[list[float], Array, list[Array]]:
        """Return the numbers that all ranks agree on, those that are to be summed over them, and blocks of vectors."""
        self._end_block()
        numbers, rows = self.variables.save()
        masses = np.append(self.total_mass.u, self.total_mass.last(KEPT))
        return numbers, masses, [self.differences.u[None], self.differences.last(KEPT), *rows]

    def restore(self, t: float, numbers: list[float], masses: Array) -> list[Array]:
        """Take the numbers that `save` gave, and return the blocks of vectors that are to be filled."""
        rows = self.variables.restore(t, numbers)
        self.h = self.variables.h
        self.order = self.variables.order
        self.total_mass.u[:] = masses[0]
        self.total_mass.last(KEPT)[:, 0] = masses[1:]
        return [self.differences.u[None], self.differences.last(KEPT), *rows]
