"""All that an adaptive run remembers of u: its last values, its memory's states, and the mass that has left it."""

import math

import numpy as np

from ...ldg.interface import Vectors
from ...model.functions import Array
from ...runtime.parallel import MPI, allreduce
from .auxiliary_variables import AuxiliaryVariables
from .differences import KEPT, BackwardDifferences, bdf_weights
from .memory import Memory
from .waves import WaveAuxiliaryVariables

_ACCURACY = 0.1  # of the spectrum, relative to the tolerance
_FIRST_SHARE = 0.1  # of the time in which the quickest empty zone fills


class MemoryTerm:
    """After a step from t by the increment d, the memory term is what it recalls, plus `shift` d."""

    def __init__(self, memory: Memory, space: Vectors, tol: float) -> None:
        self.memory = memory
        self.one = space.one
        self.comm = space.comm
        self.differences = differences = BackwardDifferences(space.initial_state())
        self.variables = AuxiliaryVariables(memory.approximation, memory.tempering, differences, _ACCURACY * tol)
        if memory.initial_rate is not None:
            self.variables = WaveAuxiliaryVariables(
                memory.approximation, memory.tempering, differences, _ACCURACY * tol, memory.initial_rate
            )
        # Whether an initial state flows into empty zones.
        self.fills_zones = memory.starts_empty and bool(allreduce(space.comm, differences.u.any(), MPI.LOR))
        # The mobile and immobile mass together are the integral of the memory term. Each rank follows its own share.
        self.total_mass = BackwardDifferences(np.array([self.one @ (self._held_at_first(space) * differences.u)]))
        self.h = 0.0
        self.order = 1

    def _held_at_first(self, space: Vectors) -> Array | float:
        """For each unit of u. If the zones are infinite, only what they gain is counted."""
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
        """The longest that can follow u into empty zones, if it is first needed at this time."""
        if not self.fills_zones:
            return math.inf
        return _FIRST_SHARE / float(allreduce(self.comm, self.variables.fastest_exchange(time_to_output), MPI.MAX))

    def start(self, h: float, time_to_output: float) -> None:
        self.h = h
        self.variables.start(h, time_to_output)
        if self.fills_zones:
            self.variables.empty()

    def set_step(self, t: float, h: float, order: int, delay: float) -> None:
        """Zones that are quicker than `delay` count as instant. If that is 0, the step decides which do."""
        self.variables.set_step(t, h, order, 1 / delay if delay else self.variables.equilibrium_rate(h))
        for differences in (self.differences, self.total_mass):
            differences.rescale(h / self.h, order)
        self.h = h
        self.order = order

    def delay_for(self, time_to_output: float) -> float:
        """That of the quickest zone that matters to u at this time after a switch."""
        return 1 / self.variables.equilibrium_rate(time_to_output)

    def history_term(self, t: float, end: float, out: Array) -> None:
        self.variables.history_term(t, end, out)

    def accept(self, u: Array, history: Array) -> None:
        """Take the step to u, whose increment is in the trail's next row."""
        if self.memory.has_immobile_zone:
            rate = self.one @ (history + self.shift * self.differences.next)
            weights = bdf_weights(self.order)
            self.total_mass.next[:] = (self.h * rate - weights[:-1] @ self.total_mass.last(self.order - 1)) / weights[
                -1
            ]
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
        """This rank's share of any immobile mass, at a level between the last two steps where the solution is u."""
        if not self.memory.has_immobile_zone:
            return ()
        return (float(self.total_mass.interpolate(theta, self.order, np.empty(1))[0] - self.one @ u),)

    def save(self) -> tuple[list[float], Array, list[Array]]:
        """Numbers that all ranks have, numbers that are to be summed over the ranks, and rows of vectors."""
        self._end_block()
        numbers, rows = self.variables.save()
        shares = np.append(self.total_mass.u, self.total_mass.last(KEPT))
        return numbers, shares, [self.differences.u[None], self.differences.last(KEPT), *rows]

    def restore(self, t: float, numbers: list[float], shares: Array) -> list[Array]:
        """Gives the rows, to be filled."""
        rows = self.variables.restore(t, numbers)
        self.h = self.variables.h
        self.order = self.variables.order
        self.total_mass.u[:] = shares[0]
        self.total_mass.last(KEPT)[:, 0] = shares[1:]
        return [self.differences.u[None], self.differences.last(KEPT), *rows]
