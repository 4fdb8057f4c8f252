"""How large an error a step may make, and the step and order that follow from that.

At order q, a step's error is a multiple of the (q+1)-th difference of u. Two things set the multiple.

Errors pile up. A step leaves a defect of about S(1/h) times that difference in the equation, and a defect that lasts
for a time tau moves u by 1 / S(1/tau) times itself. So a run of n steps errs about n^alpha times as much as one.

Errors fade. Just after the start or a switch, u is singular and no step is accurate. But what steps up to tau leave is
tau S(1/tau) / (d S(1/d)) times smaller by the time d at which u is first needed.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ...model.settings import AdaptiveSteps
from .differences import HIGHEST_ORDER
from .memory import Memory
from .mode_limits import ModeLimits
from .state import ErrorScale, IntegratorState

_SIZES = 4  # steps come in so many sizes to an octave, so that rounding seldom changes which are taken
MOST_GAIN = 8.0  # re-interpolation amplifies errors
_SHRINK = 0.1, 0.6  # the range of the next try after a rejection
_AIM = 0.8  # of the error allowed, for a new step
_BUDGET = {1: 1.5, 2: 2.0, 3: 3.0, 4: 3.5, 5: 4.0}  # times the tolerance, what piled-up errors may come to
_LASTING = 20.0  # errors pile up over at most this times tol^(-1/q) steps: some ten e-folds of the solution
_LEAST_KEPT = 1 / 16
_LEAST_LASTING = 1 / 4
_WAVE = 2.5  # times the error: a wave is differentiated twice
_MOST_GROWN = 30.0  # beyond that, only modes so slow that steps hardly err in them would gain
_FADING = 0.9  # below 1, so that the errors of all the decades before u is needed have a finite sum
_IN_WAVES = 5.0  # times as long, where errors are carried along and not damped
_BETWEEN = {1: 0.125, 2: 0.064, 3: 0.042, 4: 0.030, 5: 0.024}  # the error of a level between steps
_ROUNDING = 4 * float(np.finfo(float).eps)  # in u; each difference doubles it


def rounded(h: float) -> float:
    """The next size of step that is no longer."""
    return float(2 ** (math.floor(_SIZES * math.log2(h) + 1e-6) / _SIZES))


def worthwhile(equal_steps: float) -> float:
    """The gain that repays a rebuild of the solver, so soon after the last."""
    return 1.6 if equal_steps >= 12 else 3.0


def undamped_fraction(kept_of_error: float, kept_of_u: float, error_accumulation: float) -> float:
    """The share of an error that piles up, given what a step keeps of it and of u; rounded up to a power of 2.

    An error that decays faster than u piles up for fewer steps. But a slower one may lie beneath it, or soon appear.
    """
    faster = max(0.0, 1 / kept_of_error - 1 / min(1.0, kept_of_u or 1.0))
    share = min(max(kept_of_error, _LEAST_KEPT), max(1 / (1 + error_accumulation * faster), _LEAST_LASTING))
    return float(2 ** math.ceil(math.log2(share) - 0.1))


class ErrorBudget:
    def __init__(
        self, memory: Memory, stepping: AdaptiveSteps, limits: ModeLimits, state: IntegratorState, scale: ErrorScale
    ) -> None:
        self.symbol = memory.symbol
        self.tol = stepping.tol
        self.limits = limits
        self.wave_time = limits.wave_time
        self.state = state
        self.scale = scale

    def error_accumulation(self, h: float, order: int) -> tuple[float, float]:
        """The factor by which errors pile up, and the memory's effective order over that time."""
        state = self.state
        lasting = _LASTING * (_IN_WAVES if self.limits.stability.is_bounded else 1)
        steps = min(state.elapsed / h + order + 1, lasting * self.tol ** (-1 / order))
        # A low order that serves for a few steps, as at a kink, has no time for more.
        steps = min(steps, lasting * self.tol ** (-1 / HIGHEST_ORDER) + state.steps)
        times = np.array([h, steps * h])
        noticeable_error = np.maximum(times, self.scale.delay)  # within that delay, the spectrum acts like d/dt
        quick, slow = self.symbol(1 / noticeable_error) * noticeable_error / times
        pile = min(steps, float(quick / slow))
        return pile, math.log(max(pile, 1.0)) / math.log(steps)

    def fading(self, until: float, time_to_output: float) -> float:
        """What is left of errors made up to one time at the time when u is needed. Both count from the last switch."""
        left = self._left(until, time_to_output)
        if self.wave_time:  # a wave's errors grow instead, for as long as its slowest mode takes to turn
            return left * min(_MOST_GROWN, self._left(max(until, time_to_output), self.wave_time))
        return float(left**_FADING)

    def _left(self, made: float, seen: float) -> float:
        if made >= seen:
            return 1.0
        now, then = self.symbol(np.array([1 / made, 1 / seen]))
        return float(made * now / (seen * then))

    def allowed(self, h: float, order: int, fading: float) -> float:
        """The (order+1)-th difference that steps may have, relative to u."""
        pile, power = self.error_accumulation(h, order)
        budget = _BUDGET[order] * min(1.0, 6 / -math.log10(self.tol))  # more steps, over more decades
        if self.wave_time:
            budget /= _WAVE
        weight = fading * max(_BETWEEN[order], self.scale.undamped_fraction * power * pile / ((order + 1) * budget))
        return max(self.tol / weight, _ROUNDING * 2 ** (order + 1))


def best(
    h: float, errors: Mapping[int, float], longest: float, is_stable: Callable[[float, int], bool]
) -> tuple[float, int]:
    """The longest stable step up to `longest` and its order, given each order's error over what is allowed at h."""
    choices = []
    for order, error in errors.items():
        wanted = h * (_AIM / max(error, 1e-100)) ** (1 / (order + 1))
        step = min(longest, rounded(min(wanted, MOST_GAIN * h)))
        while not is_stable(step, order):
            step = rounded(0.9 * step)
        choices.append((step, wanted, order))
    step, _, order = max(choices)
    return step, order


def retry(h: float, order: int, error: float, is_stable: Callable[[float, int], bool]) -> float:
    """The step after a rejection. The order stays: a lower one would only be judged more strictly."""
    least, most = _SHRINK
    return best(h, {order: min(error, least ** -(order + 1))}, rounded(most * h), is_stable)[0]
