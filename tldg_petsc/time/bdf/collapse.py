"""What happens when no step is short enough to pass the error test.

Usually the run stops, and says why. But a front that moves across the nodes, such as x < t, makes the data jump at each
node in turn, and no step can follow that. The run then warns, and goes on by sampling the data with steps that are
accepted whatever their error.
"""

import math
from collections.abc import Sequence

from ...errors import RunError
from ...model.settings import AdaptiveSteps
from ...runtime.parallel import warn
from .constraints import round_down
from .equation import StepEquation
from .species import SpeciesIntegrator
from .state import IntegratorState

# A step below this fraction of the time since the segment's start is within a few hundred rounding errors of none.
_MIN_STEP = 1e-13
# A segment's first step may be as short as this fraction of the time to its first output. A source like t^(p - 1) needs
# one of about tol^(1/p). Below this value, the squares of the rates 1/h would soon overflow.
_MIN_FIRST_STEP = 1e-130
# Sampling takes at least this many steps in the whole run, and this many in the time so far. The error of sampling a
# jump is of first order, so these give about three digits in the run's mass.
_SAMPLES_IN_RUN = 4000
_SAMPLES_SO_FAR = 100


def has_collapsed(h: float, state: IntegratorState) -> bool:
    """Return whether a step is too short to be worth trying."""
    return h < max(_MIN_STEP * state.elapsed, _MIN_FIRST_STEP * state.time_to_output)


def sampling_step(state: IntegratorState, stepping: AdaptiveSteps) -> float:
    """Return the longest step that is accepted whatever its error. It is 0 unless the data are being sampled."""
    if not state.sampling:
        return 0.0
    return round_down(min(stepping.final_time / _SAMPLES_IN_RUN, max(state.t, state.time_to_output) / _SAMPLES_SO_FAR))


def give_up_or_sample(
    t: float, solved: bool, integrators: Sequence[SpeciesIntegrator], equation: StepEquation, coefficients: list[str]
) -> None:
    """Switch to sampling if a moving front may be the cause, and otherwise raise a `RunError` with the likely cause.

    `coefficients` names the options that vary in time, other than the loads.
    """
    state = integrators[0].state
    if fault := equation.fault(failed=not solved):
        raise RunError(f"at t = {t:.9g}, {fault}.")
    others = [*coefficients, *filter(None, [equation.suspects])]
    culprits = " or ".join(dict.fromkeys([*(label for own in integrators for label in own.forcing.labels), *others]))
    if not math.isfinite(state.error):
        cause = f"Check that {culprits} is finite then" if culprits else "Check -tldg_reaction: u has overflowed"
        raise RunError(f"the solution is not finite at t = {t:.9g}. {cause}.")
    may_have_front = others or not all(own.forcing.separates for own in integrators)
    is_at_start = _MIN_STEP * state.elapsed < _MIN_FIRST_STEP * state.time_to_output  # No front has moved yet.
    if may_have_front and not (state.sampling or (is_at_start and not state.start)):
        state.sampling = True
        warn(
            integrators[0].comm,
            f"{culprits} jumps at t = {t:.6g}, as a front does that moves across the nodes. From there on it is "
            "only sampled, so -tldg_tol may not be met. Smooth the jump with tanh, or check with `tldg converge`.",
        )
        return
    cause = f"{culprits} is probably infinite or rough there. Smooth it, or" if culprits else "Rounding forbids it:"
    raise RunError(
        f"the step has collapsed to {state.h:.1e} at t = {t:.9g} without meeting -tldg_tol. "
        f"{cause} give a larger -tldg_tol or -tldg_atol."
    )
