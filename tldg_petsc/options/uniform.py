"""The options of uniform steps, with which a run is solved by convolution quadrature."""

import math

import numpy as np

from ..model.settings import UniformSteps
from .clock import STEP_COUNT_SLACK, read_clock, read_snapshots, require_in_run
from .values import Values

# Higher orders oscillate for much longer after the start, as `_RINGING_STEPS` shows. The help quotes the value.
_DEFAULT_ORDER = 3
# At each order, the parasitic roots of BDF make the solution oscillate visibly for about this many steps.
_RINGING_STEPS = {3: 5, 4: 20, 5: 40}
# A snapshot that moves to the nearest step by more than this fraction of its time draws a warning. A much smaller value
# would warn of most times that are not multiples of dt.
_MAX_SILENT_SNAPSHOT_MOVE = 0.05
# By default, a restart may extend a compressed history to this multiple of the final time. A longer range needs more
# exponentials. The help quotes the value.
_DEFAULT_EXTENSION_FACTOR = 10
# A history may be compressed for at most this many steps, which is a thousand times the limit on a run's steps. A
# message quotes the value.
_MAX_HORIZON = 1e12


def read_uniform(values: Values) -> tuple[UniformSteps, tuple[int, ...]]:
    """Return the settings of uniform steps, and the numbers of the steps that end with a snapshot."""
    stepping = _stepping(values)
    return stepping, _snapshots(values, stepping)


def _stepping(values: Values) -> UniformSteps:
    end, steps, dt = read_clock(values)
    max_final_time = max(values.get("max_final_time") or _DEFAULT_EXTENSION_FACTOR * end, end)
    if max_final_time / dt > _MAX_HORIZON:
        raise values.error("max_final_time", f"it is {max_final_time / dt:.3g} steps away. Reserve at most 1e12.")
    values.record("max_final_time", max_final_time)
    return UniformSteps(
        final_time=end,
        steps=steps,
        dt=dt,
        order=values.get_or("order", _DEFAULT_ORDER),
        corrected=values.get("start") == "corrected",
        history=values.get("history"),
        history_tol=values.get("history_tol"),
        history_memory=values.get("history_memory"),
        horizon=math.ceil(max_final_time / dt * (1 - STEP_COUNT_SLACK)),
    )


def _snapshots(values: Values, stepping: UniformSteps) -> tuple[int, ...]:
    """Return the numbers of the steps that are nearest to the snapshots' times, and warn if they serve poorly."""
    count, times = read_snapshots(values)
    require_in_run(values, times, stepping.final_time, stepping.dt / 2)
    regular = np.linspace(0, stepping.steps, min(count, stepping.steps) + 1)
    listed = np.minimum(np.array(times) / stepping.dt, stepping.steps)
    steps = np.unique(np.rint(np.concatenate([regular, listed])).astype(int)).tolist()
    for asked, step in zip(times, np.rint(listed)):
        if abs(step * stepping.dt - asked) > _MAX_SILENT_SNAPSHOT_MOVE * asked:
            values.warnings.append(
                f"{values.label('snapshot_times')}: the step nearest to {asked:g} is at t = {step * stepping.dt:g}, "
                f"and the snapshot is taken there. To meet it, use a -tldg_dt that divides {asked:g}."
            )
            break
    # The default order rings so briefly that it is worth a warning only if the snapshots' times were listed.
    if steps[1] < _RINGING_STEPS.get(stepping.order, 0) and (stepping.order > 3 or times):
        values.warnings.append(
            f"the snapshot at step {steps[1]} falls early: -tldg_order {stepping.order} rings during its first "
            f"{_RINGING_STEPS[stepping.order]} steps or so. Take more steps, or a lower order."
        )
    return tuple(steps)
