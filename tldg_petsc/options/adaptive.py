"""The options of adaptive steps: the tolerance, and the levels to record."""

import math

import numpy as np

from ..model.functions import Array
from ..model.settings import AdaptiveSteps
from .clock import read_clock, read_snapshots, require_in_run
from .reader import Entry
from .table import OPTIONS, PREFIX
from .values import Values

_TOL = 1e-6
_ORDER = 5
_LEVELS = 200
TIGHTEST = 1e-12  # beyond that, rounding hides the error of a step
_MOST_STEPS = 1e6  # for each factor of e in u: about tol^(-1/order)
MOST_LEVELS = 10**7
SAME_LEVEL = 1e-9  # relative difference of times
_OWN = ("tol", "first_time", "times", "atol", "max_dt")
_OF_UNIFORM = ("start", "history", "history_tol", "history_memory")


def wants_adaptive(values: Values) -> bool:
    return any(name in values.given for name in _OWN) or not values.given.keys() & {"steps", "dt"}


def read_adaptive(values: Values, needed_by: str = "") -> tuple[AdaptiveSteps, tuple[int, ...]]:
    """The stepping, and the levels that are snapshots. `needed_by` names what uniform steps cannot serve."""
    levels = _listed_levels(values)
    if levels is None:
        levels = _regular_levels(values)
    _refuse_uniform_options(values, needed_by)
    order = values.get_or("order", _ORDER)
    levels, snapshots = _with_snapshots(values, levels)
    if not 1e-100 < levels[1] <= levels[-1] < 1e100:
        culprit = next(
            name for name in ("times", "first_time", "snapshot_times", "dt", "final_time") if name in values.given
        )
        raise values.error(culprit, f"times from {levels[1]:g} to {levels[-1]:g} are too extreme. Change the unit.")
    stepping = AdaptiveSteps(
        levels=levels,
        tol=_tolerance(values, order),
        atol=values.get("atol"),
        max_dt=values.get("max_dt") or math.inf,
        order=order,
    )
    if stepping.final_time > 1e9 * stepping.max_dt:
        raise values.error("max_dt", f"it makes {stepping.final_time / stepping.max_dt:.3g} steps. Make at most 1e9.")
    return stepping, snapshots


def _tolerance(values: Values, order: int) -> float:
    tol = float(values.get_or("tol", _TOL))
    if tol < TIGHTEST:
        raise values.error("tol", f"{tol:g} cannot be reached in double precision. Give {TIGHTEST:g} or more.")
    if tol < 0.999 * _MOST_STEPS**-order:
        raise values.error("order", f"at order {order}, -tldg_tol {tol:g} cannot be reached. Leave the order out.")
    return tol


def _refuse_uniform_options(values: Values, needed_by: str) -> None:
    """Their defaults are harmless, and a uniform run's stored options repeat those."""
    for name in _OF_UNIFORM:
        if name in values.given and values.get(name) != Values({}).get(name):
            cure = "and this run's are adaptive. Remove it; or give -tldg_steps or -tldg_dt, with no -tldg_tol."
            if needed_by:
                cure = f"which cannot serve {needed_by}. Remove it: the steps will be adaptive, as with -tldg_tol."
            raise values.error(name, f"it belongs to uniform steps, {cure}")
        values.discard(name)
    values.get("max_final_time")
    values.discard("max_final_time")  # an adaptive run can be extended without limit


def _regular_levels(values: Values) -> Array:
    if "final_time" in values.given and not values.given.keys() & {"steps", "dt"}:
        values.given["steps"] = Entry(PREFIX + "steps", _LEVELS)
    end, count, dt = read_clock(values)
    name = values.specific("dt", "steps")
    if count > MOST_LEVELS:
        raise values.error(name, f"it makes {count:.3g} levels. Ask for at most {MOST_LEVELS:.0e}.")
    values.discard("dt")
    first = values.get("first_time")
    if first is None:
        return np.append(np.arange(count) * dt, end)
    if first > end * (1 + SAME_LEVEL) or (count > 1 and math.log(end / first) < count * SAME_LEVEL):
        raise values.error("first_time", f"{first:g} is not before the final time, {end:g}. Give an earlier one.")
    if count == 1 and first < end * (1 - SAME_LEVEL):
        raise values.error(name, "one level cannot be at both -tldg_first_time and the final time. Ask for more.")
    return np.concatenate([[0.0], np.geomspace(first, end, count)[:-1], [end]])


def _listed_levels(values: Values) -> Array | None:
    """-tldg_times, unless other options that set the levels override it."""
    if "times" not in values.given:
        return None
    layer = values.given["times"].layer
    rivals = [name for name in ("steps", "dt", "first_time") if name in values.given]
    times = read_times(values)
    if any(values.given[name].layer > layer for name in rivals):
        values.given.setdefault("final_time", Entry(PREFIX + "final_time", times[-1], layer=layer))
        values.discard("times")
        return None
    for name in rivals:
        if values.given[name].layer == layer:
            raise values.error(name, f"{values.label('times')} lists the levels. Give only one of the two.")
        values.discard(name)
    end = values.get("final_time")
    if end is not None and values.given["final_time"].layer >= layer:
        if end < times[-1] * (1 - SAME_LEVEL) and values.given["final_time"].layer == layer:
            raise values.error("times", f"{times[-1]:g} is after the final time, {end:g}. Remove one of them.")
        times = np.append(times[times < end * (1 - SAME_LEVEL)], end)
    values.record("final_time", times[-1])
    return times


def read_times(values: Values) -> Array:
    """-tldg_times, from 0 on."""
    times = np.asarray(values.list_or_file("times"), float) if "times" in values.given else np.zeros(0)
    if not np.all(np.isfinite(times) & (times >= 0)) or not times.any() or len(times) > MOST_LEVELS:
        raise values.error("times", f"give from 1 to {MOST_LEVELS:.0e} finite times after 0 ({OPTIONS['times'].help}).")
    for i in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise values.error("times", f"{times[i + 1]:g} follows {times[i]:g}. The levels must increase: list each once.")
    return np.append(0.0, times[times > 0])


def nearest_levels(levels: Array, times: Array) -> tuple[Array, Array]:
    """For each time the nearest level, and whether that is at the same time."""
    after = np.searchsorted(levels, times).clip(1, len(levels) - 1)
    nearest = after - (times - levels[after - 1] < levels[after] - times)
    return nearest, np.abs(levels[nearest] - times) <= SAME_LEVEL * times


def _with_snapshots(values: Values, levels: Array) -> tuple[Array, tuple[int, ...]]:
    """A time that is asked for becomes a level."""
    count, listed = read_snapshots(values)
    require_in_run(values, listed, levels[-1], SAME_LEVEL * levels[-1])
    last = len(levels) - 1
    if "first_time" in values.resolved and count > 1:
        regular = np.append(0, np.linspace(1, last, min(count, last)))
    else:
        regular = np.linspace(0, last, min(count, last) + 1)
    times = np.unique(listed)
    levels = levels.copy()
    nearest, same = nearest_levels(levels, times)
    inner = same & (nearest < last)
    levels[nearest[inner]] = times[inner]
    wanted = np.concatenate([levels[np.rint(regular).astype(int)], levels[nearest[same]], times[~same]])
    levels = np.union1d(levels, wanted)
    return levels, tuple(np.unique(np.searchsorted(levels, wanted)).tolist())
