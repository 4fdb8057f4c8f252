"""The forcing as adaptive steps take it, with what their error control must know of its size and its noise."""

import math
from collections.abc import Sequence

import numpy as np

from ...expressions.signal import SAMPLE_POINTS, Signal
from ...ldg.interface import Vectors
from ...ldg.load import Load
from ...model.functions import Array
from ...model.settings import AdaptiveSteps
from ...model.tabulated import Tabulated
from ..forcing import Forcing
from .events import Events, detect_events
from .tabulated_forcing import TabulatedForcing

_EPS = float(np.finfo(float).eps)
_BURST_TIMES = 0.3 ** np.arange(57, -1, -1)  # A burst is sought at these fractions of a time, over thirty decades.
_SLIGHT = 0.01  # A burst that delivers less than this fraction of the tolerance is ignored.
# The foot of a pulse is followed only from this fraction of its height. Anything smaller counts as noise.
_FAINT = 1e-20
_NOTICEABLE = 1000 * _EPS  # The steps would try to resolve a relative noise above this, so it must be allowed for.
# A difference of this order leaves only noise of smooth samples. It amplifies that noise some hundreds of times.
_NOISE_ORDER = 10
_NOISE_GAIN = 100


class AdaptiveForcing(Forcing):
    """F at the end of each step. A table instead enters through its integral, as `TabulatedForcing` explains."""

    def __init__(self, space: Vectors, stepping: AdaptiveSteps, production: Sequence[Load] = ()) -> None:
        """A `production` in the immobile zones is no part of F, but the steps must know its events and its noise."""
        super().__init__(space, stepping)
        self._stepping = stepping
        points = space.sample_points(SAMPLE_POINTS)
        varying = [load for load in self.loads if load.function.variables]
        self._followed = [*varying, *(load for load in production if load.function.variables)]
        self._signals = [Signal(load.function, points) for load in self._followed]
        self.events = [
            detect_events(load.function, space, stepping, is_load=i < len(varying))
            for i, load in enumerate(self._followed)
        ]
        self.tables = {
            i: TabulatedForcing(load.function, events.kinks, stepping)
            for i, (load, events) in enumerate(zip(varying, self.events))
            if isinstance(load.function, Tabulated)
        }
        self._factors: dict[int, float] = {}  # These stand for the tables on the step that is being tried.

    def prepare_step(self, start: float, end: float, h: float, order: int) -> None:
        for i, table in self.tables.items():
            self._factors[i] = table.prepare_step(start, end, h, order)

    def accept(self) -> None:
        for table in self.tables.values():
            table.accept()

    def add(self, t: float, out: Array, in_formula: Array | None = None) -> None:
        """Add F for the step that has been prepared, which ends at t. See `add_at` for `in_formula`."""
        self.add_at(t, out, self._factors, in_formula)

    def outflow(self, t: float) -> Array:
        """Return what the boundary values add to the outflows at the end of that step. Before any step, t is 0."""
        return self.outflow_at(t, self._factors)

    def burst_time(self, start: float, longest: float) -> float:
        """Return the time from `start` in which F first delivers something and dies down, but at most `longest`."""
        if not self.events:
            return longest
        ahead = longest * _BURST_TIMES
        ahead = ahead[ahead > _EPS * start]
        delivered = ahead * self._finite_sizes(start + ahead)
        matters = delivered[:-1] > _SLIGHT * self._stepping.tol * delivered.max(initial=0)
        is_dying = (delivered[:-1] > delivered[1:]) & matters
        return float(ahead[is_dying.argmax()]) if is_dying.any() else longest

    def sustained_size(self, start: float, after: float) -> float:
        """Return the size of F some time after `start`.

        If F is singular like t^(p - 1) there, the size is reduced by p^2, since early errors then decay so slowly.
        """
        earlier, size = self._finite_sizes(start + after * np.array([1e-3, 1]))
        power = 1 + math.log10(size / earlier) / 3 if earlier > size > 0 else 1.0
        return float(size * max(power, 0.1) ** 2)

    def _finite_sizes(self, times: Array) -> Array:
        return np.nan_to_num(self.sizes(times), posinf=0.0)

    def noise(self, t: float, span: float) -> Array | None:
        """Return a load as large as the noise in F over the `span` before t, or None if that is only its last bits."""
        noises = [self._noise_of(signal, events, t, span) for signal, events in zip(self._signals, self.events)]
        of_tables = {i: table.noise for i, table in self.tables.items() if table.noise}
        if not of_tables and not any(weight for _, weight in noises):
            return None
        noise = np.zeros(self.space.size)
        for i, amplitude in of_tables.items():
            noise += amplitude * np.asarray(self.loads[i].vector)
        for load, (time, weight) in zip(self._followed, noises):
            if weight:
                self.add_load(load, time, weight, noise)
        return noise

    def _noise_of(self, signal: Signal, events: Events, t: float, span: float) -> tuple[float, float]:
        """Return a time and a weight. That multiple of the load at that time is as large as its noise at t."""
        function = signal.function
        if isinstance(function, Tabulated):
            return t, 0.0
        size = float(np.abs(function(**signal.points, t=t)).max())
        if not 0 < size < np.inf:
            return t, 0.0
        rounding = function.rounding(**signal.points, t=t)
        if rounding is None:  # A Python function may be a difference of terms that are as large as it ever gets.
            most = _EPS * events.sizes.max()
            rounding = np.array(min(most, _measured_noise(signal, t, span)) if most > _NOTICEABLE * size else 0.0)
        peak_time, peak = events.largest_between(t, max(2 * t, self._stepping.levels[1]))
        if max(_FAINT * peak, rounding.max()) <= _NOTICEABLE * size:
            return t, 0.0
        return (peak_time, _FAINT) if _FAINT * peak > rounding.max() else (t, min(1.0, float(rounding.max()) / size))


def _measured_noise(signal: Signal, t: float, span: float) -> float:
    values = signal(np.linspace(max(0.0, t - span), t, 32))
    return float(np.nan_to_num(np.abs(np.diff(values, _NOISE_ORDER)).max())) / _NOISE_GAIN
