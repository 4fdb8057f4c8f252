"""Which steps are stable at which order. From order 3 on, BDF fails on some waves."""

import numpy as np

from ...model.functions import Array
from .exponential_sum import ExponentialSum
from .memory import Memory
from .responses import one_step

_GROWTH = 1e-4  # in a step, what counts as none: the error estimate sees so slow a growth in time
_SHIFTS = np.exp(-1j * np.pi * np.linspace(0, 1, 97)[:, None] ** 1.5 - _GROWTH)  # by a step back, on such waves
_ROUGH = 1e-4  # the accuracy of the spectrum


class Stability:
    def __init__(self, memory: Memory, waves: Array) -> None:
        self.memory = memory
        self.consider(waves)

    def consider(self, waves: Array) -> None:
        """These are eigenvalues of A."""
        self.sizes = np.abs(waves)
        self.angles = np.abs(np.angle(waves))
        self.fastest_turn = float(np.abs(waves.imag).max(initial=0))
        self._known: dict[tuple[float, int], bool] = {}

    @property
    def matters(self) -> bool:
        return len(self.sizes) > 0

    def allows(self, h: float, order: int) -> bool:
        if order <= 2 or not self.matters:
            return True
        if (h, order) not in self._known:
            # The locus bounds the values of -eigenvalue that grow. It moves outward all the way round.
            locus = self._locus(h, order)
            reach = np.interp(self.sizes, np.maximum.accumulate(np.abs(locus)), np.abs(np.unwrap(np.angle(locus))))
            self._known[h, order] = not np.any(reach + self.angles > np.pi)
        return self._known[h, order]

    def _locus(self, h: float, order: int) -> Array:
        """The memory term that the scheme gives each wave, over the wave itself."""
        approximation = self.memory.reference_approximation
        tempering = self.memory.tempering
        exponential_sum = ExponentialSum.between(1e-3 / h, 1e2 / h, _ROUGH)
        rates = approximation.rates(exponential_sum)
        of_increments, of_value = one_step(rates, tempering, h, order)
        driving = (1 - _SHIFTS) * (_SHIFTS ** np.arange(order - 1, -1, -1) @ of_increments) + of_value
        states = driving / (1 - np.append(0.0, np.exp(-(rates + tempering) * h)) * _SHIFTS)
        locus = states @ approximation.weights(exponential_sum, np.zeros(1)).table[:, 0]
        return np.asarray(locus * states[:, 0] if self.memory.is_wave else locus)
