"""The corrections that restore order q where the data jump, which they do at t = 0 and at any switch.

At t = 0, this is the starting correction of Jin, Li and Zhou (SIAM J. Sci. Comput. 39, 2017). Sampling a function that
starts abruptly misstates its moments by the end terms of the Euler-Maclaurin formula. Adding those terms back on the
next q - 1 steps makes the samples act like the function itself.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ...model.functions import Array

# These are the coefficients of the Bernoulli polynomials B_1 to B_4, from the highest power down.
_BERNOULLI = ([1, -1 / 2], [1, -1, 1 / 6], [1, -3 / 2, 1 / 2, 0], [1, -2, 1, 0, -1 / 30])


@lru_cache
def jump_weights(order: int, theta: float = 1.0) -> Array:
    """Return b[m, n], which a jump of 1 in dt^m g^(m) adds to the n-th step after it. The first is theta dt away."""
    if order == 1:
        return np.array([[theta - 1]])
    weights = np.zeros((order - 1, order - 1))
    for m in range(order - 1):
        count = order - 1 - m
        minus_zeta = [np.polyval(_BERNOULLI[k], theta) / (k + 1) for k in range(m, m + count)]
        powers = np.vander(theta + np.arange(count), increasing=True).T
        weights[m, :count] = np.linalg.solve(powers, minus_zeta) / math.factorial(m)
    return weights


class Sampling:
    """The times at which a term of the forcing is evaluated, and the weights of those values.

    Step n takes the value at t_n, unless that time is `moved`. It also takes its `extra` pairs of a time and a weight.
    `by_event` has the same pairs, under the first step after the jump that they correct.
    """

    def __init__(
        self,
        order: int,
        dt: float,
        end: float,
        tempering: float,
        start: float | None,
        switches: Sequence[tuple[float, float]],
    ) -> None:
        """Plan the samples of a function with the given jumps.

        `switches` are the times just before and just after each jump, in order. `start` stands for t = 0, and is None
        if the function has no value there.
        """
        self.order = order
        self.dt = dt
        self.end = end
        self.tempering = tempering
        self.switches = switches
        self.start = start
        self.moved: dict[int, float] = {}
        self.extra: dict[int, list[tuple[float, float]]] = defaultdict(list)
        self.by_event: dict[int, dict[int, list[tuple[float, float]]]] = {}
        begins = [start or 0.0, *(after for _, after in switches)]
        ends = [*(before for before, _ in switches), end]
        if start is not None:
            self._add(1.0, 1, 1.0, start, ends[0])
        for i, (before, after) in enumerate(switches):
            step = round(after / dt)
            # The jump falls on a step, which then belongs to the time before it.
            if math.isclose(step * dt, after, rel_tol=1e-12):
                self.moved[step] = before
                step = step + 1
                theta = 1.0
            else:
                step = math.ceil(after / dt)
                theta = step - after / dt
            self._add(-1.0, step, theta, before, begins[i])
            self._add(1.0, step, theta, after, ends[i + 1])

    def times(self, first: int, times: Array) -> Array:
        """Return when to sample for the steps from `first` on, which fall at these `times`."""
        times = times.copy()
        for n in self.moved.keys() & range(first, first + len(times)):
            times[n - first] = self.moved[n]
        return times

    def values(self, function: Callable[[Array], Array], first: int, times: Array) -> Array:
        """Return the corrected samples of a function of time, for the steps from `first` on that fall at `times`."""
        values = function(self.times(first, times)).copy()
        for n in filter(self.extra.get, range(first, first + len(times))):
            extra, weights = np.transpose(self.extra[n])
            values[n - first] += weights @ function(extra)
        return values

    def correction(self, event: int, n: int) -> list[tuple[float, float]]:
        """Return the pairs of a time and a weight that one event adds to step n."""
        return self.by_event.get(event, {}).get(n, [])

    def misfit(self, function: Callable[[Array], Array], steps: int, cheap: bool) -> float:
        """Return the relative difference between the samples' sum and the function's integral.

        It is large if a pulse slips between the steps. Both are tapered to zero at the end of the run, or of its first
        2^16 steps. The part of the difference that a delay of one step explains is left out.
        """
        count = min(steps, 2**16)
        # Strongly tempered data may decay within a step by design.
        if self.start is None or count < 20 or self.tempering * self.dt > 0.1:
            return 0.0
        times = np.minimum(self.dt * np.arange(1, count + 1), self.end)
        end = times[-1]
        edges = np.union1d(np.linspace(0, end, max(4 * count, 2**16 if cheap else 2**13)), np.ravel(self.switches))
        edges = edges[edges <= end]
        middles = (edges[1:] + edges[:-1]) / 2
        undamped = Sampling(self.order, self.dt, self.end, 0.0, self.start, self.switches) if self.tempering else self

        def taper(t: Array) -> Array:
            return np.clip(4 * (1 - t / end), 0, 1)

        with np.errstate(all="ignore"):
            pieces = function(middles) * np.diff(edges)
            samples = self.dt * undamped.values(function, 1, times)
            delay = np.abs(pieces) @ (taper(middles - 2 * self.dt) - taper(middles + self.dt))
            delay += np.abs(samples).max() * (self.order == 1)
            return float((abs(samples @ taper(times) - pieces @ taper(middles)) - delay) / np.abs(pieces).sum())

    def _add(self, sign: float, step: int, theta: float, edge: float, limit: float) -> None:
        """Add the end terms of the smooth piece from `edge` to `limit`, from differences of exp(tempering t) f."""
        weights = jump_weights(self.order, theta)
        count = max(1, self.order - 1)
        spacing = min(1.0, abs(limit - edge) / self.dt / max(1, count - 1))
        while count > 1 and spacing**count < 1e-7:  # Differences over a sliver would be all rounding error.
            count -= 1
        if self.tempering * self.dt * spacing > 1:
            spacing = 1 / (self.tempering * self.dt)
        nodes = np.arange(count)
        spacing = math.copysign(spacing or 1.0, limit - edge)
        factors = [math.factorial(m) / spacing**m for m in nodes]
        derivatives = np.array(factors)[:, None] * np.linalg.inv(np.vander(nodes, increasing=True))
        times = np.clip(edge + nodes * spacing * self.dt, min(edge, limit), max(edge, limit))
        for n, row in enumerate(weights[:count].T @ derivatives, step):
            row = sign * row * np.exp(-self.tempering * (n * self.dt - times))
            if pairs := [(t, weight) for t, weight in zip(times, row) if weight]:
                self.extra[n] += pairs
                self.by_event.setdefault(step, defaultdict(list))[n] += pairs
