"""The source and the boundary values as a function of time, F(t), for steps that may fall anywhere."""

import math

import numpy as np

from ...expressions.sampling import SCATTERED, of_time, spatial_average
from ...ldg.interface import Vectors
from ...model.functions import Array, Function
from ...model.settings import AdaptiveSteps
from ...model.tabulated import Tabulated
from ...runtime.parallel import MPI, allreduce, collective_errors, raise_if_any
from ..events import Events, detect_events
from ..forcing import with_steady_ones_summed
from .tabulated_forcing import TabulatedForcing

_TRIALS = 5  # levels at which the projection of data that do not separate is checked
_LOOKS = 57  # for a burst, over thirty decades
_SLIGHT = 0.01  # of the tolerance
_EPS = float(np.finfo(float).eps)
_FAINT = 1e-20  # of what is soon to come: the foot of a pulse need not be followed from further down
_NOTICEABLE = 1000 * _EPS  # noise, relative to the data, that steps would otherwise try to resolve


class AdaptiveForcing:
    def __init__(self, space: Vectors, stepping: AdaptiveSteps) -> None:
        self.space = space
        self.stepping = stepping
        self.comm = space.comm
        trials = stepping.time(np.unique(np.linspace(1, stepping.last_level, _TRIALS).astype(int)))
        self.loads = with_steady_ones_summed(space.loads(trials.tolist()))  # those that vary come first
        self.error: Exception | None = None  # raised by a user's function; reported when the ranks next confer
        self._points = space.sample_points(SCATTERED)
        self._work = np.empty(space.size if self.loads else 0)
        varying = [load.function for load in self.loads if load.function.variables]
        self.events = [detect_events(function, space, stepping, is_load=True) for function in varying]
        self.deliveries = {
            i: TabulatedForcing(function, survey.kinks, stepping)
            for i, (function, survey) in enumerate(zip(varying, self.events))
            if isinstance(function, Tabulated)
        }
        self.integrals = [delivery.integral for delivery in self.deliveries.values()]

    @property
    def separates(self) -> bool:
        return all(load.add is None for load in self.loads)

    @property
    def labels(self) -> list[str]:
        """The options that vary in time, for messages."""
        return [load.function.label for load in self.loads if load.function.variables]

    def predict(self, start: float, end: float, h: float, order: int) -> None:
        """Prepare for a step."""
        for delivery in self.deliveries.values():
            delivery.predict(start, end, h, order)

    def accept(self) -> None:
        for delivery in self.deliveries.values():
            delivery.accept()

    def add(self, t: float, out: Array, stepped: bool = True) -> None:
        """F at the end of the step that has been prepared or, if not `stepped`, at any time."""
        for i, load in enumerate(self.loads):
            if stepped and i in self.deliveries:
                out += np.multiply(np.asarray(load.vector), self.deliveries[i].tried.factor, self._work)
            else:
                self._add(i, t, 1.0, out)

    def outflow(self, t: float, stepped: bool = True) -> Array | float:
        """What the boundary values then add to the outflows."""
        outflow: Array | float = 0.0
        try:
            for i, load in enumerate(self.loads):
                if load.outflow_at:
                    outflow = outflow + load.outflow_at(t)
                elif stepped and i in self.deliveries:
                    outflow = outflow + self.deliveries[i].tried.factor * load.outflow
                elif np.ndim(load.outflow):
                    outflow = outflow + float(load.function(t=t)) * load.outflow
        except Exception as error:
            self.error = self.error or error
        return outflow

    def _add(self, i: int, t: float, weight: float, out: Array) -> None:
        load = self.loads[i]
        try:
            if load.add:
                load.add(t, weight, out)
            elif factor := weight * float(load.function(t=t)):
                out += np.multiply(np.asarray(load.vector), factor, self._work)
        except Exception as error:
            self.error = self.error or error
            out[:] = np.nan

    def sizes(self, times: Array) -> Array:
        """About the largest value of F at each time, and zero where it is not finite."""
        sizes = np.zeros(len(times))
        one = self.space.one
        with collective_errors(self.comm):
            for load in self.loads:
                if load.add is None:
                    sizes += np.abs(of_time(load.function, times)) * np.abs(np.asarray(load.vector) / one).max()
                    continue
                for j, t in enumerate(times.tolist()):
                    self._work[:] = 0
                    load.add(t, 1.0, self._work)
                    sizes[j] += np.abs(self._work / one).max()
        return np.asarray(allreduce(self.comm, np.nan_to_num(sizes, posinf=0.0), MPI.MAX))

    def burst(self, start: float, longest: float) -> float:
        """The time from `start` in which F first delivers something and then dies down; at most `longest`."""
        if not self.events:
            return longest
        ahead = longest * 0.3 ** np.arange(_LOOKS, -1, -1)
        ahead = ahead[ahead > _EPS * start]
        delivered = ahead * self.sizes(start + ahead)
        bursts = (delivered[:-1] > delivered[1:]) & (
            delivered[:-1] > _SLIGHT * self.stepping.tol * delivered.max(initial=0)
        )
        return float(ahead[bursts.argmax()]) if bursts.any() else longest

    def sustained(self, start: float, after: float) -> float:
        """The size of F some time after `start`; less if it is singular there, as its errors then fade so slowly."""
        before, size = self.sizes(start + after * np.array([1e-3, 1]))
        power = 1 + math.log10(size / before) / 3 if before > size > 0 else 1.0
        return float(size * max(power, 0.1) ** 2)

    def noise(self, t: float, span: float) -> Array | None:
        """A load that stands for what is meaningless in F up to time t, if that is much more than its last bit."""
        parts = [self._noise_of(load.function, survey, t, span) for load, survey in zip(self.loads, self.events)]
        ripples = {i: delivery.noise for i, delivery in self.deliveries.items() if delivery.noise}
        if not ripples and not any(weight for _, weight in parts):
            return None
        noise = np.zeros(self.space.size)
        for i, roughness in ripples.items():
            noise += roughness * np.asarray(self.loads[i].vector)
        for i, (time, weight) in enumerate(parts):
            if weight:
                self._add(i, time, weight, noise)
        return noise

    def _noise_of(self, function: Function, survey: Events, t: float, span: float) -> tuple[float, float]:
        """A time, and the multiple of the load then."""
        if isinstance(function, Tabulated):
            return t, 0.0
        points = self._points if function.variables - {"t"} else {}
        size = float(np.abs(function(**points, t=t)).max())
        if not 0 < size < np.inf:
            return t, 0.0
        rounding = function.rounding(**points, t=t)
        if rounding is None:  # it may be a difference of terms as large as it ever gets, so look
            most = _EPS * survey.sizes.max()
            rounding = np.array(min(most, self._roughness(function, t, span)) if most > _NOTICEABLE * size else 0.0)
        coming, strongest = survey.strongest(t, max(2 * t, self.stepping.levels[1]))
        if max(_FAINT * strongest, rounding.max()) <= _NOTICEABLE * size:
            return t, 0.0
        return (coming, _FAINT) if _FAINT * strongest > rounding.max() else (t, min(1.0, float(rounding.max()) / size))

    def _roughness(self, function: Function, t: float, span: float) -> float:
        """From differences so high that only noise or a jump is left in them."""
        times = np.linspace(max(0.0, t - span), t, 32)
        values = (
            of_time(function, times) if function.variables == {"t"} else spatial_average(function, self._points, times)
        )
        return float(np.nan_to_num(np.abs(np.diff(values, 10)).max())) / 100

    def raise_errors(self) -> None:
        raise_if_any(self.comm, self.error)
