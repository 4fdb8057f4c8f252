"""The size of the first mode that a cell's polynomial lacks, extrapolated from the decay of those that it has."""

import numpy as np

from ..model.functions import Array

# The extrapolation over two degrees counts with this weight. For a smooth function, whose modes fall like 1 / j!, the
# other one then decides.
_WEIGHT_OF_TWO_DEGREES = 0.25


def next_mode(sizes: Array) -> Array:
    """Return a guess at a_(k+1), given the sizes a_0 to a_k of the modes along the last axis. At degree 0 it is zero.

    The guess is a_k r_k, where r_k <= 1 is the rate of decay. Every other mode may vanish by symmetry. So the rate is
    the faster of those over one degree and over two, and a_(k-1) r_(k-1)^2 serves if it is larger.
    """
    degree = sizes.shape[-1] - 1
    if not degree:
        return np.zeros(sizes.shape[:-1])

    def rate(k: int) -> Array:
        rates = [
            (sizes[..., k] / np.maximum(sizes[..., k - j], sizes[..., k]).clip(min=1e-300)) ** (1 / j)
            for j in (1, 2)[:k]
        ]
        return np.asarray(np.min(rates, axis=0))

    guess = sizes[..., degree] * rate(degree)
    if degree > 2:
        guess = np.maximum(guess, _WEIGHT_OF_TWO_DEGREES * sizes[..., degree - 1] * rate(degree - 1) ** 2)
    return np.asarray(guess)
