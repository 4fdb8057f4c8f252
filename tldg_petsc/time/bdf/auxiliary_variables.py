"""The states z_k of a spectrum, and the memory term that they give.

Only rates between about 1 / t and 1 / h need a vector. The window of them slides as the run goes on: a slower rate's
state is interpolated from the ladder's Chebyshev points, and a faster one's follows from the step's polynomial.
Within a block of equal steps the states are left alone, and their share of each step is worked out beforehand.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...model.functions import Array
from .approximations import RationalApproximation
from .differences import BLOCK, KEPT, BackwardDifferences
from .exponential_sum import ExponentialSum, node_above, spacing_for
from .history_sum import history_sum_for
from .responses import one_step, responses

_CACHE = 2**16  # numbers worked on at a time
_AHEAD = 16.0  # how far, as a multiple of the time so far, the ladder is laid for
_COARSEST = 1e-7  # so that the quickest zones have caught up long before they are made finer
_FORGOTTEN = 750.0  # r t beyond which exp(-r t) underflows
_SPARE_NODES = 8  # that the ladder may keep at its top, so that its weights are seldom worked out again


def most_vectors(tol: float) -> int:
    """About how many a run holds, with the trail's. It is at the start, where the steps are shortest."""
    return 1 + KEPT + 2 * BLOCK + round(10 + math.log(1000 / tol) / spacing_for(tol / 10))


class AuxiliaryVariables:
    def __init__(
        self, approximation: RationalApproximation, tempering: float, differences: BackwardDifferences, accuracy: float
    ) -> None:
        self.approximation = approximation
        self.tempering = tempering
        self.differences = differences
        self.accuracy = accuracy
        self.exponential_sum = ExponentialSum(accuracy, 0, 0)
        self.z = np.zeros((0, len(differences.u)))  # for the slowest of `rates`
        self.h = 0.0
        self.order = 1
        self._ahead = np.empty((BLOCK, len(differences.u)))
        self._block_begun = False
        self._t = 0.0

    @property
    def vectors(self) -> int:
        return len(self.z) + BLOCK * (1 if self.weights.materials is None else 2)

    def start(self, h: float, horizon: float) -> None:
        """Lay out states of zero for a first step h, and rates that serve at the time `horizon`."""
        self._use(ExponentialSum.between(1 / horizon, self.equilibrium_rate(horizon), self.accuracy))
        self.h = h
        self._resize(self._count_for(h))

    def fastest_exchange(self, horizon: float) -> float:
        """A bound on the rates at which u and the zones that `start` lays out come to equilibrium."""
        exponential_sum = ExponentialSum.between(1 / horizon, self.equilibrium_rate(horizon), self.accuracy)
        table = self.approximation.weights(exponential_sum, np.zeros(1)).table
        return float(
            self.approximation.rates(exponential_sum).max(initial=1e-300) + (table[1:].sum(axis=0) / table[0]).max()
        )

    def empty(self) -> None:
        """Make the zones empty. No step could follow u into those that count as instant, so they fill at once."""
        table, materials = self.weights
        self.differences.u /= table[0, 0] if materials is None else table[0, materials]
        self.z[:] = self.differences.u

    def equilibrium_rate(self, time: float) -> float:
        """The rate from which on a zone follows at once what takes this time."""
        return (1 / time + self.tempering) / math.sqrt(min(self.accuracy, _COARSEST))

    def _resize(self, count: int) -> None:
        """In place, since a copy would double the memory. No view of `z` outlives a call."""
        self.z.resize((count, len(self.differences.u)), refcheck=False)

    def _node_above(self, rate: float) -> int:
        return node_above(rate, self.accuracy)

    def _use(self, exponential_sum: ExponentialSum) -> None:
        self.exponential_sum, self.rates = exponential_sum, self.approximation.rates(exponential_sum)
        self.weights = self.approximation.weights(exponential_sum, np.array([self._t]))

    def set_step(self, t: float, h: float, order: int, fastest: float) -> None:
        """Go on from time t with other steps, and rates up to `fastest`. Call it before the trail is respaced."""
        self.end_block()
        self._t = t
        low = self._low_for(t + BLOCK * h)
        high = self._node_above(fastest)
        if high <= self.exponential_sum.high <= high + _SPARE_NODES:
            high = self.exponential_sum.high
        self._move_to(ExponentialSum(self.accuracy, low, max(low, high)))
        self._keep(self._count_for(min(h, self.h)))  # a longer step may yet be rejected
        self.h = h
        self.order = order
        self._plan()

    def _count_for(self, h: float) -> int:
        """How many states outlast a step."""
        if not self.approximation.is_continuous:
            return len(self.rates)
        lasting = int(np.searchsorted(self.exponential_sum.rates, -math.log(self.accuracy) / h))
        return max(self.exponential_sum.slow_count, lasting)

    def _low_for(self, t: float) -> int:
        """The lowest rung that serves up to time t."""
        if not self.approximation.is_continuous:
            return self.exponential_sum.low
        if slowest := self.tempering + self.rates[0]:
            t = min(t, _FORGOTTEN / slowest)
        if self._node_above(1 / t) >= self.exponential_sum.low:
            return self.exponential_sum.low
        return self._node_above(1 / (_AHEAD * t))

    def _move_to(self, exponential_sum: ExponentialSum) -> None:
        old = self.exponential_sum
        if exponential_sum == old or not self.approximation.is_continuous:
            return
        if exponential_sum.low < old.low:
            slow = old.slow_count
            added = old.low - exponential_sum.low
            held = len(self.z)
            spread = old.interpolation(exponential_sum.rates[: slow + added])
            self._resize(held + added)
            for part in self._chunks():
                self.z[:, part] = np.vstack([spread @ self.z[:slow, part], self.z[slow:held, part]])
        self._use(exponential_sum)

    def _keep(self, count: int) -> None:
        held = len(self.z)
        self._resize(count)
        if count <= held:
            return
        # A new state is what repeating the last step since t = 0 would give. Most are so fast that only that counts.
        rates = self.rates[held:count]
        differences = self.differences
        of_increments, of_value = one_step(rates, self.tempering, self.h, self.order)
        repeated = np.expm1(-(rates + self.tempering) * self._t) / np.expm1(-(rates + self.tempering) * self.h)
        gains = (np.vstack([of_increments, of_value])[:, 1:] * repeated).T
        for part in self._chunks():
            self.z[held:, part] = gains @ np.vstack([differences.last(self.order)[:, part], differences.u[part]])

    def _plan(self) -> None:
        # Weights that vary in both space and time are too many to be worked out ahead.
        self.block = 1 if self.weights.materials is not None and not self.approximation.is_steady else BLOCK
        self._responses = responses(self.rates, self.tempering, self.h, self.order, self.block)
        self._history_sum = history_sum_for(self._responses, self.weights, len(self.z))
        self.shift = self._history_sum.shift(0)

    def _chunks(self) -> Iterator[slice]:
        width = _CACHE // (len(self.z) + BLOCK)
        return (slice(start, start + width) for start in range(0, len(self.differences.u), width))

    def history_term(self, t: float, end: float, out: Array) -> None:
        """The memory term after the step from t, less `shift` times that step's increment. No step passes `end`."""
        if not self._block_begun:
            self._begin_block(t, end)
        recent = self.differences.recent
        self._history_sum.within(recent, out)
        out += self._ahead[len(recent)]
        self.shift = self._history_sum.shift(len(recent))

    def _begin_block(self, t: float, end: float) -> None:
        if (low := self._low_for(t + BLOCK * self.h)) < self.exponential_sum.low:
            self._move_to(ExponentialSum(self.accuracy, low, self.exponential_sum.high))
            self._plan()
        if not self.approximation.is_steady:
            self.weights = self.approximation.weights(
                self.exponential_sum, np.minimum(t + self.h * np.arange(1, self.block + 1), end)
            )
            self._history_sum = history_sum_for(self._responses, self.weights, len(self.z))
        before = self.differences.last(self.order - 1)
        u = self.differences.u
        for part in self._chunks():
            ahead = self._history_sum.ahead(part, self.z[:, part], np.vstack([before[:, part], u[part]]))
            self._ahead[: self.block, part] = ahead
        self._block_begun = True

    def accept(self) -> None:
        """The trail is about to take its next increment."""

    def end_block(self) -> None:
        """Bring the states up to the latest step, and end the block. Rewind the trail afterwards."""
        differences = self.differences
        steps = len(self.differences.recent)
        begun = self._block_begun
        self._block_begun = False
        if not (begun and steps and len(self.z)):
            return
        held = slice(1, 1 + len(self.z))
        known = self._responses
        *of_before, of_value = known.to_before[steps - 1, :, held]
        # The value at the block's start is the latest, less the block's increments.
        gains = np.vstack([*of_before, known.to_increment[steps - 1 :: -1, held] - of_value]).T
        increments = differences.rows[KEPT - self.order + 1 : differences.stop]
        decay = known.decay[steps - 1, held, None]
        usual = np.setbufsize(256)  # with a larger buffer, NumPy copies each strided row before it adds
        for part in self._chunks():
            z = self.z[:, part]
            z *= decay
            z += gains @ increments[:, part]
            if self.tempering:
                z += np.outer(of_value, differences.u[part])
        np.setbufsize(usual)

    def save(self) -> tuple[list[float], list[Array]]:
        """Some numbers, and rows of vectors. Settle first."""
        return [self.exponential_sum.low, self.exponential_sum.high, len(self.z), self.h, self.order], [self.z]

    def restore(self, t: float, numbers: list[float]) -> list[Array]:
        """Gives the rows, to be filled."""
        low, high, count, self.h, order = numbers
        self._t = t
        self.order = int(order)
        self._use(ExponentialSum(self.accuracy, int(low), int(high)))
        self._resize(int(count))
        self._plan()
        return [self.z]
