"""A run's judgement of its own snapshots: whether the cells and the steps resolve them. Each warns once."""

import math
from collections.abc import Sequence
from typing import Protocol

from ..problem import Array
from ..runtime.parallel import total, warn
from ..space.interface import Space
from . import jumps


class TimeJudge(Protocol):
    """A stepper's own check. `size` is a snapshot's norm, and `largest` the largest so far."""

    def observe(self, n: int, u: Array) -> None: ...
    def judge(self, n: int, size: float, largest: float) -> None: ...
    def conclude(self, largest: float) -> None: ...


class Trusting:
    """The judge of a stepper that controls its own error."""

    def observe(self, n: int, u: Array) -> None: ...
    def judge(self, n: int, size: float, largest: float) -> None: ...
    def conclude(self, largest: float) -> None: ...


class Resolution:
    def __init__(self, space: Space, in_time: TimeJudge, snapshots: Sequence[int], largest_norm: float) -> None:
        self.space, self.in_time, self.steps = space, in_time, set(jumps.judged(snapshots))
        self.estimates: dict[float, float] = {}  # of the relative error in space, by time
        self._norm, self._largest = 0.0, largest_norm

    def note_norms(self, norms: Array) -> None:
        if len(norms):
            self._norm, self._largest = float(norms[-1]), max(self._largest, float(norms.max()))

    def judge(self, n: int, t: float, coefficients: Array) -> None:
        """Judge the snapshot whose norm was noted last."""
        self.in_time.judge(n, self._norm, self._largest)
        if n not in self.steps:
            return
        scaled = coefficients / (self._norm or 1.0)  # so that squares neither underflow nor overflow
        error = self._norm * math.sqrt(total(self.space.comm, self.space.squared_error(scaled)))
        estimate = jumps.relative(error, self._norm, self._largest)
        if estimate > jumps.TOO_LARGE >= max(self.estimates.values(), default=0):
            warn(self.space.comm, jumps.complaint(estimate, t))
        self.estimates[t] = estimate

    def conclude(self) -> None:
        self.in_time.conclude(self._largest)
