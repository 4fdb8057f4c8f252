"""The options of time that both steppers read: the length of the run, and the snapshots that are wanted."""

import math

from ..errors import InputError
from .values import Values

# Two times count as equal if they differ by at most this fraction. It is far above rounding, and allows for times that
# were written with ten digits.
TIME_RTOL = 1e-9
# A number of steps is reduced by this fraction before it is rounded up, so that rounding error does not add a step.
STEP_COUNT_SLACK = 1e-10
# Times must lie between these bounds, which keep their squares and reciprocals well within the floating-point range.
MIN_TIME = 1e-100
MAX_TIME = 1e100
# Neither -tldg_dt nor -tldg_max_dt may imply more steps than this, which is the table's limit on -tldg_steps. Messages
# quote the value.
MAX_STEPS = 1e9
# A run has this many intervals between its snapshots if no option says otherwise. The help quotes the value.
_DEFAULT_SNAPSHOTS = 10


def read_clock(values: Values) -> tuple[float, int, float]:
    """Return the final time, the number of steps and dt, of which at least two must be given.

    If dt does not divide the final time, it shrinks until it does.
    """
    names = ("final_time", "steps", "dt")
    end, steps, dt = map(values.get, names)
    if [end, steps, dt].count(None) > 1:
        raise InputError("give -tldg_final_time; or two of it, -tldg_steps and -tldg_dt.")
    if None not in (end, steps, dt) and not math.isclose(end, steps * dt, rel_tol=TIME_RTOL):
        # The three disagree, so one from a lower layer gives way, as a file does to the command line.
        layer = {name: values.given[name].layer for name in names}
        if len(set(layer.values())) == 1:
            raise values.error("dt", "it is not -tldg_final_time over -tldg_steps. Give only two of the three.")
        if layer["final_time"] < min(layer["steps"], layer["dt"]):
            end = None
        elif layer["steps"] > layer["dt"]:
            dt = None
        else:
            steps = None
    if steps is None:
        if end / dt > MAX_STEPS:
            raise values.error("dt", f"it makes {end / dt:.3g} steps. Enlarge it to make at most 1e9.")
        steps = max(1, math.ceil(end / dt * (1 - STEP_COUNT_SLACK)))
        if not math.isclose(end, steps * dt, rel_tol=TIME_RTOL):
            values.warnings.append(f"-tldg_dt {dt:g} does not divide the final time; it shrinks to {end / steps:.9g}.")
        dt = None
    end = steps * dt if end is None else end
    dt = end / steps if dt is None else dt
    if not MIN_TIME < dt < MAX_TIME:
        raise values.error(values.specific("dt", "final_time"), f"dt = {dt:g} is too extreme. Change the time unit.")
    for name, value in zip(names, (end, steps, dt)):
        values.record(name, value)
    return end, steps, dt


def read_snapshots(values: Values) -> tuple[int, tuple[float, ...]]:
    """Return the number of equal intervals between snapshots, and the times of further snapshots.

    If both options are given in different layers, only the one in the higher layer counts.
    """
    count = values.get("snapshots")
    times = values.get("snapshot_times")
    if count is not None and times is not None:
        layer_difference = values.given["snapshots"].layer - values.given["snapshot_times"].layer
        if layer_difference:
            values.discard("snapshot_times" if layer_difference > 0 else "snapshots")
            return read_snapshots(values)
    if count is None and times is None:
        count = _DEFAULT_SNAPSHOTS
        values.record("snapshots", count)
    return count or 1, times or ()


def require_in_run(values: Values, times: tuple[float, ...], final_time: float, slack: float) -> None:
    """Refuse a snapshot whose time exceeds the final time by more than the `slack`."""
    if times and max(times) > final_time + slack:
        late = f"{max(times):g} is after the final time, {final_time:g}"
        raise values.error("snapshot_times", f"{late}. Remove it, and write decimals with a point.")
