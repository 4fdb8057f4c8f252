"""A function of time that is known at some rows, and linear between them."""

from typing import Any

import numpy as np

from .functions import Array, Function

_JUMP = 1e-12  # rows this close, relative to their time, are the two sides of a jump


class Tabulated(Function):
    """Before its first row and after its last, it keeps the value there."""

    variables = frozenset("t")

    def __init__(self, times: Array, values: Array, label: str) -> None:
        """The `times` increase strictly."""
        self.times = np.ascontiguousarray(times)
        self.values = np.ascontiguousarray(values)
        self.label = label
        self._sums = np.append(0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2))
        self.jumps = np.flatnonzero(np.diff(times) <= _JUMP * times[1:])  # the rows just before them

    def __call__(self, **coordinates: Any) -> Array:
        return np.asarray(np.interp(coordinates["t"], self.times, self.values))

    def integral(self, t: Array) -> Array:
        """From the first row on."""
        row = np.maximum(np.searchsorted(self.times, t, "right") - 1, 0)
        return np.asarray(self._sums[row] + (t - self.times[row]) * (self.values[row] + self(t=t)) / 2)

    def mean(self, start: float, end: float) -> float:
        """Accurate however short the interval is."""
        first, stop = self.times.searchsorted((start, end), "right").tolist()
        at_start, at_end = np.interp((start, end), self.times, self.values).tolist()
        if first >= stop:
            return float(at_start + at_end) / 2
        head = (self.times[first] - start) * (at_start + self.values[first])
        tail = (end - self.times[stop - 1]) * (at_end + self.values[stop - 1])
        return float((head + tail) / 2 + (self._sums[stop - 1] - self._sums[first])) / (end - start)

    def switches(self, end: float) -> list[tuple[float, float]]:
        """The times just before and just after each jump up to `end`."""
        rows = self.jumps[(self.times[self.jumps] > 0) & (self.times[self.jumps + 1] < end)]
        return list(zip(self.times[rows].tolist(), self.times[rows + 1].tolist()))

    def staircase(self, apart: float, end: float) -> "Tabulated":
        """Its value at t = 0, and the jumps that lie so far `apart` from the others and from both ends of a run."""
        rows = self.jumps[(self.times[self.jumps] > 0) & (self.times[self.jumps] < end)]
        is_wide = np.diff(np.concatenate([[0], self.times[rows], [end]])) >= apart
        rows = rows[is_wide[1:] & is_wide[:-1]]
        heights = self(t=0.0) + np.append(0, np.cumsum(self.values[rows + 1] - self.values[rows]))
        times = np.append(0, np.column_stack([self.times[rows], self.times[rows + 1]]))
        return Tabulated(times, np.repeat(heights, 2)[:-1], self.label)
