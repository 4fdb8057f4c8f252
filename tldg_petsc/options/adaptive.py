"""The options of adaptive steps: the tolerance, and the levels at which the series are recorded.

The levels are evenly spaced, or geometrically spaced from -tldg_first_time on, or listed by -tldg_times.
"""

import math

import numpy as np

from ..model.functions import Array
from ..model.settings import MIN_TOL, AdaptiveSteps, tightest_tol
from .clock import MAX_STEPS, MAX_TIME, MIN_TIME, TIME_RTOL, read_clock, read_snapshots, require_in_run
from .reader import Entry
from .table import OPTIONS, PREFIX
from .values import Values

# These three defaults are not in the table, because they hold only for adaptive steps. The help quotes their values.
_DEFAULT_TOL = 1e-6
_DEFAULT_ORDER = 5
_DEFAULT_LEVELS = 200
# The times of all the levels are held in RAM, and this many take 80 MB.
MAX_LEVELS = 10**7

_ADAPTIVE_OPTIONS = ("tol", "first_time", "times", "atol", "max_dt")
_UNIFORM_OPTIONS = ("start", "history", "history_tol", "history_memory")


def wants_adaptive(values: Values) -> bool:
    """Return whether an option of adaptive steps is given, or else neither -tldg_steps nor -tldg_dt is."""
    return any(name in values.given for name in _ADAPTIVE_OPTIONS) or not values.given.keys() & {"steps", "dt"}


def read_adaptive(values: Values, needed_by: str = "") -> tuple[AdaptiveSteps, tuple[int, ...]]:
    """Return the settings of adaptive steps, and the numbers of the levels that have a snapshot.

    If some feature of the problem rules out uniform steps, `needed_by` names it for the messages.
    """
    levels = _listed_levels(values)
    if levels is None:
        levels = _regular_levels(values)
    _refuse_uniform_options(values, needed_by)
    order = values.get_or("order", _DEFAULT_ORDER)
    levels, snapshots = _with_snapshots(values, levels)
    if not MIN_TIME < levels[1] <= levels[-1] < MAX_TIME:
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
    if stepping.final_time > MAX_STEPS * stepping.max_dt:
        raise values.error("max_dt", f"it makes {stepping.final_time / stepping.max_dt:.3g} steps. Make at most 1e9.")
    return stepping, snapshots


def default_tol(space_tol: float | None, order: int, signal_fraction: float = 1.0) -> float:
    """Return the tolerance in time for a run that gives none. Its error should stay below that in space.

    That one is relative to what changes, which may be only this fraction of u with its background.
    """
    return max(tightest_tol(order), float(f"{min(_DEFAULT_TOL, signal_fraction * (space_tol or 1) / 10):.12g}"))


def _tolerance(values: Values, order: int) -> float:
    tol = float(values.get_or("tol", default_tol(values.get("space_tol"), order)))
    if tol < MIN_TOL:
        raise values.error("tol", f"{tol:g} cannot be reached in double precision. Give {MIN_TOL:g} or more.")
    if tol < 0.999 * tightest_tol(order):  # The factor lets a tolerance at the limit pass despite rounding.
        raise values.error("order", f"at order {order}, -tldg_tol {tol:g} cannot be reached. Leave the order out.")
    return tol


def _refuse_uniform_options(values: Values, needed_by: str) -> None:
    """Refuse the options of uniform steps, unless they have their default values.

    The stored options of a uniform run repeat those defaults, and must stay usable when a tolerance is added to them.
    """
    for name in _UNIFORM_OPTIONS:
        if name in values.given and values.get(name) != Values({}).get(name):
            cure = "and this run's are adaptive. Remove it; or give -tldg_steps or -tldg_dt, with no -tldg_tol."
            if needed_by:
                cure = f"which cannot serve {needed_by}. Remove it: the steps will be adaptive, as with -tldg_tol."
            raise values.error(name, f"it belongs to uniform steps, {cure}")
        values.discard(name)
    # An adaptive run can be extended without limit, so this option is only checked.
    values.get("max_final_time")
    values.discard("max_final_time")


def _regular_levels(values: Values) -> Array:
    """Return the times of levels that are evenly spaced, or geometrically spaced if -tldg_first_time is given."""
    if "final_time" in values.given and not values.given.keys() & {"steps", "dt"}:
        values.given["steps"] = Entry(PREFIX + "steps", _DEFAULT_LEVELS)
    end, count, dt = read_clock(values)
    name = values.specific("dt", "steps")
    if count > MAX_LEVELS:
        raise values.error(name, f"it makes {count:.3g} levels. Ask for at most {MAX_LEVELS:.0e}.")
    values.discard("dt")
    first = values.get("first_time")
    if first is None:
        return np.append(np.arange(count) * dt, end)
    if first > end * (1 + TIME_RTOL) or (count > 1 and math.log(end / first) < count * TIME_RTOL):
        raise values.error("first_time", f"{first:g} is not before the final time, {end:g}. Give an earlier one.")
    if count == 1 and first < end * (1 - TIME_RTOL):
        raise values.error(name, "one level cannot be at both -tldg_first_time and the final time. Ask for more.")
    return np.concatenate([[0.0], np.geomspace(first, end, count)[:-1], [end]])


def _listed_levels(values: Values) -> Array | None:
    """Return the levels that -tldg_times lists, or None if it is not given or a higher layer sets the levels otherwise.

    A final time in the same layer extends the list. One in a higher layer may also cut it short.
    """
    if "times" not in values.given:
        return None
    layer = values.given["times"].layer
    spacing_options = [name for name in ("steps", "dt", "first_time") if name in values.given]
    times = read_times(values)
    if any(values.given[name].layer > layer for name in spacing_options):
        values.given.setdefault("final_time", Entry(PREFIX + "final_time", times[-1], layer=layer))
        values.discard("times")
        return None
    for name in spacing_options:
        if values.given[name].layer == layer:
            raise values.error(name, f"{values.label('times')} lists the levels. Give only one of the two.")
        values.discard(name)
    end = values.get("final_time")
    if end is not None and values.given["final_time"].layer >= layer:
        if end < times[-1] * (1 - TIME_RTOL) and values.given["final_time"].layer == layer:
            raise values.error("times", f"{times[-1]:g} is after the final time, {end:g}. Remove one of them.")
        times = np.append(times[times < end * (1 - TIME_RTOL)], end)
    values.record("final_time", times[-1])
    return times


def read_times(values: Values) -> Array:
    """Return the times that -tldg_times lists, with 0 as the first whether it is listed or not."""
    times = np.asarray(values.list_or_file("times"), float) if "times" in values.given else np.zeros(0)
    if not np.all(np.isfinite(times) & (times >= 0)) or not times.any() or len(times) > MAX_LEVELS:
        raise values.error("times", f"give from 1 to {MAX_LEVELS:.0e} finite times after 0 ({OPTIONS['times'].help}).")
    out_of_order = np.flatnonzero(np.diff(times) <= 0)
    if len(out_of_order):
        i = out_of_order[0]
        raise values.error("times", f"{times[i + 1]:g} follows {times[i]:g}. The levels must increase: list each once.")
    return np.append(0.0, times[times > 0])


def nearest_levels(levels: Array, times: Array) -> tuple[Array, Array]:
    """Return the number of the level that is nearest to each time, and whether the two coincide within `TIME_RTOL`."""
    after = np.searchsorted(levels, times).clip(1, len(levels) - 1)
    is_earlier_nearer = times - levels[after - 1] < levels[after] - times
    nearest = after - is_earlier_nearer
    return nearest, np.abs(levels[nearest] - times) <= TIME_RTOL * times


def _with_snapshots(values: Values, levels: Array) -> tuple[Array, tuple[int, ...]]:
    """Return the levels with each listed time of a snapshot among them, and the numbers of the snapshots' levels."""
    count, listed = read_snapshots(values)
    require_in_run(values, listed, levels[-1], TIME_RTOL * levels[-1])
    last = len(levels) - 1
    # The regular snapshots are evenly spaced in the levels' numbers. A geometric sequence starts only at level 1.
    if "first_time" in values.resolved and count > 1:
        regular = np.append(0, np.linspace(1, last, min(count, last)))
    else:
        regular = np.linspace(0, last, min(count, last) + 1)
    times = np.unique(listed)
    levels = levels.copy()
    # A level that coincides with a listed time moves exactly onto it, unless it is the last. Other times add levels.
    nearest, coincides = nearest_levels(levels, times)
    moves = coincides & (nearest < last)
    levels[nearest[moves]] = times[moves]
    regular_times = levels[np.rint(regular).astype(int)]
    snapshot_times = np.concatenate([regular_times, levels[nearest[coincides]], times[~coincides]])
    levels = np.union1d(levels, snapshot_times)
    return levels, tuple(np.unique(np.searchsorted(levels, snapshot_times)).tolist())
