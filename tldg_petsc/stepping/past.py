"""All that an adaptive run remembers of u: its last values, its memory's states, and the mass that has left it."""

import numpy as np

from ..memory.spectra import Memory
from ..memory.states import States
from ..memory.trail import BLOCK, KEPT, Trail, slope
from ..problem import Array

_ACCURACY = 0.1  # of the spectrum, relative to the tolerance


class Past:
    """After a step from t by the increment d, the memory term is `recall(t)` + `shift` d."""

    def __init__(self, memory: Memory, initial: Array, one: Array, tol: float, fills: bool) -> None:
        """It `fills` if an initial state flows into zones that start empty."""
        self.memory, self.one, self.fills = memory, one, fills
        self.trail = Trail(initial)
        self.states = States(memory.spectrum, memory.damping, self.trail, _ACCURACY * tol)
        # The mobile and immobile mass together are the integral of the memory term. Each rank follows its own share.
        self.whole = Trail(np.array([one @ initial]))
        self.h, self.order = 0.0, 1

    @property
    def shift(self) -> float:
        return self.states.shift

    @property
    def vectors(self) -> int:
        return 1 + len(self.trail.rows) + self.states.vectors

    def start(self, h: float, need: float) -> None:
        """`need` is the time at which u is first needed."""
        self.h = h
        self.states.start(h, need)
        if self.fills:  # no step could follow u into the zones that count as instant, so they fill at once
            self.trail.u /= self.states.weights[0, 0]
            self.states.z[:] = self.trail.u

    def set_step(self, t: float, h: float, order: int, delay: float) -> None:
        """Zones that are quicker than `delay` count as instant. If that is 0, the step decides which do."""
        self.states.set_step(t, h, order, 1 / delay if delay else self.states.instant(h))
        for trail in (self.trail, self.whole):
            trail.respace(h / self.h, order)
        self.h, self.order = h, order

    def delay_for(self, need: float) -> float:
        """That of the quickest zone that matters to u at this time after a switch."""
        return 1 / self.states.instant(need)

    def recall(self, t: float, out: Array) -> None:
        self.states.recall(t, out)

    def accept(self, u: Array, recalled: Array) -> None:
        """Take the step to u, whose increment is in the trail's next row."""
        if self.memory.mobile:
            rate, weights = self.one @ recalled + self.shift * (self.one @ self.trail.next), slope(self.order)
            self.whole.next[:] = (self.h * rate - weights[:-1] @ self.whole.last(self.order - 1)) / weights[-1]
            self.whole.push(self.whole.u + self.whole.next)
        self.trail.push(u)
        if len(self.trail.recent) == BLOCK:
            self._settle()

    def _settle(self) -> None:
        self.states.settle()
        self.trail.rewind()
        self.whole.rewind()

    def immobile_mass(self, theta: float, u: Array) -> float:
        """This rank's share, at a level between the last two steps at which the solution is u."""
        return float(self.whole.at(theta, self.order, np.empty(1))[0] - self.one @ u)

    def save(self) -> tuple[list[float], Array, list[Array]]:
        """Numbers that all ranks have, numbers that are to be summed over the ranks, and rows of vectors."""
        self._settle()
        numbers, z = self.states.save()
        return (
            numbers,
            np.append(self.whole.u, self.whole.last(KEPT)),
            [self.trail.u[None], self.trail.last(KEPT), z],
        )

    def restore(self, numbers: list[float], shares: Array) -> list[Array]:
        """Gives the rows, to be filled."""
        z = self.states.restore(numbers)
        self.h, self.order = self.states.h, self.states.order
        self.whole.u[:], self.whole.last(KEPT)[:, 0] = shares[0], shares[1:]
        return [self.trail.u[None], self.trail.last(KEPT), z]
