"""A line search for the point at which the residual is orthogonal to the direction of search."""

import math
from collections.abc import Callable

# A length grows or shrinks by this factor until the root is bracketed.
_FACTOR = 4.0
_MOST_TRIALS = 80  # Forty trials span 24 decades, which leaves forty for bisection.
# The search ends when the slope has fallen to this fraction of its start. Newton's next iteration does the rest.
_ENOUGH = 1e-2


def step_length(slope: Callable[[float], float]) -> float:
    """Return a length a at which slope(a), the weighted product of a direction d and F(x + a d), is nearly zero.

    If F is the gradient of an energy, the search goes downhill along d, so a may be negative or far above 1. A search
    that only reduces |F| could not cross the hump that a steep source puts before the solution. Where the slope is not
    finite, the step counts as too long. If the slope has no zero, the result is the last length before it changes sign
    or stops being finite, or 0 if it does neither.
    """
    start = slope(0.0)
    if not 0 < abs(start) < math.inf:
        return 0.0
    sign = -math.copysign(1.0, start)
    too_short = 0.0
    too_long = math.inf
    length = 1.0
    for _ in range(_MOST_TRIALS):
        ratio = slope(sign * length) / start
        if abs(ratio) < _ENOUGH:
            return sign * length
        if 0 < ratio < math.inf:
            too_short = length
        else:
            too_long = length
        if too_long == math.inf:
            length *= _FACTOR
        else:
            length = (too_short + too_long) / 2 if too_short else length / _FACTOR
    return sign * too_short if too_long < math.inf else 0.0
