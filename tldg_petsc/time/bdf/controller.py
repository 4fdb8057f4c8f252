"""The step controller, which chooses the length and the order of each adaptive step.

At order q, a step h with the error e, as a multiple of what is allowed, suggests the step h (0.8 / e)^(1 / (q + 1)).
This is the elementary controller of Hairer, Norsett and Wanner (Solving Ordinary Differential Equations I, II.4). It is
applied at each order near the present one, the constraints shorten each suggestion, and the longest is taken.

A new step means a new matrix and a new preconditioner. So the step stays the same until it can grow by a good factor,
or must shrink.
"""

import math
from collections.abc import Sequence

from .breakpoints import Breakpoints
from .collapse import sampling_step
from .constraints import (
    MAX_GROWTH,
    EmptyZones,
    GrowingMode,
    GrowthFactor,
    Kink,
    LevelNearKink,
    MaxDt,
    Peak,
    RoughTable,
    SegmentEnd,
    Stability,
    Step,
    StepConstraint,
    constrained,
    round_down,
)
from .equation import StepEquation
from .error_estimate import ErrorEstimator
from .species import SpeciesIntegrator

# A new step aims at this fraction of the allowed error, which is the usual safety factor.
_SAFETY = 0.8
# A segment's first step is this times the tolerance, as a fraction of the time to its first output. A step of order 1
# is so short that it is nearly always accepted, and growing from it takes only a few changes.
_FIRST_STEP = 0.1
# After a rejection, the step shrinks by a factor between these two, before the safety factor and the rounding. The
# error estimate of a step that was far too long says little, and a step that shrinks only slightly is often rejected
# again.
_MIN_SHRINK = 0.1
_MAX_SHRINK = 0.6
# A step whose equation could not be solved shrinks by about this factor, as in CVODE.
_SHRINK_AFTER_FAILURE = 0.25
# A new step means rebuilding the solver, so the step grows only if it can do so by `_EARLY_GAIN`. After
# `_STEPS_UNTIL_LATE` equal steps, `_LATE_GAIN` is enough. The values are empirical, and `scripts/benchmark decades`
# shows the rebuilds and the steps that they give.
_EARLY_GAIN = 3.0
_LATE_GAIN = 1.6
_STEPS_UNTIL_LATE = 12
# Other steps are weighed in a review after every q + 1 equal steps. Measuring how a step damps errors takes a solve, so
# it is done only at one in this many reviews.
_DAMPING_INTERVAL = 3
# While kinks forbid a longer step, only a change of order could help. Then one in this many reviews is held.
_KINK_INTERVAL = 8
# BDF of this order is A-stable, and does not ring for long after a kink. It serves wherever a higher order would fail.
_ROBUST_ORDER = 2


class StepController:
    """The controller, which proposes each step's length and order. The stepper then takes the step."""

    def __init__(
        self,
        integrators: Sequence[SpeciesIntegrator],
        equation: StepEquation,
        breakpoints: Breakpoints,
        estimator: ErrorEstimator,
    ) -> None:
        self._integrators = integrators
        self._estimator = estimator
        self._has_kinks = bool(breakpoints.kinks)
        self._stepping = integrators[0].stepping
        state = integrators[0].state
        self._state = state

        self._max_dt = MaxDt(self._stepping.max_dt)
        self._kink = Kink(state, breakpoints)
        self._stability = Stability([own.limits for own in integrators])
        self._growing_mode = GrowingMode(equation.max_step_for_growth)
        self.segment_end = SegmentEnd(state)
        # These are checked before every try, because they depend on where the step starts.
        self._before_each_try: list[StepConstraint] = [
            Peak(state, breakpoints, steps_ahead=1),
            self._kink,
            self.segment_end,
            LevelNearKink(state, breakpoints),
        ]
        # These are checked when the step is to grow. They look further ahead, so that it need not shrink again soon.
        self._of_data: list[StepConstraint] = [
            self._max_dt,
            self.segment_end,
            Peak(state, breakpoints, steps_ahead=MAX_GROWTH),
            self._kink,
            RoughTable(state, estimator.tables),
        ]
        self._before_growing: list[StepConstraint] = [GrowthFactor(state), *self._of_data, self._stability]

    def first_step(self) -> Step:
        """Return the first step of a segment, which is of order 1."""
        time_to_output = self._state.time_to_output
        constraints: list[StepConstraint] = [self._max_dt]
        if not self._state.steps:
            constraints += [EmptyZones(own.memory_term.first_step(time_to_output)) for own in self._integrators]
        h = round_down(_FIRST_STEP * self._stepping.tol * time_to_output)
        return constrained(Step(h, 1, "first step"), constraints)

    def before_try(self, step: Step) -> Step:
        """Return the step, shortened if it would pass something that lies just ahead."""
        shortened = constrained(step, self._before_each_try)
        return step if shortened is step else self._made_stable(shortened)

    def after_acceptance(self, step: Step) -> Step:
        """Return the step that is to follow an accepted one. Mostly, that is the same step."""
        gain = _LATE_GAIN if self._state.equal_steps >= _STEPS_UNTIL_LATE else _EARLY_GAIN
        if not self._is_time_to_reconsider(gain):
            return step
        self._update_allowed_errors()
        must_change = not self._stability.allows(step.h, step.order)
        # Until something enters, u is exactly zero, and only the data limit the step.
        is_zero = not any(own.scale.largest for own in self._integrators)
        unlimited = step._replace(h=math.inf)
        longest = constrained(unlimited, self._of_data) if is_zero else self._longest_accurate_step()
        if longest.h < gain * step.h and not must_change:
            longest = step._replace(limiter=longest.limiter)
        if not is_zero:  # This constraint may need solves, so it is asked only about the step that was chosen.
            longest = constrained(longest, [self._growing_mode])
        # A growing mode forces a shorter step only if the present one is too long by the gain. Its bound has a margin
        # for that, and a bound that falls slowly would otherwise cost a rebuild at each review.
        if must_change or not step.h / gain <= longest.h < gain * step.h:
            return self._made_stable(longest)
        return step._replace(limiter=longest.limiter)

    def after_rejection(self, step: Step, solved: bool) -> Step:
        """Return the step to try after one that was too inaccurate, or whose equation could not be `solved`."""
        exponent = step.order + 1
        error = min(self._state.error, _MIN_SHRINK**-exponent) if solved else _SHRINK_AFTER_FAILURE**-exponent
        h = round_down(min(_suggested(step.h, error, step.order), _MAX_SHRINK * step.h))
        shorter = constrained(Step(h, step.order, "rejection" if solved else "failed solve"), [self._stability])
        # The order stays, because a lower one would only be judged more strictly. But among kinks, steps that shrink
        # one after another amplify the ringing at any high order, and would go on shrinking without end.
        if self._has_kinks and self._state.equal_steps < 2:
            return shorter._replace(order=min(step.order, _ROBUST_ORDER))
        return shorter

    def advice(self, step: Step, data: str) -> str:
        """Return what keeps the step from growing, and the cure. `data` names the options that vary in time."""
        longer = 2 * _LATE_GAIN * step.h
        for constraint in (*self._of_data, self._growing_mode, self._stability):
            if constraint.max_step(longer, step.order) < longer:
                return constraint.advice.format(data=data, order=step.order)
        if self._stepping.order <= _ROBUST_ORDER:
            return f"-tldg_tol at -tldg_order {self._stepping.order}. Raise either of them"
        return "-tldg_tol, as the solution keeps changing that quickly. Raise it, or shorten the run"

    def _is_time_to_reconsider(self, gain: float) -> bool:
        """Return whether to weigh other steps now.

        The errors at order q and its neighbours are known only after q + 1 equal steps. They are then weighed after
        each further q + 1 steps, or at once if the last error is so small that the step could grow by the `gain`.
        """
        state = self._state
        reviews, rest = divmod(state.equal_steps, state.order + 1)
        if not reviews or (rest and state.error * gain ** (state.order + 1) > 1):
            return False
        longer = gain * state.h
        return reviews % _KINK_INTERVAL == 0 or self._kink.max_step(longer, state.order) >= longer

    def _update_allowed_errors(self) -> None:
        state = self._state
        reviews, rest = divmod(state.equal_steps, state.order + 1)
        relies_on_damping = any(own.scale.undamped_fraction < 1 for own in self._integrators)
        if not rest and (reviews % _DAMPING_INTERVAL == 1 or relies_on_damping):
            self._estimator.measure_damping()
        for own in self._integrators:
            own.scale.allowed = own.allowed(state.order)

    def _longest_accurate_step(self) -> Step:
        """Return the longest step, at any order, that is expected to pass the error test and meets the constraints."""
        choices = []
        for order, error in self._estimator.errors_by_order().items():
            suggested = _suggested(self._state.h, error, order)
            step = constrained(Step(round_down(suggested), order, "tolerance"), self._before_growing)
            choices.append((suggested, step))
        # If the constraints give several orders the same step, the most accurate of them is taken. What limits the step
        # is what limits the most accurate order of all, which may be that it is unstable.
        _, longest = max(choices, key=lambda choice: (choice[1].h, choice[0]))
        _, most_accurate = max(choices)
        longest = longest._replace(limiter=most_accurate.limiter)
        sampling = Step(sampling_step(self._state, self._stepping), min(longest.order, _ROBUST_ORDER), "sampling")
        if sampling.h > longest.h:
            sampling = constrained(sampling, self._before_growing)
        return sampling if sampling.h > longest.h else longest

    def _made_stable(self, step: Step) -> Step:
        """Return the step at an order at which it is stable."""
        return step if self._stability.allows(step.h, step.order) else step._replace(order=_ROBUST_ORDER)


def _suggested(h: float, error: float, order: int) -> float:
    """Return the step that would just pass the error test with the safety factor, if a step h has this error."""
    return float(h * (_SAFETY / max(error, 1e-100)) ** (1 / (order + 1)))
