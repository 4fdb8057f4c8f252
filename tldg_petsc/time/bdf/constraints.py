"""The constraints on an adaptive step, other than its error.

The error test judges a step by what the step has seen. Each constraint here guards against something that it would not
see, or would see too late. A constraint has a name, which -tldg_step_monitor prints, and a method `max_step`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from .breakpoints import Breakpoints
from .mode_limits import ModeLimits
from .state import IntegratorState
from .tabulated_forcing import TabulatedForcing

# Steps come in this many sizes to an octave, so that rounding errors seldom change which steps are taken, and the
# verdicts of the stability test can be reused.
_SIZES_PER_OCTAVE = 4
# A change of step extrapolates the last polynomial, which amplifies its errors. SciPy and CVODE allow a factor of 10.
MAX_GROWTH = 8.0
# The step over a rough table may only double at a time, since the polynomial then holds the table's noise.
_MAX_GROWTH_IF_ROUGH = 2.0
# A step approaches a peak by at most this fraction of the distance, so the error test sees the foot of the pulse.
_PEAK_APPROACH = 1 / 8
# Two steps that differ by less than this relative amount count as equal. It is well above the rounding in t.
_SAME_STEP = 1e-9
# A level counts as a whole number of steps away if it is within this fraction of a step of that.
_SAME_LEVEL = 1e-6

_SMOOTH_THE_DATA = "the peaks and kinks in {data}. Smooth or average the data, or shorten the run"


class Step(NamedTuple):
    """A step's length and order, and the name of what keeps it from being longer."""

    h: float
    order: int
    limiter: str


class StepConstraint(Protocol):
    """A bound on the step that starts at the present time."""

    @property
    def name(self) -> str:
        """Return the name that -tldg_step_monitor prints."""

    @property
    def advice(self) -> str:
        """Return the end of the sentence "The steps are limited by ...", with a cure. It may use {data} and {order}."""

    def max_step(self, h: float, order: int) -> float:
        """Return the step to take in place of h. Any value that is not below h accepts h."""


def constrained(step: Step, constraints: Iterable[StepConstraint]) -> Step:
    """Return the step after each of the constraints in turn has had the chance to shorten it."""
    for constraint in constraints:
        h = constraint.max_step(step.h, step.order)
        if h < step.h:
            step = Step(h, step.order, constraint.name)
    return step


def round_down(h: float) -> float:
    """Return the longest of the standard steps 2^(j/4) that does not exceed h."""
    return float(2 ** (math.floor(_SIZES_PER_OCTAVE * math.log2(h) + 1e-6) / _SIZES_PER_OCTAVE))


def _shortened(h: float, bound: float) -> float:
    """Return h if it is within the bound, and otherwise the longest standard step that is."""
    return h if h <= bound else round_down(bound)


@dataclass
class MaxDt:
    """No step is longer than -tldg_max_dt."""

    max_dt: float
    name = "max_dt"
    advice = "-tldg_max_dt. Raise it, or shorten the run"

    def max_step(self, h: float, order: int) -> float:
        return self.max_dt


@dataclass
class GrowthFactor:
    """A step is at most `MAX_GROWTH` times as long as the last."""

    state: IntegratorState
    name = "growth factor"
    advice = "how quickly they may grow"

    def max_step(self, h: float, order: int) -> float:
        return _shortened(h, MAX_GROWTH * self.state.h)


@dataclass
class SegmentEnd:
    """A step ends exactly on the next jump in the data, or on the final time.

    If that is between one and two steps away, two equal steps reach it, so that the last step is not a sliver.
    """

    state: IntegratorState
    name = "jump or final time"
    advice = "the switches in {data}, at each of which they start afresh. Smooth or average the data"

    def max_step(self, h: float, order: int) -> float:
        left = self.state.time_left
        if left < h * (1 - _SAME_STEP):
            return left
        if h * (1 + _SAME_STEP) < left < 2 * h * (1 - _SAME_STEP):
            return left / 2
        return h

    def is_reached_by(self, h: float) -> bool:
        """Return whether a step of this length is the last one of the segment."""
        return self.state.time_left <= h * (1 + _SAME_STEP)


@dataclass
class Peak:
    """No step passes over a peak in the data unless the step is shorter than the peak is wide.

    A long step could have both its ends in the flat on either side of a pulse, where the error test finds nothing.
    """

    state: IntegratorState
    breakpoints: Breakpoints
    steps_ahead: float  # Only the peaks within this many steps are considered.
    name = "peak"
    advice = _SMOOTH_THE_DATA

    def max_step(self, h: float, order: int) -> float:
        t = self.state.t
        for time, width in self.breakpoints.peaks_between(t, t + self.steps_ahead * h):
            h = _shortened(h, max(width, _PEAK_APPROACH * (time - t)))
        return h


@dataclass
class Kink:
    """The steps over the kinks of a long table keep to the bounds that `kinks.py` derives from the table."""

    state: IntegratorState
    breakpoints: Breakpoints
    name = "kink"
    advice = _SMOOTH_THE_DATA

    def max_step(self, h: float, order: int) -> float:
        for kinks in self.breakpoints.kinks:
            h = min(h, kinks.max_step(self.state.t))
        return h


@dataclass
class LevelNearKink:
    """The steps land exactly on any level, or output time, that lies within one step of a kink.

    Levels are otherwise interpolated between steps, and a polynomial is inaccurate across a kink.
    """

    state: IntegratorState
    breakpoints: Breakpoints
    name = "level near a kink"
    advice = _SMOOTH_THE_DATA

    def max_step(self, h: float, order: int) -> float:
        if not self.breakpoints.kinks:
            return h
        t = self.state.t
        level = self.breakpoints.next_level(t + _SAME_LEVEL * h)
        if not t < level < self.state.end:
            return h
        if not any(kinks.lie_within(level - h, level + h) for kinks in self.breakpoints.kinks):
            return h
        steps = (level - t) / h
        return h if abs(steps - round(steps)) <= _SAME_LEVEL else h * (steps / math.ceil(steps))


@dataclass
class RoughTable:
    """The step grows slowly while the last steps hold the kinks of a table, because growth amplifies that noise."""

    state: IntegratorState
    tables: Sequence[TabulatedForcing]
    name = "rough table"
    advice = _SMOOTH_THE_DATA

    def max_step(self, h: float, order: int) -> float:
        is_rough = any(table.is_rough for table in self.tables)
        return _MAX_GROWTH_IF_ROUGH * self.state.h if is_rough else h


@dataclass
class Stability:
    """A step is stable at its order. Orders 3 to 5 are not A-stable, so a fast flow or a wave rules out some steps.

    The unstable steps form a band, and so this constraint must come after any other that may shorten the step.
    """

    limits: Sequence[ModeLimits]  # There is one entry for each species.
    name = "stability"
    advice = "the stability of order {order} in this flow or wave. Try -tldg_order 2"

    def allows(self, h: float, order: int) -> bool:
        """Return whether a step is stable at this order for every species."""
        return all(own.stability.allows(h, order) for own in self.limits)

    def max_step(self, h: float, order: int) -> float:
        while not self.allows(h, order):
            h = round_down(0.9 * h)  # This is the next shorter of the standard steps.
        return h


@dataclass
class GrowingMode:
    """A step is short enough to follow the mode that grows fastest.

    A long implicit step damps a growing mode as it does a stiff one. While the mode is small, no error would show.
    """

    bound: Callable[[float], float]  # It is given the step that is wanted, and returns the longest that is safe.
    name = "growing mode"
    advice = "a mode that grows, which a longer step would damp unseen. Shorten the run, or check the sources"

    def max_step(self, h: float, order: int) -> float:
        return _shortened(h, self.bound(h))


@dataclass
class EmptyZones:
    """The first step of a run is short enough to follow the initial state as it flows into empty immobile zones."""

    bound: float
    name = "empty zones"
    advice = "the exchange with the immobile zones"

    def max_step(self, h: float, order: int) -> float:
        return _shortened(h, self.bound)
