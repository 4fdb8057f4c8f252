"""The error of adaptive steps, as a multiple of what is allowed. Sizes are the largest values at any node."""

import math

import numpy as np

from ..problem import Adaptive, Array
from ..runtime.parallel import MPI, total
from ..space.interface import Vectors
from .control import Control, lasting_share
from .drive import Drive
from .implicit import LinearStep
from .past import Past
from .position import Position

_ATOL = 1e-9  # of the largest u so far
_NOT_STIFF = 100  # the shift over A's fastest rate, beyond which no error is damped


class Estimate:
    def __init__(
        self, space: Vectors, stepping: Adaptive, control: Control, past: Past, equation: LinearStep, at: Position
    ) -> None:
        self.comm, self.stepping, self.control = space.comm, stepping, control
        self.past, self.equation, self.at = past, equation, at
        self.drive: Drive = equation.drive
        self._to_nodes, (self._work, self._values) = 1 / space.one, np.empty((2, space.size))

    def sizes(self, *states: Array) -> list[float]:
        """inf for one that is not finite."""
        sizes = []
        for state in states:
            values = np.multiply(state, self._to_nodes, self._values)
            size = float(max(values.max(), -values.min()))
            sizes.append(math.inf if math.isnan(size) else size)
        return total(self.comm, sizes, MPI.MAX).tolist() if self.comm.size > 1 else sizes

    def of_step(self, t: float, difference: Array, u: Array) -> tuple[float, float]:
        """The error and the size of a step to u at time t, which lies `difference` from the extrapolation."""
        distance, size = self.sizes(difference, u)
        if not math.isfinite(distance + size):
            return math.inf, size
        error = distance / (self.at.allowed * self._scale(size))
        if error > 1 and (noise := self._noise(t)):
            error = min(error, distance / _amplified(noise, self.past.order))
        return error, size

    def of_orders(self) -> dict[int, float]:
        """The error that the last step would have had at each order up to the next."""
        past = self.past
        scale, noise, errors = self._scale(self.at.size), self._noise(self.at.t), {}
        # Lower orders matter only where the higher may be unstable.
        lowest = 1 if self.control.stability.matters else max(1, past.order - 1)
        for order in range(lowest, min(past.order + 1, self.stepping.order) + 1):
            (distance,) = self.sizes(past.trail.difference(order + 1, self._work))
            errors[order] = distance / max(self.allowed(order) * scale, _amplified(noise, order))
        return errors

    def allowed(self, order: int) -> float:
        at, past = self.at, self.past
        until = max(at.elapsed + (order + 1) * past.h, at.delay)
        # An initial state in empty zones is a pulse: errors in its mass do not fade.
        fading = 1.0 if past.fills and not at.start else self.control.fading(until, at.need)
        return self.control.allowed(past.h, order, at, fading)

    def _scale(self, size: float) -> float:
        """What errors are relative to. The sizes just before cover a solution that passes through zero."""
        at = self.at
        atol = _ATOL * at.largest if self.stepping.atol is None else self.stepping.atol
        return max(size, at.size, at.size_before, atol, at.expected if at.elapsed < at.need else 0.0, 1e-280)

    def lasting(self) -> float:
        """The share of the last step's error that piles up, by what shift (A + shift)^-1 leaves of it."""
        at, past = self.at, self.past
        if self.control.symbol(1 / past.h) > _NOT_STIFF * self.equation.fastest_rate:
            return 1.0
        difference = past.trail.difference(past.order + 1, self._work)
        whole, left = self.sizes(
            difference, self.equation.response(at.steps, self.equation.shift * difference, difference)
        )
        if not 0 < left < whole:
            return 1.0
        pile_up, _ = self.control.pile_up(past.h, past.order, at)
        # A wave's errors turn rather than decay, unless they are stiff.
        return lasting_share(
            left / whole, at.size / (at.size_before or math.inf), 0 if past.memory.is_wave else pile_up
        )

    def _noise(self, t: float) -> float:
        """How much of u is owed to what is meaningless in the data."""
        load = self.drive.noise(t, (self.past.order + 1) * self.past.h)
        if load is None:
            return 0.0
        (noise,) = self.sizes(self.equation.response(self.at.steps + 1, load, 0.0))
        return noise if math.isfinite(noise) else 0.0


def _amplified(noise: float, order: int) -> float:
    """Each difference doubles noise."""
    return noise * 2 ** (order + 2)
