"""A table as adaptive steps take it: as BDF's derivative of its integral, so that each step has its exact mass."""

from dataclasses import dataclass

import numpy as np

from ...model.functions import Array
from ...model.settings import AdaptiveSteps
from ...model.tabulated import Tabulated
from .differences import HIGHEST_ORDER, ScalarDifferences, slope
from .kinks import Kinks, nearby
from .schema import TABLE_STEP

_NEARBY = 2  # rows on either side, whose largest value the error is relative to
_BUDGET = 3.0  # times the tolerance
_RIPPLES = 4.0  # that BDF can make of one
_AMONG_RIPPLES = 4  # the order
_AS_NOISE = 0.25  # of a ripple
_RINGING = 0.75  # what a step leaves of a ripple; and the share of the tolerance at which it is gone
_GONE = 1e-3


@dataclass
class _Step:
    h: float = 0.0
    value: float = 0.0  # of the table, at the step's end
    factor: float = 0.0  # that stands for it
    allowed: float = 1.0  # difference of the two
    roughness: float = 0.0  # the table's roughness, now or of late

    @property
    def defect(self) -> float:
        return abs(self.factor - self.value)


class TabulatedForcing:
    def __init__(self, table: Tabulated, kinks: Kinks | None, stepping: AdaptiveSteps) -> None:
        self.table = table
        self.kinks = kinks
        self.integral = ScalarDifferences(np.zeros(1))
        self._sizes = _BUDGET * stepping.tol * nearby(table.values, _NEARBY) + 1e-300
        self.tried = self._taken = _Step()
        self._tol = stepping.tol
        self._is_first_order = stepping.order == 1

    def predict(self, start: float, end: float, h: float, order: int) -> None:
        integral = self.integral
        taken = self._taken
        integral.next[0] = h * self.table.mean(start, end)
        size = float(self._sizes[min(self.table.times.searchsorted(start), len(self._sizes) - 1)])
        roughness = max(_RINGING * taken.roughness, self.kinks.roughness(start, end) if self.kinks else 0.0)
        value = float(self.table(t=end))
        if roughness < _GONE * self._tol * abs(value):
            roughness = 0.0
        # However short a step is, it begins with the last one's miss.
        allowed = max(size, _RIPPLES * roughness, 2 * taken.defect if h < taken.h else 0.0)
        self.tried = _Step(h, value, 0.0, allowed, roughness)
        self.tried.factor = self._factor(integral.rows[integral.stop + 1 - order : integral.stop + 1, 0])

    def _factor(self, increments: Array) -> float:
        if self._is_first_order:  # the mean would lag, and jump with each change of step
            return self.tried.value
        return float(slope(len(increments)) @ increments) / self.tried.h

    def accept(self) -> None:
        self.integral.gain()
        self._taken = self.tried

    @property
    def noise(self) -> float:
        """What in the factor is owed to no step's length."""
        inherited = self._taken.defect if self.tried.h < self._taken.h else 0.0
        return max(
            _AS_NOISE * self.tried.roughness,
            inherited if inherited > _GONE * self._tol * abs(self.tried.value) else 0.0,
        )

    @property
    def orders(self) -> tuple[int, int]:
        """The lowest and the highest. Among ripples a low one errs unseen, and a high one rings."""
        return _AMONG_RIPPLES if self.tried.roughness else 2, _AMONG_RIPPLES if self.kinks else HIGHEST_ORDER

    def error(self) -> float:
        """That of the factor, over what is allowed. Where u follows a boundary value, no difference of u shows it."""
        return self.tried.defect / self.tried.allowed

    def error_at(self, order: int) -> float:
        """The same, if the last step had had that order."""
        return abs(self._factor(self.integral.last(order)[:, 0]) - self.tried.value) / self.tried.allowed

    def saved(self) -> Array:
        return np.append([getattr(self._taken, name) for name in TABLE_STEP], self.integral.saved())

    def mismatch(self, t: float, saved: Array) -> float:
        """Return how far the value in a row that was `saved` at time t is from this table's."""
        return abs(_stored_step(saved).value - float(self.table(t=t)))

    def restore(self, saved: Array) -> None:
        self.tried = self._taken = _stored_step(saved)
        self.integral.restore(saved[len(TABLE_STEP) :, None])


def _stored_step(saved: Array) -> _Step:
    return _Step(**dict(zip(TABLE_STEP, saved.tolist())))
