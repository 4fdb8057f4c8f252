"""The options of uniform steps."""

import math

import numpy as np

from ..model.settings import UniformSteps
from .clock import read_clock, read_snapshots, require_in_run
from .values import Values

_ORDER = 3
# Steps during which the parasitic roots of each order can still be seen.
_RINGING = {3: 5, 4: 20, 5: 40}
_SNAPSHOT_SLIP = 0.05  # how far, relative to its time, a snapshot may move to a step without a word


def read_uniform(values: Values) -> tuple[UniformSteps, tuple[int, ...]]:
    """The steps, and those of them that are snapshots."""
    stepping = _stepping(values)
    return stepping, _snapshots(values, stepping)


def _stepping(values: Values) -> UniformSteps:
    end, steps, dt = read_clock(values)
    reach = max(values.get("max_final_time") or 10 * end, end)
    if reach / dt > 1e12:
        raise values.error("max_final_time", f"it is {reach / dt:.3g} steps away. Reserve at most 1e12.")
    values.record("max_final_time", reach)
    return UniformSteps(
        final_time=end,
        steps=steps,
        dt=dt,
        order=values.get_or("order", _ORDER),
        corrected=values.get("start") == "corrected",
        history=values.get("history"),
        history_tol=values.get("history_tol"),
        history_memory=values.get("history_memory"),
        horizon=math.ceil(reach / dt * (1 - 1e-10)),
    )


def _snapshots(values: Values, stepping: UniformSteps) -> tuple[int, ...]:
    count, times = read_snapshots(values)
    require_in_run(values, times, stepping.final_time, stepping.dt / 2)
    regular = np.linspace(0, stepping.steps, min(count, stepping.steps) + 1)
    listed = np.minimum(np.array(times) / stepping.dt, stepping.steps)
    steps = np.unique(np.rint(np.concatenate([regular, listed])).astype(int)).tolist()
    for asked, step in zip(times, np.rint(listed)):
        if abs(step * stepping.dt - asked) > _SNAPSHOT_SLIP * asked:
            values.warnings.append(
                f"{values.label('snapshot_times')}: the step nearest to {asked:g} is at t = {step * stepping.dt:g}, "
                f"and the snapshot is taken there. To meet it, use a -tldg_dt that divides {asked:g}."
            )
            break
    # The default order rings so briefly that only a time asked for by name is worth a warning.
    if steps[1] < _RINGING.get(stepping.order, 0) and (stepping.order > 3 or times):
        values.warnings.append(
            f"the snapshot at step {steps[1]} falls early: -tldg_order {stepping.order} rings during its first "
            f"{_RINGING[stepping.order]} steps or so. Take more steps, or a lower order."
        )
    return tuple(steps)
