"""One function of time, looked over before a run: where it switches, where it peaks, and how large it is."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..errors import InputError
from ..expressions import jumps as switches
from ..expressions import peaks as pulses
from ..expressions.sampling import SCATTERED, of_time, spatial_average
from ..ldg.interface import Vectors
from ..model.functions import Array, Function
from ..model.settings import AdaptiveSteps
from ..model.tabulated import Tabulated
from ..runtime.parallel import on_root, warn
from .bdf.kinks import FEWEST, Kinks, followed, kinks_of

# Evenly spaced samples, and those in each decade: of an expression, of a Python function, and of one that takes points.
_SAMPLES = {"expression": (2048, 16), "function": (32768, 256), "field": (2048, 32)}
_MOST_SAMPLES = 2**21
_MOST_SWITCHES = 10**5
_EARLIEST = 1e-9  # of the first level's time
_ROUNDING = 1e-12  # a swing below this share of the values may be only their rounding
_NEGLIGIBLE = 1e-15  # of the largest value so far


@dataclass(frozen=True)
class Events:
    switches: switches.Switches
    peaks: pulses.Peaks
    complete: bool  # False if it turns too often for all its peaks to be found
    times: Array  # the samples
    sizes: Array  # its magnitude there
    kinks: Kinks | None = None  # of a long table

    def strongest(self, start: float, end: float) -> tuple[float, float]:
        """The sample between two times at which it is largest, and its size there."""
        first, stop = np.searchsorted(self.times, [start, end])
        i = min(first, len(self.times) - 1) + (self.sizes[first:stop].argmax() if stop > first else 0)
        return float(self.times[i]), float(self.sizes[i])


def detect_events(function: Function, space: Vectors, stepping: AdaptiveSteps, is_load: bool = False) -> Events:
    """On rank 0, for all. Any unknowns in it are taken to lie between 0 and 1."""
    if isinstance(function, Tabulated):
        return _of_table(function, stepping, is_load)
    points = space.sample_points(SCATTERED)
    for i, name in enumerate(sorted(function.variables - points.keys() - {"t"})):
        points[name] = np.roll(np.linspace(0.05, 0.95, SCATTERED), 97 * i)
    survey = on_root(space.comm, lambda: _Surveyor(function, points).survey(stepping))
    if not survey.complete and stepping.max_dt == np.inf:
        warn(
            space.comm,
            f"{function.label} turns too often for its pulses to be found, so a step may pass over one. "
            "Give a -tldg_max_dt below the shortest.",
        )
    return survey


def _of_table(table: Tabulated, stepping: AdaptiveSteps, is_load: bool) -> Events:
    """A load is integrated, so none of it can be missed. A coefficient is sampled, and its turns must be met."""
    end = stepping.final_time
    times = np.union1d([0, end], table.times.clip(0, end))
    values = table(t=times)
    found = table.switches(end)
    kinks = None
    peaks = pulses.Peaks(np.zeros(0), np.zeros(0))
    afresh = table.times[kinks_of(table, end)[0]]
    if is_load:
        afresh, kinks = followed(table, stepping)
    elif len(afresh) >= FEWEST:
        afresh = np.zeros(0)
        jumps = np.isin(times[:-1], table.times[table.jumps])
        peaks = pulses.peaks(times, values, jumps, 0.1 * stepping.tol * np.abs(values))
    found = switches.merged([*found, *((t, t) for t in afresh.tolist())])
    return Events(found, peaks, True, times, np.abs(values), kinks)


class _Surveyor:
    def __init__(self, function: Function, points: dict[str, Array]) -> None:
        """`points` are scattered through the domain."""
        self.function = function
        self.points = points
        self.complete = True

    def survey(self, stepping: AdaptiveSteps) -> Events:
        parts = self.function.subexpressions("t")
        conditions = self.function.conditions()
        if parts is None or conditions is None:
            found = self._by_samples(stepping)
        else:
            found = self._by_bounds(parts, conditions, stepping)
        times, widths = (np.concatenate(column) for column in zip(*found))
        matter = self._matter(times, widths)
        return Events(self.switches, pulses.Peaks(times[matter], widths[matter]), self.complete, self.times, self.sizes)

    def _by_bounds(
        self, parts: list[Function], conditions: list[Function], stepping: AdaptiveSteps
    ) -> list[pulses.Peaks]:
        """Each part of an expression is judged on its own scale, so that a small pulse on a large slope is seen."""
        times = _spread(stepping, *_SAMPLES["expression"])
        try:
            for part in parts:
                times = pulses.revealing(partial(self._limits, part), times, _MOST_SAMPLES)
        except pulses.TooFast:
            self.complete = False
        try:
            signals = [partial(of_time, condition) for condition in conditions]
            self.switches = switches.all_of_conditions(signals, times, _MOST_SWITCHES)
        except switches.TooMany:
            raise InputError(
                f"{self.function.label}: it switches over {_MOST_SWITCHES:,} times, and adaptive steps start afresh at "
                "each. Smooth or average it, or shorten the run."
            ) from None
        self.times = times = np.union1d(times, np.ravel(self.switches))
        self.sizes = np.nan_to_num(np.abs(self._envelopes(self.function, times)).max(axis=0), posinf=0.0)
        envelopes = [values for part in parts for values in self._envelopes(part, times)]
        return [found for values in envelopes for found in self._turns(values, _ROUNDING * np.abs(values))]

    def _by_samples(self, stepping: AdaptiveSteps) -> list[pulses.Peaks]:
        of_time_alone = self.function.variables == {"t"}
        signal = (
            partial(of_time, self.function) if of_time_alone else partial(spatial_average, self.function, self.points)
        )
        self.times = times = _spread(stepping, *_SAMPLES["function" if of_time_alone else "field"])
        values = signal(times)
        self.sizes = np.nan_to_num(np.abs(values), posinf=0.0)
        with np.errstate(invalid="ignore"):
            self.switches = switches.merged(switches.among(signal, times, values))
        least = 0.1 * stepping.tol * np.maximum.accumulate(self.sizes)
        return self._turns(values, np.maximum(least, _ROUNDING * self.sizes.max()))

    def _turns(self, values: Array, least_swing: Array) -> list[pulses.Peaks]:
        """The peaks of some samples, and those of their slope: a ramp has only these, as has a pulse on a slope."""
        widths = np.diff(self.times)
        jumps = self._jumps(self.times)
        with np.errstate(all="ignore"):
            slopes = np.diff(values) / widths
            least = np.maximum(least_swing[1:], least_swing[:-1]) / widths
        return [
            pulses.peaks(self.times, values, jumps, least_swing),
            pulses.peaks(self.times[1:] - widths / 2, slopes, jumps[1:] | jumps[:-1], least),
        ]

    def _limits(self, part: Function, starts: Array, ends: Array) -> tuple[Array, Array]:
        box = {name: (values.min(), values.max()) for name, values in self.points.items()}
        low, high = part.bounds(t=(starts, ends), **box) or (np.array(-np.inf), np.array(np.inf))
        return np.broadcast_to(low, starts.shape), np.broadcast_to(high, starts.shape)

    def _envelopes(self, part: Function, times: Array) -> list[Array]:
        return [of_time(part, times)] if part.variables == {"t"} else list(self._limits(part, times, times))

    def _jumps(self, times: Array) -> Array:
        """For each interval, whether a switch lies in it."""
        afters = np.array([after for _, after in self.switches])
        return np.diff(np.searchsorted(afters, times, "right")) > 0

    def _matter(self, times: Array, widths: Array) -> Array:
        """For each peak of a part, whether the whole has not yet died away there."""
        nearby = np.max([np.interp(times + side * widths, self.times, self.sizes) for side in (-1, 0, 1)], axis=0)
        return np.asarray(nearby >= _NEGLIGIBLE * np.interp(times, self.times, np.maximum.accumulate(self.sizes)))


def _spread(stepping: AdaptiveSteps, even: int, per_decade: int) -> Array:
    """Times that are evenly spaced, but closer towards zero."""
    end = stepping.final_time
    earliest = _EARLIEST * stepping.levels[1]
    ratio = 10 ** (1 / per_decade)
    joint = min(even, int(np.ceil(1 / (ratio - 1))))
    count = int(np.ceil(per_decade * np.log10(joint * end / even / earliest)))
    early = joint * end / even * ratio ** -np.arange(count, 0, -1.0)
    return np.concatenate([[0.0], early, np.arange(joint, even + 1) / even * end])
