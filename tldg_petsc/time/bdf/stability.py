"""Which steps are stable at which order, for BDF with the memory as a sum of exponentials."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...model.functions import Array
from ..stability import StabilityTest, half_circle
from .approximations import RationalApproximation
from .exponential_sum import ExponentialSum
from .memory import Memory
from .responses import one_step

# A growth by this fraction in a step counts as none. The error estimate sees so slow a growth before it does harm.
_Z = half_circle(growth=1e-4)[:, None]
_ACCURACY = 1e-4  # The locus is drawn with an exponential sum of this accuracy.
# For an order alpha in (1, 2), even a real eigenvalue of A can make a step unstable. So stability is tested at this
# many points, which are spaced geometrically over the range of A's eigenvalues.
_WAVE_EIGENVALUES = 200

# Given a step and an order, this returns the discrete symbol on the unit circle, which bounds the stability region.
Locus = Callable[[float, int], Array]


class StabilityRegion:
    """The steps and orders at which no mode of one species grows."""

    def __init__(self, memory: Memory, eigenvalues: Array, locus: Locus | None = None) -> None:
        """`eigenvalues` are those of A that could matter. There are none for diffusion with an order up to 1.

        The `locus` is that of the memory, unless another is given.
        """
        self._locus = locus or partial(_locus_of, memory)
        self._test = StabilityTest(eigenvalues)
        self._verdicts: dict[tuple[float, int], bool] = {}
        self.highest_frequency = float(np.abs(eigenvalues.imag).max(initial=0))
        self.is_bounded = len(eigenvalues) > 0  # If it is not, every step is stable at every order.

    def allows(self, h: float, order: int) -> bool:
        if order <= 2 or not self.is_bounded:
            return True
        if (h, order) not in self._verdicts:
            self._verdicts[h, order] = self._test.passes(self._locus(h, order))
        return self._verdicts[h, order]


def _locus_of(memory: Memory, h: float, order: int) -> Array:
    locus = discrete_symbol(memory.reference_approximation, memory.tempering, h, order)
    return locus * discrete_derivative(memory.tempering, h, order) if memory.is_wave else locus


def discrete_symbol(
    approximation: RationalApproximation, tempering: float, h: float, order: int, accuracy: float = _ACCURACY
) -> Array:
    """Return the discrete symbol of a kernel on the unit circle, from an exponential sum of this accuracy."""
    exponential_sum = ExponentialSum.between(1e-3 / h, 1e2 / h, accuracy)
    variables = _discrete_variables(approximation.rates(exponential_sum), tempering, h, order)
    return np.asarray(variables @ approximation.weights(exponential_sum, np.zeros(1)).table[:, 0])


def discrete_derivative(tempering: float, h: float, order: int) -> Array:
    """Return the discrete symbol of d/dt + lambda on the unit circle."""
    return _discrete_variables(np.zeros(0), tempering, h, order)[:, 0]


def _discrete_variables(rates: Array, tempering: float, h: float, order: int) -> Array:
    """Return u' and each auxiliary variable over u^n, for u^n = z^-n. There is a row for each z."""
    of_increments, of_value = one_step(rates, tempering, h, order)
    gains = (1 - _Z) * (_Z ** np.arange(order - 1, -1, -1) @ of_increments) + of_value
    return np.asarray(gains / (1 - np.append(0.0, np.exp(-(rates + tempering) * h)) * _Z))


def wave_eigenvalues(memory: Memory, slowest: float, fastest: float) -> Array:
    """Return real eigenvalues that span the given range. They matter only for a wave, and so are empty otherwise."""
    if not (memory.is_wave and fastest):
        return np.zeros(0)
    return np.geomspace(np.clip(slowest, 1e-16 * fastest, fastest) / 4, fastest, _WAVE_EIGENVALUES)
