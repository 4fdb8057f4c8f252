"""The options of time that both steppers read: the length of the run, and the snapshots wanted."""

import math

from ..errors import InputError
from .values import Values


def read_clock(values: Values) -> tuple[float, int, float]:
    """The final time, the number of steps and dt, from any two."""
    names = ("final_time", "steps", "dt")
    end, steps, dt = map(values.get, names)
    if [end, steps, dt].count(None) > 1:
        raise InputError("give -tldg_final_time; or two of it, -tldg_steps and -tldg_dt.")
    if None not in (end, steps, dt) and not math.isclose(end, steps * dt, rel_tol=1e-9):
        # An override on the command line displaces what a file said.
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
        if end / dt > 1e9:
            raise values.error("dt", f"it makes {end / dt:.3g} steps. Enlarge it to make at most 1e9.")
        steps = max(1, math.ceil(end / dt * (1 - 1e-10)))
        if not math.isclose(end, steps * dt, rel_tol=1e-9):
            values.warnings.append(f"-tldg_dt {dt:g} does not divide the final time; it shrinks to {end / steps:.9g}.")
        dt = None
    end = steps * dt if end is None else end
    dt = end / steps if dt is None else dt
    if not 1e-100 < dt < 1e100:
        raise values.error(values.specific("dt", "final_time"), f"dt = {dt:g} is too extreme. Change the time unit.")
    for name, value in zip(names, (end, steps, dt)):
        values.record(name, value)
    return end, steps, dt


def read_snapshots(values: Values) -> tuple[int, tuple[float, ...]]:
    """The number of equal intervals between snapshots, and the times of further ones."""
    count = values.get("snapshots")
    times = values.get("snapshot_times")
    if count is not None and times is not None:
        lead = values.given["snapshots"].layer - values.given["snapshot_times"].layer
        if lead:
            values.discard("snapshot_times" if lead > 0 else "snapshots")
            return read_snapshots(values)
    if count is None and times is None:
        values.record("snapshots", count := 10)
    return count or 1, times or ()


def require_in_run(values: Values, times: tuple[float, ...], final_time: float, slack: float) -> None:
    if times and max(times) > final_time + slack:
        late = f"{max(times):g} is after the final time, {final_time:g}"
        raise values.error("snapshot_times", f"{late}. Remove it, and write decimals with a point.")
