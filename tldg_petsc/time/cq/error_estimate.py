"""An estimate of the error in time at the snapshots of a run with uniform steps, and the warning if it is large."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence

from ...model.functions import Array
from ...runtime.norms import norm
from ...runtime.parallel import warn
from ..interface import SnapshotCheck
from .first_levels import solve_aside
from .stepper import UniformStepper

# An error above this fraction of the solution's norm draws a warning. It would be plain to see in a plot.
_TOO_LARGE_IN_TIME = 0.05
# Below this fraction of the largest norm so far, errors in time count as absolute.
_DECAYED = 1e-3
# On the j-th level after an event, the error is at most (onset / j)^power times what the first step did to the modes
# that decay within a few steps. For each order, this gives the onset, the power, and the number of levels for which
# that holds. They were fitted to the worst case over all rates of decay at alpha = 1.
_TRANSIENT = {1: (1.0, 1, 4), 2: (2.0, 3, 6), 3: (3.3, 5, 9), 4: (4.0, 3, 12), 5: (5.0, 2, 24)}
# The modes that hardly decay have this fraction of that error.
_SLOW_FRACTION = 0.2
# For each order, this is those modes' own error on the first level, at the worst alpha.
_SLOW_AT_FIRST = {1: 0.13, 2: 0.11, 3: 0.048, 4: 0.09, 5: 0.14}


class TimeErrorEstimate(SnapshotCheck):
    """Each snapshot's error, estimated by a backward difference of the levels, filtered by R = d_0 (A + d_0)^-1.

    That filter leaves out the stiff modes, which follow the data whatever the step is.
    """

    def __init__(self, stepper: UniformStepper, snapshots: Sequence[int], first: int) -> None:
        """Plan for the levels from `first` on."""
        self.stepper = stepper
        self.comm = stepper.space.comm
        self.stepping = stepper.stepping
        self.gamma = stepper.gamma
        self.events = sorted({1, *stepper.first_levels.events})
        # For each level, this lists the snapshots whose differences it enters, each with its weight.
        self.weights: dict[int, list[tuple[int, float]]] = defaultdict(list)
        self.sums: dict[int, Array] = {}
        self.worst = 0.0, 0  # This is the largest error that was too large for its snapshot, and that snapshot's step.
        decay = math.exp(-stepper.quadrature.tempering * self.stepping.dt)  # The scheme is exact for this decay.
        for n in snapshots:
            if n > 0 and min(self._stencil(n)) >= first:
                for level, weight in self._stencil(n).items():
                    self.weights[level].append((n, weight * decay ** (n - level)))

    def resolvent(self, u: Array, n: int) -> Array:
        """Return R u."""
        return solve_aside(self.stepper.solver, self.stepper.shift * u, n)

    def _lag(self, n: int) -> int | None:
        """Return which level n is after the latest event, or None if the transient from that event is over."""
        lag = n + 1 - self.events[bisect_right(self.events, n) - 1]
        return lag if lag <= _TRANSIENT[self.stepping.order][2] else None

    def _stencil(self, n: int) -> dict[int, float]:
        """Return the weight of each level in the difference for snapshot n. In a transient, that is its first step."""
        if lag := self._lag(n):
            return {n - lag + 1: 1.0, n - lag: -1.0}
        count = self.stepping.order + 1
        return {n - j: (-1) ** j * math.comb(count, j) for j in range(count + 1)}

    def observe(self, n: int, u: Array) -> None:
        for snapshot, weight in self.weights.pop(n, ()):
            if snapshot in self.sums:
                self.sums[snapshot] += weight * u
            else:
                self.sums[snapshot] = weight * u

    def judge(self, n: int, size: float, largest: float) -> None:
        """Judge a snapshot of norm `size`, given the `largest` norm so far."""
        if n not in self.sums:
            return
        difference = self.sums.pop(n)
        lag = self._lag(n)
        order = self.stepping.order
        onset, power, _ = _TRANSIENT[order]
        factor = self.gamma ** min(lag, 2) * min(1.5, (onset / lag) ** power) if lag else self.gamma / (order + 1)
        limit = max(_TOO_LARGE_IN_TIME * max(size, _DECAYED * largest), self.worst[0])
        if factor * norm(self.comm, difference) <= limit:  # R can only make it smaller, so the solves are spared.
            return
        difference = self.resolvent(difference, n)
        if lag:
            slow_fraction = min(1.0, _SLOW_AT_FIRST[order] / factor) if lag == 1 else _SLOW_FRACTION
            difference -= (1 - slow_fraction) * self.resolvent(difference, n)
        if (error := factor * norm(self.comm, difference)) > limit:
            self.worst = error, n

    def conclude(self, largest: float) -> None:
        """Warn of the worst snapshot, unless it has proved too faint to matter, as one before a late pulse would."""
        error, n = self.worst
        self.worst = (0.0, 0)
        if error <= _TOO_LARGE_IN_TIME * _DECAYED * largest:
            return
        if lag := self._lag(n):
            cause = f"it is only level {lag} after {'the start' if lag == n else 'a switch'}"
        else:
            cause = "the solution changes too much within a step there"
        warn(
            self.comm,
            f"the snapshot at t = {self.stepping.time(n):g} is poorly resolved in time, and may be off by "
            f"{_TOO_LARGE_IN_TIME:.0%} or much more: {cause}. Use a smaller -tldg_dt, or more -tldg_steps.",
        )
