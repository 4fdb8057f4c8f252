"""The mass in the immobile zone, which is the time integral of the exchange term, computed by BDF.

It is linear in the mobile mass, so each rank follows its own part.
"""

from collections.abc import Sequence

import numpy as np

from ...model.settings import UniformSteps
from .history import History
from .weights import ConvolutionWeights, bdf


class ImmobileMass:
    """The immobile mass on uniform steps. Its `history` holds the mobile mass of each level."""

    def __init__(self, history: History, exchange: ConvolutionWeights, stepping: UniformSteps) -> None:
        self.history = history
        self.exchange = exchange
        self.derivative = [float(weight) / stepping.dt for weight in bdf(stepping.order)]
        self.recent = [0.0] * stepping.order  # The latest mass comes first.
        self._past = np.zeros(1)

    def advance(self, mobile: float) -> float:
        """Return the immobile mass at the next level, given the mass of v there."""
        self.history.convolve(self._past)
        self.history.push(mobile)
        self.recent = self._integrate(self.exchange.head[0] * mobile - self._past.item(), self.recent)
        return self.recent[0]

    def caused_by(self, mobile: Sequence[float]) -> float:
        """Return the immobile mass after a few levels with the given mobile masses, if there were none before them."""
        recent = [0.0] * len(self.recent)
        for rate in np.convolve(self.exchange.weights(len(mobile), 0.0), mobile)[: len(mobile)]:
            recent = self._integrate(rate, recent)
        return recent[0]

    def _integrate(self, rate: float, recent: list[float]) -> list[float]:
        """Return the recent masses after one more step of BDF with this rate of exchange."""
        older = sum([a * b for a, b in zip(self.derivative[1:], recent)])
        return [(rate - older) / self.derivative[0], *recent[:-1]]
