"""What is done when no step is short enough: the run stops and says why, or goes on by sampling rough data."""

import math
from collections.abc import Sequence

from ...errors import RunError
from ...model.settings import Adaptive
from ...runtime.parallel import warn
from .equation import Equation
from .error_control import rounded
from .species import Unknown
from .state import Position

_SAMPLED = 4000, 100  # steps in the run, and in the time so far, that are enough for data that cannot be followed


def shortest_step(at: Position, stepping: Adaptive) -> float:
    """The step that is accepted whatever its error."""
    if not at.sampling:
        return 0.0
    return rounded(min(stepping.final_time / _SAMPLED[0], max(at.t, at.need) / _SAMPLED[1]))


def give_up_or_sample(
    t: float, solved: bool, unknowns: Sequence[Unknown], equation: Equation, coefficients: list[str]
) -> None:
    """`coefficients` are the options beside the loads that vary in time."""
    at = unknowns[0].at
    if fault := equation.fault(failed=not solved):
        raise RunError(f"at t = {t:.9g}, {fault}.")
    others = [*coefficients, *filter(None, [equation.suspects])]
    culprits = " or ".join(dict.fromkeys([*(label for own in unknowns for label in own.drive.labels), *others]))
    if not math.isfinite(at.error):
        cause = f"Check that {culprits} is finite then" if culprits else "Check -tldg_reaction: u has overflowed"
        raise RunError(f"the solution is not finite at t = {t:.9g}. {cause}.")
    if not at.sampling and (others or not all(unknown.drive.separates for unknown in unknowns)):
        at.sampling = True
        warn(
            unknowns[0].comm,
            f"{culprits} jumps at t = {t:.6g}, as a front does that moves across the nodes. From there on it is "
            "only sampled, so -tldg_tol may not be met. Smooth the jump with tanh, or check with `tldg converge`.",
        )
        return
    cause = f"{culprits} is probably infinite or rough there. Smooth it, or" if culprits else "Rounding forbids it:"
    raise RunError(
        f"the step has collapsed to {at.h:.1e} at t = {t:.9g} without meeting -tldg_tol. "
        f"{cause} give a larger -tldg_tol or -tldg_atol."
    )
