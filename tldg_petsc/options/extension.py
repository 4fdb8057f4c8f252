"""The levels of an adaptive run that is restarted: those that it had, and any that the restart adds."""

import math
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..model.functions import Array
from ..model.settings import AdaptiveSteps, Settings
from .adaptive import SAME_LEVEL, nearest_levels, read_times
from .reader import Entries, Entry
from .resolve import resolve
from .values import Values

_CLOCK = ("tldg_final_time", "tldg_steps", "tldg_dt", "tldg_first_time", "tldg_times")
_LOOKED_BACK = 20  # levels, whose spacing an extension goes on with
_MOST_EVEN = 10**5  # levels that an extension adds at an even spacing


def extended(stored: Entries, changes: Entries, planned: Array, reached: float) -> Settings:
    """`planned` are the result's levels, of which those up to the time `reached` are written."""
    values = Values(changes)
    notes = list[str]()
    further = _further_levels(values, Values(stored).get("steps"), planned, notes)
    levels = np.append(planned, further)
    entries = stored | changes
    if "tldg_snapshot_times" in changes:
        times = np.array(values.get("snapshot_times") or ())
        _, known = nearest_levels(levels, times)
        missed = ~known & (times < reached)
        if missed.any():
            notes.append(f"the run is past t = {times[missed][0]:g} and has no level there, so it gets no snapshot.")
        entries["tldg_snapshot_times"] = replace(changes["tldg_snapshot_times"], value=times[~missed].tolist())
        levels = np.union1d(levels, times[~known & ~missed & (times < levels[-1])])
    entries = {name: entry for name, entry in entries.items() if name not in _CLOCK}

    # The stored options must repeat the run. They list its levels only if nothing shorter gives them.
    clock = {name: stored[name] for name in _CLOCK if name in stored} | _entries(final_time=levels[-1])
    if "tldg_steps" in stored:
        clock |= _entries(steps=int(stored["tldg_steps"].value) + len(further))
    settings = resolve(entries | clock)
    repeated = settings.stepping.time(np.arange(settings.stepping.last_level + 1))
    if len(repeated) != len(levels) or not np.allclose(repeated, levels, rtol=SAME_LEVEL, atol=0):
        settings = resolve(entries | _entries(times=levels[1:]))
    assert isinstance(settings.stepping, AdaptiveSteps)
    return replace(settings, stepping=replace(settings.stepping, levels=levels), warnings=(*settings.warnings, *notes))


def _entries(**values: object) -> Entries:
    return {f"tldg_{name}": Entry(f"tldg_{name}", value) for name, value in values.items()}


def _further_levels(values: Values, old_count: int | None, planned: Array, notes: list[str]) -> Array:
    old_end = planned[-1]
    end = values.get("final_time")
    count = values.get("steps")
    listed = read_times(values) if "times" in values.given else np.zeros(1)
    if not nearest_levels(planned, listed[listed <= old_end])[1].all():
        raise values.error("times", f"a restart keeps its levels. List only times after {old_end:g}.")
    listed = listed[listed > old_end * (1 + SAME_LEVEL)]
    ratio, gap = _spacing(planned)
    by_count = count not in (None, old_count) and not len(listed)
    if by_count and (end is None or values.given["steps"].layer > values.given["final_time"].layer):
        added = count - (old_count or len(planned) - 1)
        with np.errstate(over="ignore"):
            end = old_end + added * gap if gap else old_end * np.float64(ratio) ** added
    if end is not None and not old_end * (1 - SAME_LEVEL) <= end < 1e100:
        name = values.specific("final_time", "steps")
        raise values.error(name, f"a restart cannot shorten a run. Go to a finite time from {old_end:g} on.")
    if end is None or end <= old_end * (1 + SAME_LEVEL):
        return listed
    if len(listed):
        return np.append(listed[listed < end * (1 - SAME_LEVEL)], end)
    if gap and end - old_end > _MOST_EVEN * gap:
        notes.append(f"levels {gap:g} apart would be too many, so those after t = {old_end:g} go on geometrically.")
        ratio = 1 + gap / old_end
        gap = 0.0
    count = math.ceil((end - old_end) / gap if gap else math.log(end / old_end) / math.log(ratio))
    if count > 100 * _MOST_EVEN:
        raise InputError(f"going on to t = {end:g} would add {count:.3g} levels. List fewer with -tldg_times.")
    further = old_end + gap * np.arange(1, count) if gap else old_end * ratio ** np.arange(1, count)
    return np.append(further[further < end * (1 - SAME_LEVEL)], end)


def _spacing(levels: Array) -> tuple[float, float]:
    """The ratio of the last levels; and their distance, if most have the same, or else 0."""
    last = levels[-_LOOKED_BACK:]
    gaps = np.diff(last)
    gap = float(np.sort(gaps)[len(gaps) // 2])
    if np.mean(np.isclose(gaps, gap, rtol=1e-6, atol=0)) > 0.5:
        return 1.0, gap
    last = last[last > 0]
    return float(np.median(last[1:] / last[:-1])), 0.0
