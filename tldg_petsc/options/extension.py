"""The levels of an adaptive run that is restarted: those that it had, and any that the restart adds.

The new levels are those that -tldg_times lists, or else they continue the even or geometric spacing of the old ones.
"""

import math
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..model.functions import Array
from ..model.settings import AdaptiveSteps, Settings
from .adaptive import MAX_LEVELS, nearest_levels, read_times
from .clock import MAX_TIME, TIME_RTOL
from .reader import Entries, Entry
from .resolve import resolve
from .values import Values

_LEVEL_OPTIONS = ("tldg_final_time", "tldg_steps", "tldg_dt", "tldg_first_time", "tldg_times")
# The spacing is inferred from this many of the last levels. With far fewer, a level that was inserted for a snapshot
# could hide it. With far more, it would not be the spacing at the end of the run.
_SPACING_SAMPLE_SIZE = 20
# Gaps between levels count as equal within this fraction. It exceeds `TIME_RTOL` because subtraction loses digits.
_GAP_RTOL = 1e-6
# If even spacing would add more levels than this, they are spaced geometrically instead. Otherwise an extension over
# several decades would make a huge result.
_MAX_EVEN_LEVELS = 10**5


def extended(stored: Entries, changes: Entries, planned: Array, reached: float) -> Settings:
    """Return the settings of an adaptive run that restarts with these changes to its stored options.

    `planned` holds the times of the result's levels, of which those up to the time `reached` have been written.
    """
    values = Values(changes)
    notes = list[str]()
    further = _further_levels(values, Values(stored).get("steps"), planned, notes)
    levels = np.append(planned, further)
    entries = stored | changes
    if "tldg_snapshot_times" in changes:
        # A snapshot can add a level only in the part of the run that is still to come.
        times = np.array(values.get("snapshot_times") or ())
        _, has_level = nearest_levels(levels, times)
        missed = ~has_level & (times < reached)
        if missed.any():
            notes.append(f"the run is past t = {times[missed][0]:g} and has no level there, so it gets no snapshot.")
        entries["tldg_snapshot_times"] = replace(changes["tldg_snapshot_times"], value=times[~missed].tolist())
        levels = np.union1d(levels, times[~has_level & ~missed & (times < levels[-1])])
    entries = {name: entry for name, entry in entries.items() if name not in _LEVEL_OPTIONS}

    # The stored options must reproduce the run. The old ones are tried first, with the new final time and number of
    # levels. If they do not give the extended levels, the result stores those as a list.
    level_entries = {name: stored[name] for name in _LEVEL_OPTIONS if name in stored} | _entries(final_time=levels[-1])
    if "tldg_steps" in stored:
        level_entries |= _entries(steps=int(stored["tldg_steps"].value) + len(further))
    settings = resolve(entries | level_entries)
    reproduced = settings.stepping.time(np.arange(settings.stepping.last_level + 1))
    if len(reproduced) != len(levels) or not np.allclose(reproduced, levels, rtol=TIME_RTOL, atol=0):
        settings = resolve(entries | _entries(times=levels[1:]))
    assert isinstance(settings.stepping, AdaptiveSteps)
    return replace(settings, stepping=replace(settings.stepping, levels=levels), warnings=(*settings.warnings, *notes))


def _entries(**values: object) -> Entries:
    return {f"tldg_{name}": Entry(f"tldg_{name}", value) for name, value in values.items()}


def _further_levels(values: Values, old_count: int | None, planned: Array, notes: list[str]) -> Array:
    """Return the times of the levels that a restart adds after the `planned` ones, and append any warning to `notes`.

    `values` holds the restart's own options, and `old_count` is the stored value of -tldg_steps, if there is one.
    """
    old_end = planned[-1]
    end = values.get("final_time")
    count = values.get("steps")
    listed = read_times(values) if "times" in values.given else np.zeros(1)
    _, has_level = nearest_levels(planned, listed[listed <= old_end])
    if not has_level.all():
        raise values.error("times", f"a restart keeps its levels. List only times after {old_end:g}.")
    listed = listed[listed > old_end * (1 + TIME_RTOL)]
    ratio, gap = _spacing(planned)
    # A new number of levels sets the end, unless a final time is given in the same layer or a higher one.
    by_count = count not in (None, old_count) and not len(listed)
    if by_count and (end is None or values.given["steps"].layer > values.given["final_time"].layer):
        added = count - (old_count or len(planned) - 1)
        with np.errstate(over="ignore"):
            end = old_end + added * gap if gap else old_end * np.float64(ratio) ** added
    if end is not None and not old_end * (1 - TIME_RTOL) <= end < MAX_TIME:
        name = values.specific("final_time", "steps")
        raise values.error(name, f"a restart cannot shorten a run. Go to a finite time from {old_end:g} on.")
    if end is None or end <= old_end * (1 + TIME_RTOL):
        return listed
    if len(listed):
        return np.append(listed[listed < end * (1 - TIME_RTOL)], end)
    return _continue_spacing(old_end, end, ratio, gap, notes)


def _continue_spacing(old_end: float, end: float, ratio: float, gap: float, notes: list[str]) -> Array:
    """Return levels after `old_end` and up to `end`. They are a `gap` apart, or grow by the `ratio` if the gap is 0."""
    if gap and end - old_end > _MAX_EVEN_LEVELS * gap:
        notes.append(f"levels {gap:g} apart would be too many, so those after t = {old_end:g} go on geometrically.")
        ratio = 1 + gap / old_end
        gap = 0.0
    count = math.ceil((end - old_end) / gap if gap else math.log(end / old_end) / math.log(ratio))
    if count > MAX_LEVELS:
        raise InputError(f"going on to t = {end:g} would add {count:.3g} levels. List fewer with -tldg_times.")
    further = old_end + gap * np.arange(1, count) if gap else old_end * ratio ** np.arange(1, count)
    return np.append(further[further < end * (1 - TIME_RTOL)], end)


def _spacing(levels: Array) -> tuple[float, float]:
    """Return (1, gap) if most of the last levels are the same gap apart, and otherwise (their median ratio, 0)."""
    last = levels[-_SPACING_SAMPLE_SIZE:]
    gaps = np.diff(last)
    gap = float(np.sort(gaps)[len(gaps) // 2])
    if np.mean(np.isclose(gaps, gap, rtol=_GAP_RTOL, atol=0)) > 0.5:
        return 1.0, gap
    last = last[last > 0]
    return float(np.median(last[1:] / last[:-1])), 0.0
