"""Event detection: before an adaptive run, each function of time is searched for its jumps and its peaks."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...expressions.jumps import Jump, TooManyJumps, find_jumps, merged
from ...expressions.peaks import Peaks, TooManyPeaks, find_peaks, refine_samples, turning_points
from ...expressions.signal import SAMPLE_POINTS, Signal
from ...ldg.interface import Vectors
from ...model.functions import Array, Function
from ...model.settings import AdaptiveSteps
from ...model.tabulated import Tabulated
from ...runtime.parallel import on_root, warn
from .kinks import MANY_KINKS, Kinks, classify_kinks, slope_changes

# The search reaches down to this fraction of the first level's time. Earlier features are left to the error test.
EARLIEST = 1e-9


class _SampleCount(NamedTuple):
    """How many times a function is sampled."""

    even: int  # This is the number of samples that are spaced evenly over the run.
    per_decade: int  # Towards t = 0 the samples are spaced geometrically, with this number in each decade.


# A formula needs few samples, since its bounds show where to add more. A Python function has only its samples. If it
# depends on the place too, then each time costs a call of its own.
_OF_FORMULA = _SampleCount(2048, 16)
_OF_PYTHON_FUNCTION = _SampleCount(32768, 256)
_OF_PYTHON_FIELD = _SampleCount(2048, 32)
_MOST_SAMPLES = 2**21  # Each array of samples then takes 16 MB.
_MOST_JUMPS = 10**5  # At 30 to 300 steps for each, more would take millions of steps.
_ROUNDING = 1e-12  # A fluctuation below this fraction of the values may be only their rounding.
_NOTICEABLE = 0.1  # A fluctuation below this fraction of the tolerance cannot spoil the result.
_NEGLIGIBLE = 1e-15  # Where the whole function is below this fraction of its largest value so far, peaks do not count.


@dataclass(frozen=True)
class Events:
    """What was found in one function of time."""

    jumps: list[Jump]  # The steps start afresh at each of these.
    peaks: Peaks
    has_all_peaks: bool
    times: Array  # The function was sampled at these times.
    sizes: Array  # These are the function's magnitudes at the sampled times.
    kinks: Kinks | None = None  # The steps pass over these kinks of a long table.

    def largest_between(self, start: float, end: float) -> tuple[float, float]:
        """Return the time of the largest sample between two times, and its size."""
        first, stop = np.searchsorted(self.times, [start, end])
        i = min(first, len(self.times) - 1) + (self.sizes[first:stop].argmax() if stop > first else 0)
        return float(self.times[i]), float(self.sizes[i])


def detect_events(function: Function, space: Vectors, stepping: AdaptiveSteps, is_load: bool = False) -> Events:
    """Search the function on rank 0, and give all ranks the result."""
    if isinstance(function, Tabulated):
        return _in_table(function, stepping, is_load)
    signal = Signal(function, space.sample_points(SAMPLE_POINTS))
    events = on_root(space.comm, lambda: _in_signal(signal, stepping))
    if not events.has_all_peaks and stepping.max_dt == np.inf:
        warn(
            space.comm,
            f"{function.label} turns too often for its pulses to be found, so a step may pass over one. "
            "Give a -tldg_max_dt below the shortest.",
        )
    return events


def _in_table(table: Tabulated, stepping: AdaptiveSteps, is_load: bool) -> Events:
    """Return a table's events. A load is integrated whole, but a coefficient is sampled, and so has peaks too."""
    end = stepping.final_time
    times = np.union1d([0, end], table.times.clip(0, end))
    values = table(t=times)
    kinks = None
    peaks = Peaks.joined([])
    fresh_starts = table.times[slope_changes(table, end)[0]]
    if is_load:
        fresh_starts, kinks = classify_kinks(table, stepping)
    elif len(fresh_starts) >= MANY_KINKS:
        fresh_starts = np.zeros(0)
        has_jump = np.isin(times[:-1], table.times[table.jumps])
        peaks = turning_points(times, values, has_jump, _NOTICEABLE * stepping.tol * np.abs(values))
    jumps = merged([*table.switches(end), *((t, t) for t in fresh_starts.tolist())])
    return Events(jumps, peaks, True, times, np.abs(values), kinks)


def _in_signal(signal: Signal, stepping: AdaptiveSteps) -> Events:
    parts = signal.function.subexpressions("t")
    try:
        if parts is None or signal.function.conditions() is None:
            return _in_samples(signal, stepping)
        return _in_formula(signal, parts, stepping)
    except TooManyJumps:
        raise InputError(
            f"{signal.function.label}: it switches over {_MOST_JUMPS:,} times, and adaptive steps start afresh at "
            "each. Smooth or average it, or shorten the run."
        ) from None


def _in_formula(signal: Signal, parts: list[Function], stepping: AdaptiveSteps) -> Events:
    """Return a formula's events. Each part is searched on its own scale, so a small pulse on a slope is seen."""
    times = _sample_times(stepping, _OF_FORMULA)
    has_all_peaks = False
    with suppress(TooManyPeaks):
        for part in parts:
            times = refine_samples(signal, part, times, _MOST_SAMPLES)
        has_all_peaks = True
    jumps = find_jumps(signal, times, _MOST_JUMPS)
    times = np.union1d(times, np.ravel(jumps))
    sizes = np.nan_to_num(np.abs(signal.envelopes(signal.function, times)).max(axis=0), posinf=0.0)
    envelopes = [values for part in parts for values in signal.envelopes(part, times)]
    peaks = Peaks.joined(find_peaks(times, values, jumps, _ROUNDING * np.abs(values)) for values in envelopes)
    return Events(jumps, _significant(peaks, times, sizes), has_all_peaks, times, sizes)


def _in_samples(signal: Signal, stepping: AdaptiveSteps) -> Events:
    times = _sample_times(stepping, _OF_PYTHON_FIELD if signal.points else _OF_PYTHON_FUNCTION)
    values = signal(times)
    sizes = np.nan_to_num(np.abs(values), posinf=0.0)
    jumps = find_jumps(signal, times, _MOST_JUMPS, values)
    least_swing = np.maximum(_NOTICEABLE * stepping.tol * np.maximum.accumulate(sizes), _ROUNDING * sizes.max())
    return Events(jumps, _significant(find_peaks(times, values, jumps, least_swing), times, sizes), True, times, sizes)


def _significant(peaks: Peaks, times: Array, sizes: Array) -> Peaks:
    """Return those peaks at which the whole function, which has these sizes, has not yet died away."""
    nearby = np.max([np.interp(peaks.times + side * peaks.widths, times, sizes) for side in (-1, 0, 1)], axis=0)
    matters = nearby >= _NEGLIGIBLE * np.interp(peaks.times, times, np.maximum.accumulate(sizes))
    return Peaks(peaks.times[matters], peaks.widths[matters])


def _sample_times(stepping: AdaptiveSteps, count: _SampleCount) -> Array:
    """Return times that are evenly spaced, except towards t = 0, where a geometric spacing is the closer."""
    end = stepping.final_time
    ratio = 10 ** (1 / count.per_decade)
    first_even = min(count.even, int(np.ceil(1 / (ratio - 1))))
    joint = first_even * end / count.even
    early = int(np.ceil(count.per_decade * np.log10(joint / (EARLIEST * stepping.levels[1]))))
    even = np.arange(first_even, count.even + 1) / count.even * end
    return np.concatenate([[0.0], joint * ratio ** -np.arange(early, 0, -1.0), even])
