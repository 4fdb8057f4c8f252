"""A user's function seen as one number for each time, in which jumps and peaks can be sought."""

import numpy as np

from ..model.functions import Array, Function

SAMPLE_POINTS = 400  # This many points stand for the domain. A feature in under about 1% of it may be missed.
_IRRATIONAL = 0.7548776662  # Its multiples, modulo 1, never repeat. It is the reciprocal of the plastic number.


class Signal:
    """A function of t. If it has other variables too, it is averaged over some scattered points."""

    def __init__(self, function: Function, points: dict[str, Array]) -> None:
        """`points` has the values of the other variables. Any that it lacks are unknowns, and get values in (0, 1)."""
        self.function = function
        self.points = {name: values for name, values in points.items() if name in function.variables}
        for i, name in enumerate(sorted(function.variables - points.keys() - {"t"})):
            self.points[name] = np.roll(np.linspace(0.05, 0.95, SAMPLE_POINTS), 97 * i)

    def __call__(self, times: Array) -> Array:
        if not self.points:
            return values_at(self.function, times)
        weights = 1 + np.arange(1, SAMPLE_POINTS + 1) * _IRRATIONAL % 1  # Being uneven, they defeat any symmetry.
        return np.array([np.mean(self.function(**self.points, t=t) * weights) for t in times])

    def bounds(self, part: Function, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Return bounds on a part of the function, over each interval of time and the whole range of the points."""
        box = {name: (values.min(), values.max()) for name, values in self.points.items()}
        low, high = part.bounds(t=(starts, ends), **box) or (np.array(-np.inf), np.array(np.inf))
        return np.broadcast_to(low, starts.shape), np.broadcast_to(high, starts.shape)

    def envelopes(self, part: Function, times: Array) -> list[Array]:
        """Return a part's values at the times or, if it also depends on the place, its lower and upper bounds then."""
        return [values_at(part, times)] if part.variables == {"t"} else list(self.bounds(part, times, times))


def values_at(function: Function, times: Array, variable: str = "t") -> Array:
    """Return a function of t alone, or of another single variable, at each of the times."""
    return np.broadcast_to(function(**{variable: times}), times.shape)
