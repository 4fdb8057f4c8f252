"""The mass, the centre and the variance of u, from the moments that either space has integrated."""

import numpy as np

from ..model.functions import Array

# The mass is at most the L2 norm times the root of the volume. Below this fraction of that bound, it is rounding error.
_ROUNDING = 1e-9


def statistics(
    mass: Array, first: Array, second: Array, norms: Array, origin: Array, volume: float
) -> tuple[Array, Array, Array]:
    """Return the mass, and the centre and the variance along each axis, as [axis, level].

    `first` and `second` are the moments about the `origin`, as [level, axis], and `norms` are the L2 norms of u. Where
    the mass is only a rounding error, the centre and the variance are NaN.
    """
    weight = np.where(np.abs(mass) > _ROUNDING * norms * np.sqrt(volume), mass, np.nan)
    with np.errstate(all="ignore"):
        centre = first.T / weight
        return mass, centre + origin[:, None], second.T / weight - centre**2
