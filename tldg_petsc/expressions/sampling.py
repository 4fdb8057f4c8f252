"""A function of time and place, sampled as a function of time alone."""

import numpy as np

from ..model.functions import Array, Function

SCATTERED = 400  # points that stand for the domain when a function of space and time is searched for switches


_IRRATIONAL = 0.7548776662


def spatial_average(function: Function, points: dict[str, Array], times: Array) -> Array:
    """One number per time: a mean over scattered points, weighted unevenly so that symmetry cannot cancel it."""
    weights = 1 + np.arange(1, SCATTERED + 1) * _IRRATIONAL % 1
    return np.array([np.mean(function(**points, t=t) * weights) for t in times])


def of_time(function: Function, times: Array) -> Array:
    return np.broadcast_to(function(t=times), times.shape)
