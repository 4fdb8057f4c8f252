"""What drives each step: the initial state, the source and the boundary values, with their corrections."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..errors import InputError
from ..memory import switches
from ..memory.corrections import Sampling, jump_weights
from ..memory.models import Model
from ..memory.weights import Kernel, bdf
from ..problem import Array, Function, Stepping
from ..runtime.parallel import MPI, raise_if_any, together, total, warn
from ..space.box.grid import Grid
from ..space.box.loads import Load

_BATCH = 512  # steps whose scalar factors are evaluated together
_LASTING_ERROR = 0.005  # of the weights on lasting data; a profile's tail errs by several times as much


class Forcing:
    """The right-hand side of step n, less the history.

    The corrected start makes the constant function 1 into the samples c_n = 1 + b_n, with b_n = 0 from step q on.
    The initial state enters as (N * c)_n u0, with N from the model. What is solved for is then v^n = u^n + b_n u0.
    """

    def __init__(
        self, grid: Grid, stepping: Stepping, model: Model, initial: Array, entry: Kernel, loads: Sequence[Load]
    ) -> None:
        self.grid, self.stepping, self.damping, self.entry = grid, stepping, model.damping, entry
        self.excess = jump_weights(stepping.order)[0] if stepping.corrected and stepping.order > 1 else np.zeros(0)
        self.error: Exception | None = None  # raised by a user's function; reported when the ranks next confer

        steady = [load for load in loads if load.vector is not None and not load.function.variables]
        loads = [load for load in loads if load.function.variables]
        if steady:
            loads.append(Load(steady[0].function, np.sum([np.asarray(load.vector) for load in steady], axis=0)))
        terms = [(load, self._sampling(load)) for load in loads]
        self.separable = [(load.function, sampling) for load, sampling in terms if load.vector is not None]
        self.general = [(load.add, sampling) for load, sampling in terms if load.add is not None]
        self.vectors = np.array([initial, *(load.vector for load in loads if load.vector is not None)])
        self.initial = self.vectors[0]
        self._work = np.empty(grid.size)
        self._first, self._factors, self._active = 0, np.zeros((0, 0)), [False]
        self._warn_if_lasting(terms, model.alpha)
        self._warn_if_missed()

    def _value(self, load: Load, t: float) -> Array:
        """Something proportional to the load at time t."""
        with together(self.grid.comm):
            if load.add is None:
                return load.function(t=t)
            load.add(t, 1.0, out := np.zeros(self.grid.size))
        return out

    def _size(self, load: Load, t: float) -> float:
        largest = np.nan_to_num(np.abs(self._value(load, t)).max(), nan=np.inf, posinf=np.inf)
        return float(total(self.grid.comm, largest, MPI.MAX))

    def _sampling(self, load: Load) -> Sampling:
        stepping, function, dt = self.stepping, load.function, self.stepping.dt
        if self._size(load, dt) == np.inf:
            raise InputError(f"{function.label}: it is not finite at t = {dt:g}. Look for a division by zero.")
        if not stepping.corrected:
            return Sampling(stepping.order, dt, stepping.final_time, self.damping, None, [])
        with together(self.grid.comm):
            found = self._switches(function)
        # A switch at zero, as in t > 0, only says from which side to take the first value.
        start: float | None = found.pop(0)[1] if found and found[0][1] < 1e-20 * dt else 0.0
        if start or self._size(load, 0.0) == np.inf:
            near, nearer = self._size(load, 1e-10 * dt), self._size(load, 1e-14 * dt)
            start = 1e-14 * dt if nearer < np.inf and nearer <= 1.001 * near else None
        if start is None:
            warn(
                self.grid.comm,
                f"{function.label} is infinite at t = 0, so the start cannot be corrected for it. "
                "Expect an order in time of 1 or less, whatever -tldg_order is.",
            )
        return Sampling(stepping.order, dt, stepping.final_time, self.damping, start, found)

    def _switches(self, function: Function) -> switches.Switches:
        end, steps, conditions = self.stepping.final_time, self.stepping.steps, function.conditions()
        try:
            if conditions is not None:
                return switches.of_conditions([partial(_of_time, condition) for condition in conditions], end, steps)
            samples = max(2 * steps, 8192) if function.variables == {"t"} else max(steps, 1024)
            return switches.of_signal(partial(_signal, self.grid, function), end, steps, samples)
        except switches.TooMany:
            warn(self.grid.comm, f"{function.label} switches too often for these steps. Use a smaller -tldg_dt.")
            return []

    def _warn_if_lasting(self, terms: Sequence[tuple[Load, Sampling]], alpha: float) -> None:
        rate, dt, order = self.damping, self.stepping.dt, self.stepping.order
        error = _lasting_error(alpha, order, rate * dt)
        if error <= _LASTING_ERROR:
            return
        for load, sampling in terms:
            if self._outlasts(load, sampling):
                mu = min(rate * dt, 1.0)
                while _lasting_error(alpha, order, mu) > 0.9 * _LASTING_ERROR:
                    mu *= 0.9
                warn(
                    self.grid.comm,
                    f"{load.function.label} outlasts the tempering, and at lambda*dt = {rate * dt:.3g} the tempered "
                    f"weights of order {order} are {error:.1%} off for it. Use -tldg_dt {mu / rate:.2g} or less.",
                )
                return

    def _outlasts(self, load: Load, sampling: Sampling) -> bool:
        """Whether a load falls at under half the tempering's rate, over some step in the run or after a switch."""
        dt, end = self.stepping.dt, self.stepping.final_time
        afters = [after for _, after in sampling.switches]
        for t in [*np.linspace(0, end - dt, 33), *afters[:: 1 + len(afters) // 32]]:
            before, after = self._size(load, t), self._size(load, min(t + dt, end))
            if after > np.exp(-self.damping * dt / 2) * before:
                return True
        return False

    def _warn_if_missed(self) -> None:
        for function, sampling in self.separable:
            if not function.variables:  # no step can miss a constant
                continue
            with together(self.grid.comm):
                cheap = function.conditions() is not None
                misfit = sampling.misfit(partial(_of_time, function), self.stepping.steps, cheap)
            if misfit > 0.02:
                warn(
                    self.grid.comm,
                    f"{function.label} changes too fast for the steps, which misstate what it delivers by "
                    f"{misfit:.0%}. Use a smaller -tldg_dt.",
                )

    def _tabulate(self, first: int) -> None:
        steps = np.arange(first, min(first + _BATCH, self.stepping.steps + 1))
        times = steps * self.stepping.dt
        factors = np.empty((len(steps), len(self.vectors)))
        sums = self.entry.sums(np.arange(first - len(self.excess) - 1, steps[-1]))
        factors[:, 0] = sums[-len(steps) :]
        if self.excess.size:
            factors[:, 0] += np.convolve(np.diff(sums), self.excess, "valid")
        factors[:, 0] *= np.exp(-self.damping * times)
        for column, (function, sampling) in zip(factors.T[1:], self.separable):
            column[:] = sampling.values(partial(_of_time, function), first, self.stepping.time(steps))
        self._first, self._factors, self._active = first, factors, list(np.any(factors, axis=1))

    def add(self, n: int, out: Array) -> None:
        try:
            if not 0 <= n - self._first < len(self._factors):
                self._tabulate(n)
            if self._active[n - self._first]:
                out += self._factors[n - self._first].dot(self.vectors, self._work)
            for add, sampling in self.general:
                add(sampling.moved.get(n, float(self.stepping.time(n))), 1.0, out)
                for t, weight in sampling.extra.get(n, ()):
                    add(t, weight, out)
        except Exception as error:
            self.error = self.error or error
            out[:] = np.nan

    @property
    def events(self) -> list[int]:
        """The steps at which a correction begins: the first, and the first after each switch."""
        steps = {first for _, sampling in (*self.separable, *self.general) for first in sampling.by_event}
        if self.excess.size and total(self.grid.comm, self.initial.any(), MPI.LOR):
            steps.add(1)
        return sorted(steps)

    def add_correction(self, event: int, n: int, out: Array) -> None:
        """Add the part of step n's forcing that is the correction for one event."""
        factors = np.zeros(len(self.vectors))
        if event == 1 and self.excess.size:
            entering = np.convolve(self.entry.weights(n, 0.0), self.excess)[n - 1]
            factors[0] = entering * np.exp(-self.damping * n * self.stepping.dt)
        try:
            for i, (function, sampling) in enumerate(self.separable, 1):
                factors[i] = sum(weight * function(t=t) for t, weight in sampling.by_event.get(event, {}).get(n, ()))
            out += factors @ self.vectors
            for add, sampling in self.general:
                for t, weight in sampling.by_event.get(event, {}).get(n, ()):
                    add(t, weight, out)
        except Exception as error:
            self.error = self.error or error
            out[:] = np.nan

    def norms(self) -> tuple[float, float]:
        """The norm of u0, and the largest norm of the rest at up to 64 steps spread over the run."""
        squares = [self.initial @ self.initial]
        for n in np.unique(np.linspace(1, self.stepping.steps, 64).astype(int)).tolist():
            self.add(n, load := np.zeros(self.grid.size))
            load -= self._factors[n - self._first, 0] * self.initial
            squares.append(load @ load)
        initial, *loads = np.sqrt(total(self.grid.comm, np.nan_to_num(squares)))
        return initial, max(loads)

    def raise_errors(self) -> None:
        raise_if_any(self.grid.comm, self.error)

    def surplus(self, n: int) -> float:
        """The multiple of u0 by which v^n exceeds the corrected scheme's u^n."""
        if n > len(self.excess):
            return 0.0
        return float(self.excess[n - 1] * np.exp(-self.damping * n * self.stepping.dt))


def _lasting_error(alpha: float, order: int, mu: float) -> float:
    """The tempered weights' relative error on a constant, where mu is lambda dt."""
    if mu < 1e-6:
        return 0.0
    return float(abs((np.polyval(bdf(order)[::-1], np.exp(-mu)) / mu) ** alpha - 1))


def _of_time(function: Function, times: Array) -> Array:
    return np.broadcast_to(function(t=times), times.shape)


def _signal(grid: Grid, function: Function, times: Array) -> Array:
    """A function boiled down to one number per time: a weighted sum over points scattered through the box."""
    if function.variables == {"t"}:
        return _of_time(function, times)
    scatter = np.arange(1, 401) * np.array([[0.8191725134], [0.6710436067], [0.5497004779], [0.7548776662]]) % 1
    points = {axis.name: axis.start + (axis.end - axis.start) * s for axis, s in zip(grid.axes, scatter)}
    return np.array([np.sum(function(**points, t=t) * (1 + scatter[3])) for t in times])
