"""Memories as spectra of rates: S(s) = m s + sum of w_k s / (s + r_k).

The memory term is then m u' + sum of w_k z_k, with z_k' = -r_k z_k + u'. A spectrum has a column of weights for each
material of the medium: m first, and then the w_k.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..problem import Array
from .ladder import Ladder


class Spectrum(Protocol):
    @property
    def continuous(self) -> bool:
        """Whether it has weight on the ladder's rates."""

    def rates(self, ladder: Ladder) -> Array: ...

    def weights(self, ladder: Ladder, t: float) -> Array: ...

    def symbol(self, s: Any) -> Any:
        """S(s), for the material that is nearest to d/dt. Steps are judged by that."""


@dataclass(frozen=True)
class PowerLaws:
    """local s, plus the sum of strength ((s + shift)^alpha - shift^alpha) / alpha over some orders."""

    orders: Array
    strengths: Array
    shift: float = 0.0
    local: float = 0.0

    @property
    def continuous(self) -> bool:
        return bool(np.any(self.orders < 1))

    def rates(self, ladder: Ladder) -> Array:
        return self.shift + ladder.rates if self.continuous else np.zeros(0)

    def weights(self, ladder: Ladder, t: float) -> Array:
        if not self.continuous:
            return np.array([[self.local + self.strengths.sum()]])
        weights = ladder.power_law(self.orders, self.shift) @ self.strengths[:, None]
        weights[0] += self.local
        return np.asarray(weights)

    def symbol(self, s: Any) -> Any:
        column = np.asarray(s)[..., None]
        if not self.shift:
            return self.local * s + column**self.orders @ (self.strengths / self.orders)
        orders = np.where(self.orders == 0, 1e-100, self.orders)
        return self.local * s + np.expm1(orders * np.log1p(column / self.shift)) @ (
            self.strengths * self.shift**orders / orders
        )


@dataclass(frozen=True)
class Memory:
    """A model's time operator. Under `damping`, each d/dt in it is d/dt + damping."""

    spectrum: Spectrum
    damping: float = 0.0
    mobile: bool = False  # whether u' stands apart, and the rest is exchange with an immobile zone that starts empty

    def symbol(self, s: Any) -> Any:
        return self.spectrum.symbol(s)

    def time_of(self, rate: float, longest: float) -> float:
        """About how long a mode with this eigenvalue takes to change; inf if longer than `longest`."""
        times = longest * 0.8 ** np.arange(400)
        outweighed = self.symbol(1 / times + self.damping) >= rate
        return np.inf if outweighed[0] else float(times[outweighed.argmax() if outweighed.any() else -1])
