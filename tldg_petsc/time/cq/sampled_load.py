"""A load over time: where it starts and switches, and so when uniform steps must sample it."""

from functools import partial

import numpy as np

from ...errors import InputError
from ...expressions import jumps as switches
from ...expressions.sampling import SCATTERED, of_time, spatial_average
from ...ldg.interface import Load, Vectors
from ...model.functions import Array
from ...model.settings import UniformSteps
from ...model.tabulated import Tabulated
from ...runtime.parallel import MPI, allreduce, collective_errors, warn
from .corrections import Sampling
from .weights import bdf

# As shares of a step: a switch this early is at zero; and two times at which a value stands for the one at zero.
_AT_ZERO = 1e-20
_NEAR = 1e-10
_NEARER = 1e-14
_SETTLED = 30  # steps, after which the correction for a jump has delivered its mass


class Term:
    def __init__(self, load: Load, space: Vectors, stepping: UniformSteps, tempering: float) -> None:
        self.function = load.function
        self.add = load.add
        self.space = space
        self.stepping = stepping
        self.outflow = load.outflow
        self.outflow_at = load.outflow_at
        # Samples of a table would miss the rows between them. So only its lone jumps are sampled and corrected.
        self.table = load.function if isinstance(load.function, Tabulated) else None
        self.sampled = (
            self.table.staircase(_SETTLED * stepping.dt, stepping.final_time) if self.table else self.function
        )
        if self.size(stepping.dt) == np.inf:
            raise InputError(
                f"{self.function.label}: it is not finite at t = {stepping.dt:g}. Look for a division by zero."
            )
        start, found = self._jumps() if stepping.corrected else (None, [])
        self.sampling = Sampling(stepping.order, stepping.dt, stepping.final_time, tempering, start, found)

    def factor(self, times: Array) -> Array:
        """The factor in time of a load that separates."""
        return of_time(self.sampled, times)

    def factors(self, steps: Array, corrected: bool = True) -> Array:
        """That factor as some consecutive steps take it, with or without the corrections for its jumps."""
        times = self.stepping.time(steps)
        if corrected:
            factors = self.sampling.values(self.factor, steps[0], times)
        else:
            factors = self.factor(self.sampling.times(steps[0], times))
        return factors + self._delivered(self.table, steps) if self.table else factors

    def _delivered(self, table: Tabulated, steps: Array) -> Array:
        """The rest of a table, as BDF's derivative of its integral. So each level has its exact mass."""
        assert isinstance(self.sampled, Tabulated)
        order = self.stepping.order
        dt = self.stepping.dt
        times = self.stepping.time(np.arange(steps[0] - order, steps[-1] + 1).clip(min=0))
        return np.convolve(table.integral(times) - self.sampled.integral(times), bdf(order), "valid") / dt

    def size(self, t: float) -> float:
        """Something proportional to the load's size at time t; inf if it is not finite."""
        with collective_errors(self.space.comm):
            if self.add is None:
                values = self.function(t=t)
            else:
                values = np.zeros(self.space.size)
                self.add(t, 1.0, values)
        largest = np.nan_to_num(np.abs(values).max(), nan=np.inf, posinf=np.inf)
        return float(allreduce(self.space.comm, largest, MPI.MAX))

    def _jumps(self) -> tuple[float | None, switches.Switches]:
        """The time that stands for t = 0, unless the load is infinite there, and the switches after it."""
        dt = self.stepping.dt
        with collective_errors(self.space.comm):
            found = self._switches()
        # A switch at zero, as in t > 0, only says from which side to take the first value.
        later = [(before, after) for before, after in found if after >= _AT_ZERO * dt]
        if len(later) == len(found) and self.size(0.0) < np.inf:
            return 0.0, later
        near = self.size(_NEAR * dt)
        nearer = self.size(_NEARER * dt)
        if nearer < np.inf and nearer <= 1.001 * near:
            return _NEARER * dt, later
        warn(
            self.space.comm,
            f"{self.function.label} is infinite at t = 0, so the start cannot be corrected for it. "
            "Expect an order in time of 1 or less, whatever -tldg_order is.",
        )
        return None, later

    def _switches(self) -> switches.Switches:
        end = self.stepping.final_time
        steps = self.stepping.steps
        conditions = self.function.conditions()
        if isinstance(self.sampled, Tabulated):
            return self.sampled.switches(end)
        try:
            if conditions is not None:
                return switches.of_conditions([partial(of_time, condition) for condition in conditions], end, steps)
            if self.function.variables == {"t"}:
                return switches.of_signal(self.factor, end, steps, samples=max(2 * steps, 8192))
            signal = partial(spatial_average, self.function, self.space.sample_points(SCATTERED))
            return switches.of_signal(signal, end, steps, samples=max(steps, 1024))
        except switches.TooMany:
            warn(self.space.comm, f"{self.function.label} switches too often for these steps. Use a smaller -tldg_dt.")
            return []
