"""Variable-step, variable-order BDF, with the memory integrated exactly over each step's polynomial.

The steps stay equal until a change is worthwhile, end on every switch, and start afresh there.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ...model.functions import Array
from ...runtime.parallel import STAGES, Once, total
from ...solvers.interface import Demand
from ..interface import Saved, Step
from .breakpoints import SAME_TIME, Timetable
from .collapse import give_up_or_sample, shortest_step
from .equation import Equation
from .error_control import MOST_GAIN, best, retry, rounded, worthwhile
from .forecast import MILLION, Forecast, Slowness
from .schema import ERROR_SCALE, INTEGRATOR_STATE, from_datasets, to_datasets
from .species import SOON, Unknown

_FIRST_STEP = 0.1  # times the tolerance, as a share of the time until u is needed
_JUST_AFTER = 1e-14  # of the first level: a time that stands for zero, where data may be infinite
_COLLAPSED = 1e-13  # a step, relative to the time since the last switch
# The first step, relative to the time until u is needed. A source like t^(p - 1) needs one of about tol^(1/p). Below
# this, the squares of the rates 1/h would soon overflow.
_VANISHED = 1e-130
_MISJUDGED = 4.0  # A time scale that is too long by less than this costs at most the same factor in the early errors.
_MOST_PILED = 1000.0  # rounding errors, unlike those of the steps, differ in sign
_NOT_STIFF = 100  # the shift over the operator's fastest rate, beyond which no error is damped
_AFTER_FAILURE = 0.25  # of a step whose equation could not be solved


class AdaptiveStepper:
    def __init__(
        self, unknowns: Sequence[Unknown], equation: Equation, timetable: Timetable, prefixes: Sequence[str]
    ) -> None:
        """The names of each unknown's series begin with its prefix."""
        self.unknowns, self.equation, self.timetable = unknowns, equation, timetable
        self.comm, self.stepping, self.at, self.stretch = unknowns[0].comm, unknowns[0].stepping, unknowns[0].at, 0
        names = [prefix + name for prefix, unknown in zip(prefixes, unknowns) for name in unknown.tally_names]
        self.tallies: tuple[str, ...] = ("steps", *names)
        self._deliveries = [delivery for own in unknowns for delivery in own.drive.deliveries.values()]
        self._forecast = Forecast(self.at, self.stepping.final_time, len(timetable.stretches))
        self._warn_of_slowness = Once(self.comm)
        self._level = np.empty((len(unknowns), len(unknowns[0].trail.u)))

    def levels(self) -> Iterator[Step | None]:
        at = self.at
        if (fewest := (self.stepping.final_time - at.t) / self.stepping.max_dt) > MILLION:
            self._warn_of_slowness(
                f"this run will take at least {fewest:.1e} steps, because -tldg_max_dt limits them to "
                f"{self.stepping.max_dt:g}. Raise it, or shorten the run."
            )
        if at.level == 0:
            for unknown in self.unknowns:
                (unknown.scale.largest,) = unknown.sizes(unknown.trail.u)
            self._note_outflows(_JUST_AFTER * self.stepping.levels[1], stepped=False)
            yield self._next_level(1.0)
        while True:
            yield from self._levels_reached()
            if at.level > self.stepping.steps:
                return
            yield None
            if not at.steps:
                self._begin(0)
            elif not self._left:
                self._begin(self.stretch + 1)
            elif self._is_quicker_than_planned():
                self._begin(self.stretch, at.t)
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
        at, times = self.at, self.stepping.levels
        reached = at.t if self._left else at.t * (1 + 2 * SAME_TIME)
        while at.steps and at.level < len(times) and times[at.level] <= reached:
            yield self._next_level(min(1.0, 1 + (times[at.level] - at.start - at.elapsed) / at.h))

    def _next_level(self, theta: float) -> Step:
        at = self.at
        tallies = [float(at.steps if self.comm.rank == 0 else 0)]
        for unknown, u in zip(self.unknowns, self._level):
            tallies += unknown.tallies(theta, unknown.trail.at(theta, at.order, u))
        iterations, at.iterations, at.level = at.iterations, 0, at.level + 1
        return Step(at.level - 1, self._level if len(self._level) > 1 else self._level[0], iterations, tuple(tallies))

    def _step(self) -> None:
        """Take one step, in as many tries as need be."""
        at = self.at
        while True:
            is_last = self._fit_step()
            t = min(at.t + at.h, self._end)
            with STAGES["history"]:
                for unknown in self.unknowns:
                    unknown.predict(self._end)
            with STAGES["solve"]:
                solved = self.equation.solve(t)
                at.error = self._error(t) if solved else math.inf
            if at.error <= 1 or (math.isfinite(at.error) and at.h <= shortest_step(at, self.stepping)):
                break
            self._reject(t, solved)
        self._note_outflows(t)
        with STAGES["history"]:
            for unknown in self.unknowns:
                unknown.accept()
        at.elapsed = self._end - at.start if is_last else at.elapsed + at.h
        at.steps += 1
        at.equal += 1
        if slowness := self._forecast.after_step(self.stretch):
            self._warn_of_slowness(
                f"after {at.steps:,} steps the run is at t = {at.t:.3g}, with a step of {at.h:.1e}. At this pace it "
                f"will take about {slowness.steps:.0e} more. The steps are limited by {self._limit(slowness)}."
            )

    def _limit(self, slowness: Slowness) -> str:
        """Return what keeps the step from growing, and the cure."""
        at = self.at
        longer = 2 * worthwhile(math.inf) * at.h
        data = " and ".join(dict.fromkeys(label for unknown in self.unknowns for label in unknown.drive.labels))
        data = data or self.equation.suspects or "the data"
        if slowness.by_switches:
            return f"the switches in {data}, at each of which they start afresh. Smooth or average the data"
        if slowness.by_failures:
            return f"solves that fail. Check any -snes_ and -ksp_ options, and smooth {self.equation.suspects or data}"
        if self.stepping.max_dt < longer:
            return "-tldg_max_dt. Raise it, or shorten the run"
        if self.timetable.longest(at.t, longer) < longer:
            return f"the peaks and kinks in {data}. Smooth or average the data, or shorten the run"
        if self.equation.longest(at.h) < longer:
            return "a mode that grows, which a longer step would damp unseen. Shorten the run, or check the sources"
        if not self._is_stable(longer, at.order):
            return f"the stability of order {at.order} in this flow or wave. Try -tldg_order 2"
        if self.stepping.order < 3:
            return f"-tldg_tol at -tldg_order {self.stepping.order}. Raise either of them"
        return "-tldg_tol, as the solution keeps changing that quickly. Raise it, or shorten the run"

    def _note_outflows(self, t: float, stepped: bool = True) -> None:
        """Levels get them by interpolation: from an interpolated u, the error would be that of a derivative."""
        if any(unknown.faces for unknown in self.unknowns):
            for unknown, outflow in zip(self.unknowns, self.equation.outflows()):
                unknown.outflow.advance(outflow + unknown.drive.outflow(t, stepped))

    def _error(self, t: float) -> float:
        errors = [unknown.error() for unknown in self.unknowns]
        if 1 < max(errors) < math.inf:
            errors = [
                min(error, own.error_over(noise)) for error, own, noise in zip(errors, self.unknowns, self._noise(t))
            ]
        return max(errors + [delivery.error() for delivery in self._deliveries])

    def _noise(self, t: float) -> list[float]:
        """How much of each unknown is owed to what is meaningless in the data."""
        found = [unknown.drive.noise(t, (self.at.order + 1) * self.at.h) for unknown in self.unknowns]
        if all(load is None for load in found):
            return [0.0] * len(found)
        zeros = np.zeros_like(self._level)
        responses = self.equation.response([zeros[0] if load is None else load for load in found], list(zeros))
        sizes = [unknown.sizes(response)[0] for unknown, response in zip(self.unknowns, responses)]
        return [size if math.isfinite(size) else 0.0 for size in sizes]

    def _is_quicker_than_planned(self) -> bool:
        """Return whether a new Jacobian shows a time scale that the rough first steps of a stretch do not serve.

        Those steps lump the fastest part of the memory. Refining it disturbs u as a switch does, so they start afresh.
        """
        at = self.at
        return at.equal == 1 and at.elapsed < SOON * at.need and _MISJUDGED * self.equation.quickest() < at.need

    def _begin(self, stretch: int, start: float | None = None) -> None:
        """Start afresh, at order 1: at the beginning of a stretch, or at the given time within it."""
        at, self.stretch = self.at, stretch
        at.start = self.timetable.stretches[stretch].start if start is None else start
        at.elapsed = 0.0
        at.need = min(self.timetable.first_need(stretch), self.equation.quickest())
        at.need = min(unknown.drive.burst(at.start, at.need) for unknown in self.unknowns)
        h = min(rounded(_FIRST_STEP * self.stepping.tol * at.need), self.stepping.max_dt)
        if not at.steps:
            h = min(h, rounded(min(1e300, *(unknown.past.first_step(at.need) for unknown in self.unknowns))))
        for unknown, expected in zip(self.unknowns, self.equation.expected(SOON * at.need)):
            unknown.begin(expected)
            if start is None:
                unknown.first_expected = expected
            if not at.steps:
                unknown.past.start(h, at.need)
                (unknown.scale.size,) = unknown.sizes(unknown.trail.u)  # less than u0, if that has filled zones
        self._change(h, 1)

    def _reconsider(self) -> None:
        """Change to a longer step, at any order, if that is worthwhile."""
        at, h, order, unknowns = self.at, self.at.h, self.at.order, self.unknowns
        rounds, rest = divmod(at.equal, order + 1)
        gain = worthwhile(at.equal)
        if not rounds or (rest and at.error * gain ** (order + 1) > 1):
            return
        if any(kinks.longest(at.t) < gain * h for kinks in self.timetable.kinks) and rounds % 8:
            return
        if not rest and (rounds % 3 == 1 or any(unknown.scale.lasting < 1 for unknown in unknowns)):
            self._measure_damping()
        for unknown in unknowns:
            unknown.scale.allowed = unknown.allowed(order)
        ahead = min(self._left / 2, self.timetable.longest(at.t, MOST_GAIN**2 * h))
        step = longest = min(self.stepping.max_dt, rounded(ahead))
        if any(delivery.tried.ripple for delivery in self._deliveries):  # re-interpolation would amplify it
            step = longest = min(longest, 2 * h)
        if has_begun := any(unknown.scale.largest for unknown in unknowns):
            step, order = best(h, self._errors_by_order(), longest, self._is_stable)
            if step < (least := min(shortest_step(at, self.stepping), longest)):
                step, order = min(least, MOST_GAIN * h), min(order, 2)
        limit = self.equation.longest(step if step >= gain * h else h) if has_begun else math.inf
        if limit < step:
            step = rounded(limit)
        if step >= gain * h or h > gain * limit or not self._is_stable(h, at.order):
            self._change(step, order if self._is_stable(step, order) else 2)

    def _errors_by_order(self) -> dict[int, float]:
        at = self.at
        # Lower orders matter only where the higher may be unstable.
        lowest = 1 if any(own.limits.stability.matters for own in self.unknowns) else max(1, at.order - 1)
        highest = min(at.order + 1, self.stepping.order)
        for least, most in (delivery.orders for delivery in self._deliveries):
            highest = min(highest, most)
            lowest = min(highest, max(lowest, least))
        orders = range(lowest, highest + 1)
        errors = [unknown.errors_at(orders, noise) for unknown, noise in zip(self.unknowns, self._noise(at.t))]
        errors += [[delivery.error_at(order) for order in orders] for delivery in self._deliveries]
        return {order: max(each) for order, each in zip(orders, zip(*errors))}

    def _measure_damping(self) -> None:
        unknowns, rate = self.unknowns, 1 / self.at.h
        if all(own.memory.symbol(rate) > _NOT_STIFF * self.equation.fastest_rate(i) for i, own in enumerate(unknowns)):
            return
        differences = [unknown.difference(self.at.order) for unknown in unknowns]
        loads = [unknown.past.shift * difference for unknown, difference in zip(unknowns, differences)]
        for unknown, difference, damped in zip(unknowns, differences, self.equation.response(loads, differences)):
            unknown.note_damping(difference, damped)

    def _is_stable(self, h: float, order: int) -> bool:
        return all(unknown.limits.stability.allows(h, order) for unknown in self.unknowns)

    def _fit_step(self) -> bool:
        """Shorten the step if it would pass a peak or the stretch's end. Gives whether it reaches that."""
        left, h, order = self._left, self.at.h, self.at.order
        if (longest := min(self.stepping.max_dt, self.timetable.longest(self.at.t, h))) < h:
            h = rounded(longest)
        if (stop := self.timetable.stop_after(self.at.t, h)) and stop < self._end:
            steps = (stop - self.at.t) / h
            if abs(steps - round(steps)) > 1e-6:
                h *= steps / math.ceil(steps)
        elif left < h * (1 - 1e-9):
            h = left
        elif h * (1 + 1e-9) < left < 2 * h * (1 - 1e-9):
            h = left / 2
        if h != self.at.h:
            self._change(h, order if self._is_stable(h, order) else 2)
        return left <= h * (1 + 1e-9)

    def _change(self, h: float, order: int) -> None:
        at = self.at
        if SOON * at.need <= at.elapsed < at.need:
            at.need = max(at.elapsed, min(at.need, self.equation.quickest()))
        with STAGES["history"]:
            for unknown in self.unknowns:
                unknown.set_step(h, order)
        at.h, at.order, at.equal = h, order, 0
        at.vectors = max(at.vectors, sum(unknown.past.vectors for unknown in self.unknowns))
        if h > at.longest or not at.elapsed:
            at.longest, at.grown = h, at.steps
        self._tell_equation()

    def _tell_equation(self) -> None:
        first = self.unknowns[0]
        pile_up = min(_MOST_PILED, first.control.pile_up(self.at.h, self.at.order)[0])
        with STAGES["assembly"]:
            self.equation.set_step(Demand(pile_up, first.scale.size, min(self.stepping.tol, first.scale.allowed)))

    def _reject(self, t: float, solved: bool) -> None:
        at = self.at
        if not math.isfinite(at.error):
            self.raise_errors()
        for unknown in self.unknowns:
            unknown.reject()
        at.rejections += 1
        h = retry(at.h, at.order, at.error if solved else _AFTER_FAILURE ** -(at.order + 1), self._is_stable)
        is_stalled = not solved and self._forecast.is_stalled_after_failure(self.stretch)
        if is_stalled or h < max(_COLLAPSED * at.elapsed, _VANISHED * at.need):
            give_up_or_sample(t, solved, self.unknowns, self.equation, self.timetable.suspects)
        else:
            # Among kinks, steps that shrink one after another amplify the ripple at any higher order.
            self._change(h, min(at.order, 2) if self.timetable.kinks and at.equal < 2 else at.order)

    def steps_ahead(self) -> float:
        """A guess: the step will go on doubling as often as it has of late, and each stretch will be like this one."""
        at = self.at
        if not at.steps:
            return math.inf
        each = max(2 * self.stepping.tol ** (-1 / (self.stepping.order + 1)), at.steps - at.grown)
        here = max(each * math.log2(1 + self._left / (each * at.h)), self._left / self.stepping.max_dt)
        return here + (len(self.timetable.stretches) - self.stretch - 1) * (at.steps + here) / (self.stretch + 1)

    def raise_errors(self) -> None:
        for unknown in self.unknowns:
            unknown.drive.raise_errors()

    def save(self) -> Saved | None:
        if not self.at.steps:
            return None
        memories, shares, rows = zip(*(unknown.past.save() for unknown in self.unknowns))
        numbers = to_datasets(INTEGRATOR_STATE, [self.at])
        numbers |= to_datasets(ERROR_SCALE, [unknown.scale for unknown in self.unknowns])
        numbers |= {"memory": np.array(memories), "mass": total(self.comm, shares)}
        for i, unknown in enumerate(self.unknowns):
            if unknown.faces:
                numbers[f"outflow_{i}"] = total(self.comm, unknown.outflow.saved())
        if self._deliveries:
            numbers["delivered"] = np.array([delivery.saved() for delivery in self._deliveries])
        return Saved(numbers, [part for own in rows for part in own])

    def restore(self, numbers: dict[str, Array]) -> list[Array]:
        from_datasets(INTEGRATOR_STATE, [self.at], numbers)
        from_datasets(ERROR_SCALE, [unknown.scale for unknown in self.unknowns], numbers)
        # An extension may choose other kinks to start afresh at. Those that were passed stay passed.
        self.stretch = self.timetable.number_at(max(self.at.start, self.at.t * (1 - 3 * SAME_TIME)))
        shares = numbers["mass"] * (self.comm.rank == 0)  # they need only add up
        for i, unknown in enumerate(self.unknowns):
            if unknown.faces:  # a file without them has no outflows until the steps have renewed them
                saved = numbers.get(f"outflow_{i}", unknown.outflow.saved() + np.nan)
                unknown.outflow.restore(saved * (self.comm.rank == 0))
        rows = list(numbers.get("delivered", ()))
        if len(rows) > len(self._deliveries):
            # Earlier releases also delivered a Robin boundary's table where kappa depends on u. Each table that is
            # still a load finds its own row by the value that it last had.
            rows = [min(rows, key=partial(delivery.mismatch, self.at.t)) for delivery in self._deliveries]
        for delivery, saved in zip(self._deliveries, rows):
            delivery.restore(saved)
        each = zip(self.unknowns, numbers["memory"].tolist(), shares)
        return [part for unknown, memory, own in each for part in unknown.past.restore(self.at.t, memory, own)]

    def resume(self, tallies: dict[str, Array]) -> None:
        self._tell_equation()
