"""A run's judgement of its own snapshots: whether the cells and the steps resolve them. Each warns once."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from ..problem import Array, Stepping
from ..runtime.parallel import MPI, Comm, total, warn
from ..space.box.grid import Grid
from ..space.box.measures import norm
from . import jumps

_TOO_LARGE_IN_TIME = 0.05  # relative to the solution's norm
_DECAYED = 1e-3  # relative to the largest norm so far: below this, errors in time count as absolute
# On the j-th level after an event, the error is at most (onset / j)^power of what its first step did to the modes that
# decay within a few steps. Fitted to the worst case over all decay rates at alpha = 1.
# By order: onset, power, and for how many levels that holds.
_TRANSIENT = {1: (1.0, 1, 4), 2: (2.0, 3, 6), 3: (3.3, 5, 9), 4: (4.0, 3, 12), 5: (5.0, 2, 24)}
_SLOW_SHARE = 0.2  # of that error, what is left in modes that hardly decay
_SLOW_AT_FIRST = {1: 0.13, 2: 0.11, 3: 0.048, 4: 0.09, 5: 0.14}  # those modes' own error on level 1, at the worst alpha


class InSpace:
    def __init__(self, grid: Grid, snapshots: Sequence[int]) -> None:
        self.grid, self.steps = grid, set(jumps.judged(snapshots))
        self.estimates: dict[float, float] = {}  # of the relative error, by time

    def judge(self, t: float, coefficients: Array, size: float, largest: float) -> None:
        """Judge a snapshot of norm `size`, given the `largest` norm so far."""
        grid = self.grid
        scaled = coefficients / (size or 1.0)  # so that squares neither underflow nor overflow
        below = [self._layer_below(scaled, a) for a in range(grid.dimension)]
        square = jumps.squared_error(scaled, grid.widths, below, [axis.cells == 1 for axis in grid.axes])
        estimate = jumps.relative(size * math.sqrt(total(grid.comm, square)), size, largest)
        if estimate > jumps.TOO_LARGE >= max(self.estimates.values(), default=0):
            warn(grid.comm, jumps.complaint(estimate, t))
        self.estimates[t] = estimate

    def _layer_below(self, coefficients: Array, a: int) -> Array | None:
        comm, pieces, periodic = self.grid.comm, self.grid.partition.pieces, self.grid.axes[a].periodic
        place = np.array(np.unravel_index(comm.rank, pieces))

        def neighbour(offset: int) -> int:
            if not periodic and not 0 <= place[a] + offset < pieces[a]:
                return int(MPI.PROC_NULL)
            return int(np.ravel_multi_index(tuple(place + offset * (np.arange(len(pieces)) == a)), pieces, "wrap"))

        layer = np.ascontiguousarray(coefficients.take([-1], a))
        if pieces[a] > 1:
            comm.Sendrecv_replace(layer, neighbour(1), source=neighbour(-1))
        return None if neighbour(-1) == MPI.PROC_NULL else layer


class InTime:
    """Gathers a difference of levels for each snapshot, and weighs it by R, which leaves out the stiff modes.

    Those follow the data whatever the step is.
    """

    def __init__(
        self,
        comm: Comm,
        stepping: Stepping,
        snapshots: Sequence[int],
        events: Sequence[int],
        damping: float,
        gamma: float,
        resolvent: Callable[[Array, int], Array],
    ) -> None:
        """`gamma` is the model's effective order, and `resolvent(u, n)` gives R u at step n."""
        self.comm, self.stepping, self.gamma, self.resolvent = comm, stepping, gamma, resolvent
        self.events, self.decay = sorted({1, *events}), math.exp(-damping * stepping.dt)
        self.shares: dict[int, list[tuple[int, float]]] = defaultdict(list)  # by level: a snapshot, and a weight
        self.sums: dict[int, Array] = {}
        self.worst = 0.0, 0  # the largest error that was too large for its snapshot, and that step
        self.snapshots = [n for n in snapshots if n > 0]

    def begin(self, first: int) -> None:
        """Plan for the levels from `first` on."""
        for n in self.snapshots:
            stencil = self._stencil(n)
            if min(stencil) >= first:
                for level, weight in stencil.items():
                    self.shares[level].append((n, weight * self.decay ** (n - level)))

    def _lag(self, n: int) -> int | None:
        """Which level n is after the latest event, if the transient from that still lasts."""
        lag = n + 1 - self.events[bisect_right(self.events, n) - 1]
        return lag if lag <= _TRANSIENT[self.stepping.order][2] else None

    def _stencil(self, n: int) -> dict[int, float]:
        if lag := self._lag(n):
            return {n - lag + 1: 1.0, n - lag: -1.0}
        count = self.stepping.order + 1
        return {n - j: (-1) ** j * math.comb(count, j) for j in range(count + 1)}

    def observe(self, n: int, u: Array) -> None:
        for snapshot, weight in self.shares.pop(n, ()):
            if snapshot in self.sums:
                self.sums[snapshot] += weight * u
            else:
                self.sums[snapshot] = weight * u

    def judge(self, n: int, size: float, largest: float) -> None:
        """Judge a snapshot of norm `size`, given the `largest` norm so far."""
        if n not in self.sums:
            return
        difference, lag, order = self.sums.pop(n), self._lag(n), self.stepping.order
        onset, power, _ = _TRANSIENT[order]
        factor = self.gamma ** min(lag, 2) * min(1.5, (onset / lag) ** power) if lag else self.gamma / (order + 1)
        limit = max(_TOO_LARGE_IN_TIME * max(size, _DECAYED * largest), self.worst[0])
        if factor * norm(self.comm, difference) <= limit:  # R can only lessen it, so spare the solves
            return
        difference = self.resolvent(difference, n)
        if lag:
            slow_share = min(1.0, _SLOW_AT_FIRST[order] / factor) if lag == 1 else _SLOW_SHARE
            difference -= (1 - slow_share) * self.resolvent(difference, n)
        if (error := factor * norm(self.comm, difference)) > limit:
            self.worst = error, n

    def conclude(self, largest: float) -> None:
        """Only now is it known whether a poor snapshot was too faint to matter, as before a late pulse."""
        error, n = self.worst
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
