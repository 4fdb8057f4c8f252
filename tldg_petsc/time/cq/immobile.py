"""The mass that has left the mobile zone: the time integral of the exchange term, by the scheme itself.

It is linear in the mobile mass, so each rank follows its own share.
"""

from collections.abc import Sequence

import numpy as np

from ...model.settings import UniformSteps
from .history import History
from .weights import ConvolutionWeights, bdf


class ImmobileMass:
    def __init__(self, history: History, exchange: ConvolutionWeights, stepping: UniformSteps) -> None:
        self.history = history
        self.exchange = exchange
        self.derivative = [float(weight) / stepping.dt for weight in bdf(stepping.order)]
        self.recent = [0.0] * stepping.order  # latest first
        self._past = np.zeros(1)

    def advance(self, mobile: float) -> float:
        """The immobile mass at the next level, given the mass of v there."""
        self.history.recall(self._past)
        self.history.push(mobile)
        self.recent = self._integrate(self.exchange.head[0] * mobile - self._past.item(), self.recent)
        return self.recent[0]

    def caused_by(self, mobile: Sequence[float]) -> float:
        """The immobile mass after a few levels of the given mobile masses, with none before them."""
        recent = [0.0] * len(self.recent)
        for rate in np.convolve(self.exchange.weights(len(mobile), 0.0), mobile)[: len(mobile)]:
            recent = self._integrate(rate, recent)
        return recent[0]

    def _integrate(self, rate: float, recent: list[float]) -> list[float]:
        older = sum([a * b for a, b in zip(self.derivative[1:], recent)])
        return [(rate - older) / self.derivative[0], *recent[:-1]]
