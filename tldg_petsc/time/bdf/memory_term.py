"""All that an adaptive run remembers of u: its last values, its memory's states, and the mass that has left it."""

import math

import numpy as np

from ...ldg.interface import Vectors
from ...model.functions import Array
from ...runtime.parallel import MPI, allreduce
from .auxiliary_variables import AuxiliaryVariables
from .differences import KEPT, BackwardDifferences, slope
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
        self.states = AuxiliaryVariables(memory.approximation, memory.tempering, differences, _ACCURACY * tol)
        if memory.initial_rate is not None:
            self.states = WaveAuxiliaryVariables(
                memory.approximation, memory.tempering, differences, _ACCURACY * tol, memory.initial_rate
            )
        # Whether an initial state flows into empty zones.
        self.fills = memory.starts_empty and bool(allreduce(space.comm, differences.u.any(), MPI.LOR))
        # The mobile and immobile mass together are the integral of the memory term. Each rank follows its own share.
        self.whole = BackwardDifferences(np.array([self.one @ (self._held_at_first(space) * differences.u)]))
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
        return self.states.shift

    @property
    def vectors(self) -> int:
        return 1 + len(self.differences.rows) + self.states.vectors

    def first_step(self, time_to_output: float) -> float:
        """The longest that can follow u into empty zones, if it is first needed at this time."""
        if not self.fills:
            return math.inf
        return _FIRST_SHARE / float(allreduce(self.comm, self.states.fastest_exchange(time_to_output), MPI.MAX))

    def start(self, h: float, time_to_output: float) -> None:
        self.h = h
        self.states.start(h, time_to_output)
        if self.fills:
            self.states.empty()

    def set_step(self, t: float, h: float, order: int, delay: float) -> None:
        """Zones that are quicker than `delay` count as instant. If that is 0, the step decides which do."""
        self.states.set_step(t, h, order, 1 / delay if delay else self.states.instant(h))
        for differences in (self.differences, self.whole):
            differences.rescale(h / self.h, order)
        self.h = h
        self.order = order

    def delay_for(self, time_to_output: float) -> float:
        """That of the quickest zone that matters to u at this time after a switch."""
        return 1 / self.states.instant(time_to_output)

    def recall(self, t: float, end: float, out: Array) -> None:
        self.states.recall(t, end, out)

    def accept(self, u: Array, recalled: Array) -> None:
        """Take the step to u, whose increment is in the trail's next row."""
        if self.memory.has_immobile_zone:
            rate = self.one @ (recalled + self.shift * self.differences.next)
            weights = slope(self.order)
            self.whole.next[:] = (self.h * rate - weights[:-1] @ self.whole.last(self.order - 1)) / weights[-1]
            self.whole.push(self.whole.u + self.whole.next)
        self.states.accept()
        self.differences.push(u)
        if len(self.differences.recent) == self.states.block:
            self._settle()

    def _settle(self) -> None:
        self.states.settle()
        self.differences.rewind()
        self.whole.rewind()

    def stepper_series(self, theta: float, u: Array) -> tuple[float, ...]:
        """This rank's share of any immobile mass, at a level between the last two steps where the solution is u."""
        if not self.memory.has_immobile_zone:
            return ()
        return (float(self.whole.interpolate(theta, self.order, np.empty(1))[0] - self.one @ u),)

    def save(self) -> tuple[list[float], Array, list[Array]]:
        """Numbers that all ranks have, numbers that are to be summed over the ranks, and rows of vectors."""
        self._settle()
        numbers, rows = self.states.save()
        shares = np.append(self.whole.u, self.whole.last(KEPT))
        return numbers, shares, [self.differences.u[None], self.differences.last(KEPT), *rows]

    def restore(self, t: float, numbers: list[float], shares: Array) -> list[Array]:
        """Gives the rows, to be filled."""
        rows = self.states.restore(t, numbers)
        self.h = self.states.h
        self.order = self.states.order
        self.whole.u[:] = shares[0]
        self.whole.last(KEPT)[:, 0] = shares[1:]
        return [self.differences.u[None], self.differences.last(KEPT), *rows]
