"""A function of time that is given by a table of values, and is interpolated linearly between its rows."""

from typing import Any

import numpy as np

from .functions import Array, Function

# Two rows are the two sides of a jump if their times differ by at most this fraction. It is well above rounding, and
# far below the spacing of any real samples.
_JUMP_WIDTH = 1e-12


class Tabulated(Function):
    """The piecewise linear function of t that takes the given `values` at strictly increasing `times`.

    It is constant before the first row and after the last. `jumps` has the index of the row just before each jump.
    """

    variables = frozenset("t")

    def __init__(self, times: Array, values: Array, label: str) -> None:
        self.times = np.ascontiguousarray(times)
        self.values = np.ascontiguousarray(values)
        self.label = label
        # These are the integrals from the first row to each row, for which the trapezoidal rule is exact.
        self._integrals = np.append(0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2))
        self.jumps = np.flatnonzero(np.diff(times) <= _JUMP_WIDTH * times[1:])

    def __call__(self, **coordinates: Any) -> Array:
        return np.asarray(np.interp(coordinates["t"], self.times, self.values))

    def integral(self, t: Array) -> Array:
        """Return the integral from the time of the first row to each time t."""
        row = np.maximum(np.searchsorted(self.times, t, "right") - 1, 0)
        return np.asarray(self._integrals[row] + (t - self.times[row]) * (self.values[row] + self(t=t)) / 2)

    def mean(self, start: float, end: float) -> float:
        """Return the mean from `start` to `end`.

        The partial intervals at both ends are integrated directly. A difference of two values of `integral` would
        cancel if the interval were short.
        """
        first, stop = self.times.searchsorted((start, end), "right").tolist()
        at_start, at_end = np.interp((start, end), self.times, self.values).tolist()
        if first >= stop:
            return float(at_start + at_end) / 2
        head = (self.times[first] - start) * (at_start + self.values[first])
        tail = (end - self.times[stop - 1]) * (at_end + self.values[stop - 1])
        return float((head + tail) / 2 + (self._integrals[stop - 1] - self._integrals[first])) / (end - start)

    def switches(self, end: float) -> list[tuple[float, float]]:
        """Return the times just before and just after each jump that lies strictly between 0 and `end`."""
        rows = self.jumps[(self.times[self.jumps] > 0) & (self.times[self.jumps + 1] < end)]
        return list(zip(self.times[rows].tolist(), self.times[rows + 1].tolist()))

    def staircase(self, apart: float, end: float) -> "Tabulated":
        """Return the piecewise constant table that starts from this one's value at t = 0 and has its isolated jumps.

        A jump is isolated if it lies at least `apart` from every other jump, and from both 0 and `end`.
        """
        rows = self.jumps[(self.times[self.jumps] > 0) & (self.times[self.jumps] < end)]
        is_wide = np.diff(np.concatenate([[0], self.times[rows], [end]])) >= apart
        rows = rows[is_wide[1:] & is_wide[:-1]]
        heights = self(t=0.0) + np.append(0, np.cumsum(self.values[rows + 1] - self.values[rows]))
        times = np.append(0, np.column_stack([self.times[rows], self.times[rows + 1]]))
        return Tabulated(times, np.repeat(heights, 2)[:-1], self.label)
