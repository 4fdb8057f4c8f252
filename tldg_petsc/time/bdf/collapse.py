"""What is done when no step is short enough: the run stops and says why, or goes on by sampling rough data."""

import math
from collections.abc import Sequence

from ...errors import RunError
from ...model.settings import AdaptiveSteps
from ...runtime.parallel import warn
from .equation import StepEquation
from .error_budget import rounded
from .species import SpeciesIntegrator
from .state import IntegratorState

_SAMPLED = 4000, 100  # steps in the run, and in the time so far, that are enough for data that cannot be followed


def shortest_step(state: IntegratorState, stepping: AdaptiveSteps) -> float:
    """The step that is accepted whatever its error."""
    if not state.sampling:
        return 0.0
    return rounded(min(stepping.final_time / _SAMPLED[0], max(state.t, state.time_to_output) / _SAMPLED[1]))


def give_up_or_sample(
    t: float, solved: bool, integrators: Sequence[SpeciesIntegrator], equation: StepEquation, coefficients: list[str]
) -> None:
    """`coefficients` are the options beside the loads that vary in time."""
    state = integrators[0].state
    if fault := equation.fault(failed=not solved):
        raise RunError(f"at t = {t:.9g}, {fault}.")
    others = [*coefficients, *filter(None, [equation.suspects])]
    culprits = " or ".join(dict.fromkeys([*(label for own in integrators for label in own.forcing.labels), *others]))
    if not math.isfinite(state.error):
        cause = f"Check that {culprits} is finite then" if culprits else "Check -tldg_reaction: u has overflowed"
        raise RunError(f"the solution is not finite at t = {t:.9g}. {cause}.")
    if not state.sampling and (others or not all(integrator.forcing.separates for integrator in integrators)):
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
