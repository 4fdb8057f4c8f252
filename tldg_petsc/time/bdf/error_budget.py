"""How large a local error a step may make, so that the global error stays near the tolerance.

At order q, a step's local error is a multiple of the (q + 1)-th backward difference of u. Two effects relate it to the
global error. Both are estimated from the kernel's Laplace symbol S.

Errors accumulate. A step leaves a defect of about S(1/h) times that difference in the equation. A defect that persists
for a time tau moves u by 1 / S(1/tau) times itself. For S(s) = s^alpha, the error of n steps is thus n^alpha times that
of one.

Errors decay. Just after the start or a jump, u is singular and no step is accurate. But the error that the steps make
up to a time tau is smaller by the factor tau S(1/tau) / (d S(1/d)) at the time d of the first output.

The constants below are empirical. With them, the true error stays within ten times the tolerance on the problems of
tests/time/test_tolerance.py, which span all the models and the tolerances from 1e-3 to 1e-9.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model.settings import AdaptiveSteps
from .differences import HIGHEST_ORDER
from .memory import Memory
from .mode_limits import ModeLimits
from .state import ErrorScale, IntegratorState

# At each order, the estimate of the accumulated error may come to this many times the tolerance.
_BUDGET = {1: 1.5, 2: 2.0, 3: 3.0, 4: 3.5, 5: 4.0}
# That budget holds down to a tolerance of 10^-6. It shrinks for a tighter one, which takes more steps in each decade.
_BUDGET_DIGITS = 6
# The budget of a wave is smaller by this factor, because a wave is differentiated twice.
_WAVE_PENALTY = 2.5
# Errors accumulate over at most this times tol^(-1/q) steps, in which the solution changes by some ten factors of e.
_ACCUMULATING_STEPS = 20.0
# They accumulate this many times as long in a flow or a wave, which carries errors along and does not damp them.
_LONGER_IF_CARRIED = 5.0
# The decay of errors is credited only to this power, so that the errors of all the early decades have a finite sum.
_DECAY_CREDIT = 0.9
# The early errors of a wave may be assumed to grow by this factor. Only modes so slow that the steps hardly err in
# them would grow by more.
_MAX_WAVE_GROWTH = 30.0
# At each order q, interpolating a level between two steps errs by this times the (q + 1)-th difference. It is the
# maximum of |theta (theta - 1) (theta + 1) ... (theta + q - 1)| / (q + 1)! on [0, 1].
_INTERPOLATION_ERROR = {1: 0.125, 2: 0.064, 3: 0.042, 4: 0.030, 5: 0.024}
# A difference of order q + 1 may always be 2^(q + 1) times this, relative to u. A solve leaves a rounding error of
# about one machine epsilon, and each difference doubles it. The factor 32 keeps that noise so far below what is allowed
# that a step of order 5 can still grow. With less, the steps fall to a low order, and the noise keeps them there.
_ROUNDING = 32 * float(np.finfo(float).eps)
# Damping is measured on the present error only, which may hide an error that decays more slowly. So at least
# `_MIN_UNDAMPED` of an error is assumed to accumulate. If one step leaves `_MIN_UNDAMPED_IF_KEPT` of the error or more,
# at least that fraction is assumed to accumulate.
_MIN_UNDAMPED = 1 / 16
_MIN_UNDAMPED_IF_KEPT = 1 / 4


class Accumulation(NamedTuple):
    """The global error of n equal steps is `factor` = n^`exponent` times the local error."""

    factor: float
    exponent: float


class ErrorBudget:
    """The local error that one species is allowed."""

    def __init__(
        self, memory: Memory, stepping: AdaptiveSteps, limits: ModeLimits, state: IntegratorState, scale: ErrorScale
    ) -> None:
        self._symbol = memory.symbol
        self._accumulates_fully = memory.accumulates_fully
        self._tol = stepping.tol
        self._limits = limits
        self._state = state
        self._scale = scale

    def allowed(self, h: float, order: int, decay: float) -> float:
        """Return the (order + 1)-th difference that a step may have, relative to u, given the `error_decay`."""
        accumulation = self.error_accumulation(h, order)
        budget = _BUDGET[order] * min(1.0, _BUDGET_DIGITS / -math.log10(self._tol))
        if self._limits.wave_time:
            budget /= _WAVE_PENALTY
        # BDF's error constant is 1 / (order + 1). The exponent scales it, as a kernel of low order has little defect.
        accumulated = self._scale.undamped_fraction * accumulation.exponent * accumulation.factor
        error_per_difference = decay * max(_INTERPOLATION_ERROR[order], accumulated / ((order + 1) * budget))
        return max(self._tol / error_per_difference, _ROUNDING * 2 ** (order + 1))

    def error_accumulation(self, h: float, order: int) -> Accumulation:
        """Estimate the ratio of the global error to the local error.

        A defect that persists for n steps moves u by S(1/h) / S(1/(n h)) times as much as one step's does.
        """
        state = self._state
        span = _ACCUMULATING_STEPS * (_LONGER_IF_CARRIED if self._limits.stability.is_bounded else 1)
        # A kernel on a flux makes u singular over many decades of time, and the errors of all those steps remain.
        so_far = max(state.elapsed / h, state.steps * self._accumulates_fully)
        steps = min(so_far + order + 1, span * self._tol ** (-1 / order))
        # A low order that serves only for a few steps, as at a kink, has no time to accumulate more.
        steps = min(steps, span * self._tol ** (-1 / HIGHEST_ORDER) + state.steps)
        times = np.array([h, steps * h])
        # Over times shorter than the delay, the kernel acts like d/dt, so its symbol is continued as a multiple of s.
        resolved = np.maximum(times, self._scale.delay)
        of_one_step, of_all_steps = self._symbol(1 / resolved) * resolved / times
        factor = steps if self._accumulates_fully else min(steps, float(of_one_step / of_all_steps))
        return Accumulation(factor, math.log(max(factor, 1.0)) / math.log(steps))

    def error_decay(self, until: float, time_to_output: float) -> float:
        """Return the factor by which the errors made up to the time `until` have changed by the first output.

        Both times count from the start of the segment.
        """
        decay = self._decay(until, time_to_output)
        wave_time = self._limits.wave_time
        if wave_time:  # In a wave, an error in u' goes on adding to u until the slowest mode turns.
            return decay * min(_MAX_WAVE_GROWTH, self._decay(max(until, time_to_output), wave_time))
        return float(decay**_DECAY_CREDIT)

    def _decay(self, made: float, seen: float) -> float:
        if made >= seen:
            return 1.0
        when_made, when_seen = self._symbol(np.array([1 / made, 1 / seen]))
        return float(made * when_made / (seen * when_seen))


def undamped_fraction(kept_of_error: float, kept_of_u: float, accumulation: float) -> float:
    """Return the fraction of a local error that accumulates, given the fractions of it and of u that one step keeps.

    An error that decays faster than u accumulates for fewer steps. The result is rounded up to a power of 2, so that
    it seldom changes.
    """
    excess_rate = max(0.0, 1 / kept_of_error - 1 / min(1.0, kept_of_u or 1.0))
    fraction = min(max(kept_of_error, _MIN_UNDAMPED), max(1 / (1 + accumulation * excess_rate), _MIN_UNDAMPED_IF_KEPT))
    return float(2 ** math.ceil(math.log2(fraction) - 0.1))
