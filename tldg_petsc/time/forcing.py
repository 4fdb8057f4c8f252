"""The forcing F(t): the sources and the boundary values, as the right-hand side of the equation in time.

F is a sum of loads. Most loads separate into a function of time and a fixed vector, g(t) b. The others are projected
anew at each time. Each stepper derives a class from `Forcing` that says how its own steps sample F.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..expressions.signal import values_at
from ..ldg.interface import Vectors
from ..ldg.load import Load
from ..model.functions import Array
from ..model.settings import TimeLevels
from ..runtime.parallel import MPI, allreduce, collective_errors, raise_if_any

# Data may be infinite at t = 0. This fraction of the first level's time stands for zero, and is as near as matters.
JUST_AFTER_ZERO = 1e-14
_TRIAL_LEVELS = 5


def trial_times(levels: TimeLevels) -> list[float]:
    """Return the times at which the quick projection of a load that does not separate is checked."""
    return [float(t) for t in levels.time(spread_levels(levels, _TRIAL_LEVELS))]


class Forcing:
    """F(t) on one rank.

    A user's function may raise an error on some ranks only. So as not to leave the others waiting, the values then
    become NaN, and the error is kept until all ranks call `raise_errors`.
    """

    def __init__(self, space: Vectors, levels: TimeLevels) -> None:
        self.space = space
        self.loads = _with_steady_ones_summed(space.loads(trial_times(levels)))  # Those that vary come first.
        self._error: Exception | None = None
        self._work = np.empty(space.size)

    @property
    def separates(self) -> bool:
        return all(load.add is None for load in self.loads)

    @property
    def labels(self) -> list[str]:
        """Return the names of the options that vary in time, for messages."""
        return [load.function.label for load in self.loads if load.function.variables]

    def add_at(self, t: float, out: Array, factors: Mapping[int, float] = {}, in_formula: Array | None = None) -> None:
        """Add F(t) to `out`. `factors` may replace g(t) for some of the loads, by their numbers.

        The boundary values that go into a formula are added to `in_formula` instead, if that is given.
        """
        for i, load in enumerate(self.loads):
            total = in_formula if load.is_in_formula and in_formula is not None else out
            if i in factors:
                total += np.multiply(np.asarray(load.vector), factors[i], self._work)
            else:
                self.add_load(load, t, 1.0, total)

    def add_load(self, load: Load, t: float, weight: float, out: Array) -> None:
        """Add a multiple of one load at time t to `out`."""
        try:
            if load.add:
                load.add(t, weight, out)
            elif factor := weight * float(load.function(t=t)):
                out += np.multiply(np.asarray(load.vector), factor, self._work)
        except Exception as error:
            self.keep_error(error, out)

    def outflow_at(self, t: float, factors: Mapping[int, float] = {}) -> Array:
        """Return what the boundary values at time t add to the outflows, with `factors` as in `add_at`."""
        outflow = np.zeros(len(self.space.outlets))
        for i, load in enumerate(self.loads):
            if i in factors:
                outflow += factors[i] * load.outflow
            else:
                self.add_outflow(load, t, outflow)
        return outflow

    def add_outflow(self, load: Load, t: float, out: Array, weight: float = 1.0) -> None:
        """Add what a multiple of one load at time t adds to the outflows."""
        try:
            if load.outflow_at:
                out += weight * load.outflow_at(t)
            elif np.ndim(load.outflow):
                out += weight * float(load.function(t=t)) * load.outflow
        except Exception as error:
            self.keep_error(error, out)

    def sizes(self, times: Array, only: Load | None = None) -> Array:
        """Return a bound on F, or on `only` one load, at any node at each time. It is inf where that is not finite."""
        sizes = np.zeros(len(times))
        with np.errstate(invalid="ignore"):
            for load in [only] if only else self.loads:
                sizes += self._local_sizes(load, times)
        self.raise_errors()
        return np.asarray(allreduce(self.space.comm, np.where(np.isnan(sizes), np.inf, sizes), MPI.MAX))

    def _local_sizes(self, load: Load, times: Array) -> Array:
        one = self.space.one
        if load.add is None:
            with collective_errors(self.space.comm):
                factors = values_at(load.function, times)
            return np.asarray(np.abs(factors) * np.abs(np.asarray(load.vector) / one).max())
        sizes = np.zeros(len(times))
        for j, t in enumerate(times.tolist()):
            self._work[:] = 0
            self.add_load(load, t, 1.0, self._work)  # It may communicate, so no rank may leave this loop early.
            sizes[j] = np.abs(self._work / one).max()
        return sizes

    def keep_error(self, error: Exception, spoilt: Array) -> None:
        """Remember the first error of a user's function, and fill the array that it has spoilt with NaN."""
        self._error = self._error or error
        spoilt[:] = np.nan

    def raise_errors(self) -> None:
        raise_if_any(self.space.comm, self._error)


def spread_levels(levels: TimeLevels, count: int) -> Array:
    """Return the numbers of up to `count` levels, evenly spread from the first after t = 0 to the last."""
    return np.unique(np.linspace(1, levels.last_level, count).astype(int))


def _with_steady_ones_summed(loads: list[Load]) -> list[Load]:
    summed = [load for load in loads if load.function.variables]
    for is_in_formula in (False, True):
        if steady := [load for load in loads if not load.function.variables and load.is_in_formula == is_in_formula]:
            vector = np.sum([np.asarray(load.vector) for load in steady], axis=0)
            summed.append(replace(steady[0], vector=vector, outflow=sum(load.outflow for load in steady)))
    return summed
