"""A line search for the point at which the residual is orthogonal to the direction of search."""

import math
from collections.abc import Callable

_FACTOR = 4.0  # by which a length grows or shrinks until the root is bracketed
_MOST_TRIALS = 80  # They reach 24 decades either way, and leave 40 to narrow the bracket.
_ENOUGH = 1e-2  # of the slope at the start; Newton's next iteration does the rest


def step_length(slope: Callable[[float], float]) -> float:
    """Return a length a at which slope(a) = d . F(x + a d) is nearly zero, or 0 if none is found.

    If F is the gradient of an energy, this is the nearest minimum downhill along d, so a may be negative or far above
    1. A search that only reduces |F| could not cross the hump that a steep source puts before the solution. Where the
    slope is not finite, the step counts as too long.
    """
    start = slope(0.0)
    if not 0 < abs(start) < math.inf:
        return 0.0
    sign = -math.copysign(1.0, start)
    too_short = 0.0
    too_long = math.inf
    length = 1.0
    for _ in range(_MOST_TRIALS):
        left = slope(sign * length) / start
        if abs(left) < _ENOUGH:
            return sign * length
        if 0 < left < math.inf:
            too_short = length
        else:
            too_long = length
        if too_long == math.inf:
            length *= _FACTOR
        else:
            length = (too_short + too_long) / 2 if too_short else length / _FACTOR
    return sign * too_short if too_long < math.inf else 0.0
