"""One unknown under adaptive steps: its past, its data, and its error as a multiple of what is allowed.

Sizes are the largest values at any node.
"""

import math

import numpy as np

from ...ldg.interface import Vectors
from ...model.functions import Array
from ...model.settings import Adaptive
from ...runtime.parallel import MPI, total
from .differences import Tally
from .error_control import Control, lasting_share
from .forcing import Drive
from .limits import Limits
from .memory import Memory
from .memory_term import Past
from .state import Position, Scale

SOON = 1 / 30  # of the time until u is needed: by then it has most of its size, and the quick zones have caught up
_ATOL = 1e-9  # of the largest u so far
_GLIMPSE = 1e-5  # of the size of a rejected step, which may overstate u


class Unknown:
    def __init__(self, space: Vectors, memory: Memory, stepping: Adaptive, limits: Limits, at: Position) -> None:
        self.comm, self.memory, self.stepping, self.limits, self.at = space.comm, memory, stepping, limits, at
        self.past, self.drive = Past(memory, space, stepping.tol), Drive(space, stepping)
        self.scale, self.trail = Scale(), self.past.trail
        self.control = Control(memory, stepping, limits, at, self.scale)
        self._to_nodes = 1 / space.one
        self.recalled, self.predicted, self._values = np.empty((3, space.size))
        self.solution = self.trail.u  # of the step being tried
        self._tried_size = 0.0
        self.first_expected = 0.0  # the size expected when the stretch began, against which its first errors were held
        self.faces = space.faces
        self.outflow = Tally(np.zeros(len(space.faces)))  # this rank's shares

    def sizes(self, *states: Array) -> list[float]:
        """inf for one that is not finite."""
        sizes = []
        for state in states:
            values = np.multiply(state, self._to_nodes, self._values)
            size = float(max(values.max(), -values.min()))
            sizes.append(math.inf if math.isnan(size) else size)
        return total(self.comm, sizes, MPI.MAX).tolist() if self.comm.size > 1 else sizes

    def begin(self, expected: float) -> None:
        """At the start of a stretch, in which it will reach at least that size."""
        at, scale = self.at, self.scale
        scale.expected, scale.lasting = expected, 1.0
        scale.delay = self.past.delay_for(at.need)

    def set_step(self, h: float, order: int) -> None:
        at, scale = self.at, self.scale
        scale.lasting = min(1.0, scale.lasting * max(1.0, self.past.h / h))
        if at.elapsed >= SOON * at.need:  # the data have no feature before u is needed, so u is smooth now
            scale.delay = 0.0
        scale.delay = min(scale.delay, self.past.delay_for(at.need))
        if self.past.h:
            for tally in (self.outflow, *self.drive.integrals):
                tally.respace(h / self.past.h, order)
        self.past.set_step(at.t, h, order, scale.delay)
        scale.allowed = self.allowed(order)

    def predict(self, end: float) -> None:
        """Recall the past for the next step, and put a guess at its increment in the trail."""
        self.past.recall(self.at.t, end, self.recalled)
        self.trail.predict(self.past.order, self.predicted)
        self.trail.next[:] = self.predicted
        self.drive.predict(self.at.t, min(self.at.t + self.at.h, end), self.at.h, self.past.order)

    def error(self) -> float:
        """That of the step being tried, from its distance to the guess."""
        self.predicted -= self.trail.next
        self._distance, self._tried_size = self.sizes(self.predicted, self.solution)
        if not math.isfinite(self._distance + self._tried_size):
            return math.inf
        return self._distance / self.threshold(self._tried_size)

    def error_over(self, noise: float) -> float:
        """The same, as a multiple of what such noise in u would make it."""
        return self._distance / _amplified(noise, self.past.order) if noise else math.inf

    def accept(self) -> None:
        scale, size = self.scale, self._tried_size
        self.past.accept(self.solution, self.recalled)
        self.drive.accept()
        scale.size_before, scale.size, scale.largest = scale.size, size, max(scale.largest, size)

    def tallies(self, theta: float, u: Array) -> list[float]:
        """This rank's shares of its series, at a level between the last two steps where the solution is u."""
        outflows = self.outflow.at(theta, self.at.order, np.empty(len(self.faces))).tolist() if self.faces else []
        return [*self.past.tallies(theta, u), *outflows]

    @property
    def tally_names(self) -> list[str]:
        masses = ["immobile_mass"] if self.memory.mobile else []
        return masses + [f"flux_{face}" for face in self.faces]

    def reject(self) -> None:
        """No step is accurate relative to nothing. So where u sets in unannounced, a rejected step gives it a scale."""
        scale = self.scale
        if not scale.largest and math.isfinite(self._tried_size):
            if self.at.elapsed:
                scale.largest = _GLIMPSE * self._tried_size
            else:
                scale.expected = max(scale.expected, self._tried_size)

    def errors_at(self, orders: range, noise: float) -> list[float]:
        """Those that the last step would have had."""
        reference, errors = self._reference(self.scale.size), []
        for order in orders:
            (distance,) = self.sizes(self.difference(order))
            errors.append(distance / max(self.allowed(order) * reference, _amplified(noise, order)))
        return errors

    def difference(self, order: int) -> Array:
        """The one that measures the last step's error at that order."""
        return self.trail.difference(order + 1, self.predicted)

    def allowed(self, order: int) -> float:
        at, past = self.at, self.past
        until = max(at.elapsed + (order + 1) * past.h, self.scale.delay)
        # An initial state in empty zones is a pulse: errors in its mass do not fade.
        fading = 1.0 if past.fills and not at.start else self.control.fading(until, at.need)
        return self.control.allowed(past.h, order, fading)

    def threshold(self, size: float) -> float:
        """The largest difference that a step to a state of this size may have."""
        return self.scale.allowed * self._reference(size)

    def _reference(self, size: float) -> float:
        """What errors are relative to. The sizes just before cover a solution that passes through zero."""
        at, scale = self.at, self.scale
        expected = scale.expected if at.elapsed < at.need else 0.0
        return max(size, scale.size, scale.size_before, self.atol, expected, 1e-280)

    @property
    def atol(self) -> float:
        return _ATOL * self.scale.largest if self.stepping.atol is None else self.stepping.atol

    def note_damping(self, difference: Array, damped: Array) -> None:
        """Judge how long errors last, by what a step leaves of one."""
        scale, (whole, left) = self.scale, self.sizes(difference, damped)
        scale.lasting = 1.0
        if 0 < left < whole:
            # A wave's errors turn rather than decay, unless they are stiff.
            pile_up = 0 if self.memory.is_wave else self.control.pile_up(self.past.h, self.past.order)[0]
            scale.lasting = lasting_share(left / whole, scale.size / (scale.size_before or math.inf), pile_up)


def _amplified(noise: float, order: int) -> float:
    """Each difference doubles noise."""
    return noise * 2 ** (order + 2)
