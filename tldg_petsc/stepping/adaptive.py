"""Variable-step, variable-order BDF, with the memory integrated exactly over each step's polynomial.

The steps stay equal until a change is worthwhile, end on every switch, and start afresh there.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..errors import RunError
from ..memory.memories import Memory
from ..problem import Adaptive, Array
from ..runtime.parallel import STAGES, total, warn
from ..solvers.interface import Demand, Solver
from ..space.interface import Vectors
from .control import MOST_GAIN, Control, rounded, worthwhile
from .drive import Drive
from .estimate import Estimate
from .implicit import IncrementalStep, LinearStep
from .interface import Saved, Step
from .limits import Limits
from .past import Past
from .position import Position
from .survey import Survey
from .timetable import SAME_TIME, Timetable

_FIRST_STEP = 0.1  # times the tolerance, as a share of the time until u is needed
_SOON = 1 / 30  # of that time: by then u has most of its size, and the quick zones have caught up
_COLLAPSED, _VANISHED = 1e-13, 1e-40  # steps, relative to the time since the last switch, and until u is needed
_GLIMPSE = 1e-5  # of the size of a rejected step, which may overstate u
_MOST_PILED = 1000.0  # rounding errors, unlike those of the steps, differ in sign
_SAMPLED = 4000, 100  # steps in the run, and in the time so far, that are enough for data that cannot be followed


class AdaptiveStepper:
    def __init__(
        self, space: Vectors, solver: Solver, memory: Memory, stepping: Adaptive, limits: Limits, surveys: list[Survey]
    ) -> None:
        """`surveys` are those of any coefficients that vary in time."""
        self.comm, self.memory, self.stepping, self.limits = space.comm, memory, stepping, limits
        self.longest = min(stepping.max_dt, limits.longest)
        self.past = Past(memory, space, stepping.tol)
        self.drive = Drive(space, stepping)
        self.equation = (IncrementalStep if memory.is_wave else LinearStep)(solver, self.drive, memory.spectrum.steady)
        self.timetable = Timetable([*self.drive.surveys, *surveys], stepping)
        self.control = Control(memory, stepping, limits)
        self.at, self.stretch = Position(), 0
        self.estimate = Estimate(space, stepping, self.control, self.past, self.equation, self.at)
        self.tallies: tuple[str, ...] = ("steps", "immobile_mass") if memory.mobile else ("steps",)
        self._recalled, self._work = np.empty((2, space.size))

    def levels(self) -> Iterator[Step | None]:
        at = self.at
        if at.level == 0:
            at.level, (at.largest,) = 1, self.estimate.sizes(self.past.trail.u)
            yield Step(0, self.past.trail.u, 0, (0.0, *self.past.tallies(1.0, self.past.trail.u)))
        while True:
            yield from self._levels_reached()
            if at.level > self.stepping.steps:
                return
            yield None
            if not at.steps:
                self._begin(0)
            elif not self._left:
                self._begin(self.stretch + 1)
            else:
                self._reconsider()
            self._step()

    @property
    def _end(self) -> float:
        return self.timetable.stretches[self.stretch].end

    @property
    def _left(self) -> float:
        """The time to the end of this stretch."""
        left = self._end - self.at.start - self.at.elapsed
        return left if left > 1e-15 * self._end else 0.0

    def _levels_reached(self) -> Iterator[Step]:
        at, past, times = self.at, self.past, self.stepping.levels
        reached = at.t if self._left else at.t * (1 + 2 * SAME_TIME)
        while at.steps and at.level < len(times) and times[n := at.level] <= reached:
            theta = min(1.0, 1 + (times[n] - at.start - at.elapsed) / past.h)
            u = past.trail.at(theta, past.order, self._work)
            tallies = at.steps if self.comm.rank == 0 else 0, *past.tallies(theta, u)
            iterations, at.iterations, at.level = at.iterations, 0, n + 1
            yield Step(n, u, iterations, tallies)

    def _step(self) -> None:
        """Take one step, in as many tries as need be."""
        at, past, trail = self.at, self.past, self.past.trail
        while True:
            is_last = self._fit_step()
            t = min(at.t + past.h, self._end)
            with STAGES["history"]:
                past.recall(at.t, self._end, self._recalled)
                trail.predict(past.order, self._work)
                trail.next[:] = self._work
            with STAGES["solve"]:
                u, iterations = self.equation.solve(at.steps + 1, t, past.shift, self._recalled, trail)
                at.iterations += iterations
                self._work -= trail.next
                at.error, size = self.estimate.of_step(t, self._work, u)
            if at.error <= 1 or (past.h <= self._shortest and math.isfinite(at.error)):
                break
            self._reject(t, size)
        with STAGES["history"]:
            past.accept(u, self._recalled)
        at.elapsed = self._end - at.start if is_last else at.elapsed + past.h
        at.size_before, at.size, at.largest = at.size, size, max(at.largest, size)
        at.steps, at.equal = at.steps + 1, at.equal + 1
        at.changes, self.equation.rebuilds = at.changes + self.equation.rebuilds, 0

    def _begin(self, stretch: int) -> None:
        """Start afresh, at order 1."""
        at, self.stretch = self.at, stretch
        at.start, at.elapsed, at.lasting = self.timetable.stretches[stretch].start, 0.0, 1.0
        at.need = min(self.timetable.first_need(stretch), self.limits.quickest)
        at.need = self.drive.burst(at.start, at.need)
        soon = _SOON * at.need
        rate = self.equation.fastest_rate + float(self.memory.symbol(1 / soon + self.memory.damping))
        at.expected = self.drive.sustained(at.start, soon) / rate
        h = min(rounded(_FIRST_STEP * self.stepping.tol * at.need), self.longest)
        if not at.steps:
            self.past.start(h, at.need)
            (at.size,) = self.estimate.sizes(self.past.trail.u)  # less than u0, if that has filled zones
        at.delay = self.past.delay_for(at.need)
        self._change(h, 1)

    def _reconsider(self) -> None:
        """Change to a longer step, at any order, if that is worthwhile."""
        at, h, order = self.at, self.past.h, self.past.order
        rounds, rest = divmod(at.equal, order + 1)
        gain = worthwhile(at.equal)
        if not rounds or (rest and at.error * gain ** (order + 1) > 1):
            return
        if not rest and (at.lasting < 1 or rounds % 3 == 1):
            at.lasting = self.estimate.lasting()
        at.allowed = self.estimate.allowed(order)
        longest = min(self.longest, rounded(min(self._left / 2, self.timetable.longest(at.t, MOST_GAIN**2 * h))))
        if longest < gain * h:
            return
        step = longest  # while nothing has happened
        if at.largest:
            step, order = self.control.best(h, self.estimate.of_orders(), longest)
        if step < min(self._shortest, longest):
            step, order = min(self._shortest, longest, MOST_GAIN * h), min(order, 2)
        if step >= gain * h:
            self._change(step, order)

    def _fit_step(self) -> bool:
        """Shorten the step if it would pass a peak or the stretch's end. Gives whether it reaches that."""
        left, h, order = self._left, self.past.h, self.past.order
        if (longest := min(self.longest, self.timetable.longest(self.at.t, h))) < h:
            h = rounded(longest)
        if left < h * (1 - 1e-9):
            h = left
        elif h * (1 + 1e-9) < left < 2 * h * (1 - 1e-9):
            h = left / 2
        if h != self.past.h:
            self._change(h, order if self.limits.stability.allows(h, order) else 2)
        return left <= h * (1 + 1e-9)

    def _change(self, h: float, order: int) -> None:
        at, past = self.at, self.past
        at.lasting = min(1.0, at.lasting * max(1.0, past.h / h))
        if at.elapsed >= _SOON * at.need:  # the data have no feature before u is needed, so u is smooth now
            at.delay = 0.0
        with STAGES["history"]:
            past.set_step(at.t, h, order, at.delay)
        at.equal, at.allowed = 0, self.estimate.allowed(order)
        at.vectors = max(at.vectors, past.vectors)
        if h > at.longest or not at.elapsed:
            at.longest, at.grown = h, at.steps
        self._set_shift()

    def _set_shift(self) -> None:
        pile_up, _ = self.control.pile_up(self.past.h, self.past.order, self.at)
        accuracy = min(self.stepping.tol, self.at.allowed)
        with STAGES["assembly"]:
            self.equation.set_shift(self.past.shift, Demand(min(pile_up, _MOST_PILED), self.at.size, accuracy))

    def _reject(self, t: float, size: float) -> None:
        at, past = self.at, self.past
        if not math.isfinite(at.error):
            self.drive.raise_errors()
        elif not at.largest:  # no step is accurate, relative to nothing, where data set in unannounced
            at.largest = _GLIMPSE * size
        at.rejections += 1
        h = self.control.retry(past.h, past.order, at.error)
        if h < max(_COLLAPSED * at.elapsed, _VANISHED * at.need):
            self._collapse(t)
        else:
            self._change(h, past.order)

    @property
    def _shortest(self) -> float:
        """The step that is accepted whatever its error."""
        if not self.at.sampling:
            return 0.0
        return rounded(min(self.stepping.final_time / _SAMPLED[0], max(self.at.t, self.at.need) / _SAMPLED[1]))

    def _collapse(self, t: float) -> None:
        culprits = self.drive.labels
        if not math.isfinite(self.at.error):
            cause = f"Check that {culprits} is finite then" if culprits else "Check -tldg_reaction: u has overflowed"
            raise RunError(f"the solution is not finite at t = {t:.9g}. {cause}.")
        if not self.drive.separates and not self.at.sampling:
            self.at.sampling = True
            warn(
                self.comm,
                f"{culprits} jumps at t = {t:.6g}, as a front does that moves across the nodes. From there on it is "
                "only sampled, so -tldg_tol may not be met. Smooth the front with tanh, or check with `tldg converge`.",
            )
            return
        cause = f"{culprits} is probably infinite or rough there. Smooth it, or" if culprits else "Rounding forbids it:"
        raise RunError(
            f"the step has collapsed to {self.past.h:.1e} at t = {t:.9g} without meeting -tldg_tol. "
            f"{cause} give a larger -tldg_tol or -tldg_atol."
        )

    def steps_ahead(self) -> float:
        """A guess: the step will go on doubling as often as it has of late, and each stretch will be like this one."""
        at, h = self.at, self.past.h
        if not at.steps:
            return math.inf
        each = max(2 * self.stepping.tol ** (-1 / (self.stepping.order + 1)), at.steps - at.grown)
        here = max(each * math.log2(1 + self._left / (each * h)), self._left / self.longest)
        return here + (len(self.timetable.stretches) - self.stretch - 1) * (at.steps + here) / (self.stretch + 1)

    def raise_errors(self) -> None:
        self.drive.raise_errors()

    def save(self) -> Saved | None:
        if not self.at.steps:
            return None
        numbers, shares, rows = self.past.save()
        return Saved(self.at.numbers() | {"memory": np.array(numbers), "mass": total(self.comm, shares)}, rows)

    def restore(self, numbers: dict[str, Array]) -> list[Array]:
        self.at.restore(numbers)
        self.stretch = self.timetable.number_at(self.at.start)
        shares = numbers["mass"] * (self.comm.rank == 0)  # they need only add up
        return self.past.restore(self.at.t, numbers["memory"].tolist(), shares)

    def resume(self, tallies: dict[str, Array]) -> None:
        self._set_shift()
