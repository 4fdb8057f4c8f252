"""Variable-step, variable-order BDF, with the memory integrated exactly over each step's polynomial.

The steps stay equal until a change is worthwhile, end on every switch, and start afresh there.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ...expressions.jumps import SAME_TIME
from ...model.functions import Array
from ...runtime.parallel import STAGES, WarnOnce, allreduce
from ...solvers.interface import SolveTolerance
from ..forcing import JUST_AFTER_ZERO
from ..interface import TimeLevel
from .breakpoints import Breakpoints
from .collapse import give_up_or_sample, shortest_step
from .equation import StepEquation
from .error_budget import MOST_GAIN, best, retry, rounded, worthwhile
from .forecast import MILLION, Forecast, Slowness
from .schema import ERROR_SCALE, INTEGRATOR_STATE, Saved, from_datasets, to_datasets
from .species import SOON, SpeciesIntegrator

_FIRST_STEP = 0.1  # times the tolerance, as a share of the time until u is needed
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
        self,
        integrators: Sequence[SpeciesIntegrator],
        equation: StepEquation,
        breakpoints: Breakpoints,
        prefixes: Sequence[str],
    ) -> None:
        """The names of each integrator's series begin with its prefix."""
        self.integrators = integrators
        self.equation = equation
        self.breakpoints = breakpoints
        self.comm = integrators[0].comm
        self.stepping = integrators[0].stepping
        self.state = integrators[0].state
        self.segment = 0
        names = [prefix + name for prefix, integrator in zip(prefixes, integrators) for name in integrator.series_names]
        self.series_names: tuple[str, ...] = ("steps", *names)
        self._tables = [table for own in integrators for table in own.forcing.tables.values()]
        self._forecast = Forecast(self.state, self.stepping.final_time, len(breakpoints.segments))
        self._warn_of_slowness = WarnOnce(self.comm)
        self._level = np.empty((len(integrators), len(integrators[0].differences.u)))

    def levels(self) -> Iterator[TimeLevel | None]:
        state = self.state
        if (fewest := (self.stepping.final_time - state.t) / self.stepping.max_dt) > MILLION:
            self._warn_of_slowness(
                f"this run will take at least {fewest:.1e} steps, because -tldg_max_dt limits them to "
                f"{self.stepping.max_dt:g}. Raise it, or shorten the run."
            )
        if state.level == 0:
            for integrator in self.integrators:
                (integrator.scale.largest,) = integrator.sizes(integrator.differences.u)
            self._note_outflows(JUST_AFTER_ZERO * self.stepping.levels[1])
            yield self._next_level(1.0)
        while True:
            yield from self._levels_reached()
            if state.level > self.stepping.last_level:
                return
            yield None
            if not state.steps:
                self._begin(0)
            elif not self._left:
                self._begin(self.segment + 1)
            elif self._is_quicker_than_planned():
                self._begin(self.segment, state.t)
            else:
                self._reconsider()
            self._step()

    @property
    def _end(self) -> float:
        return self.breakpoints.segments[self.segment].end

    @property
    def _left(self) -> float:
        """The time to the end of this segment."""
        left = self._end - self.state.start - self.state.elapsed
        return left if left > 1e-15 * self._end else 0.0

    def _levels_reached(self) -> Iterator[TimeLevel]:
        state = self.state
        times = self.stepping.levels
        reached = state.t if self._left else state.t * (1 + 2 * SAME_TIME)
        while state.steps and state.level < len(times) and times[state.level] <= reached:
            yield self._next_level(min(1.0, 1 + (times[state.level] - state.start - state.elapsed) / state.h))

    def _next_level(self, theta: float) -> TimeLevel:
        state = self.state
        stepper_series = [float(state.steps if self.comm.rank == 0 else 0)]
        for integrator, u in zip(self.integrators, self._level):
            stepper_series += integrator.stepper_series(
                theta, integrator.differences.interpolate(theta, state.order, u)
            )
        iterations = state.iterations
        state.iterations = 0
        state.level = state.level + 1
        return TimeLevel(
            state.level - 1, self._level if len(self._level) > 1 else self._level[0], iterations, tuple(stepper_series)
        )

    def _step(self) -> None:
        """Take one step, in as many tries as need be."""
        state = self.state
        while True:
            is_last = self._fit_step()
            t = min(state.t + state.h, self._end)
            with STAGES["history"]:
                for integrator in self.integrators:
                    integrator.predict(self._end)
            with STAGES["solve"]:
                solved = self.equation.solve(t)
                state.error = self._error(t) if solved else math.inf
            if state.error <= 1 or (math.isfinite(state.error) and state.h <= shortest_step(state, self.stepping)):
                break
            self._reject(t, solved)
        self._note_outflows(t)
        with STAGES["history"]:
            for integrator in self.integrators:
                integrator.accept()
        state.elapsed = self._end - state.start if is_last else state.elapsed + state.h
        state.steps += 1
        state.equal_steps += 1
        if slowness := self._forecast.after_step(self.segment):
            self._warn_of_slowness(
                f"after {state.steps:,} steps the run is at t = {state.t:.3g}, with a step of {state.h:.1e}. "
                f"At this pace it will take about {slowness.steps:.0e} more. "
                f"The steps are limited by {self._limit(slowness)}."
            )

    def _limit(self, slowness: Slowness) -> str:
        """Return what keeps the step from growing, and the cure."""
        state = self.state
        longer = 2 * worthwhile(math.inf) * state.h
        data = " and ".join(
            dict.fromkeys(label for integrator in self.integrators for label in integrator.forcing.labels)
        )
        data = data or self.equation.suspects or "the data"
        if slowness.by_switches:
            return f"the switches in {data}, at each of which they start afresh. Smooth or average the data"
        if slowness.by_failures:
            return f"solves that fail. Check any -snes_ and -ksp_ options, and smooth {self.equation.suspects or data}"
        if self.stepping.max_dt < longer:
            return "-tldg_max_dt. Raise it, or shorten the run"
        if self.breakpoints.longest(state.t, longer) < longer:
            return f"the peaks and kinks in {data}. Smooth or average the data, or shorten the run"
        if self.equation.max_step_for_growth(state.h) < longer:
            return "a mode that grows, which a longer step would damp unseen. Shorten the run, or check the sources"
        if not self._is_stable(longer, state.order):
            return f"the stability of order {state.order} in this flow or wave. Try -tldg_order 2"
        if self.stepping.order < 3:
            return f"-tldg_tol at -tldg_order {self.stepping.order}. Raise either of them"
        return "-tldg_tol, as the solution keeps changing that quickly. Raise it, or shorten the run"

    def _note_outflows(self, t: float) -> None:
        """Levels get them by interpolation: from an interpolated u, the error would be that of a derivative."""
        if any(integrator.outlets for integrator in self.integrators):
            for integrator, outflow in zip(self.integrators, self.equation.outflows()):
                integrator.outflow.advance(outflow + integrator.forcing.outflow(t))

    def _error(self, t: float) -> float:
        errors = [integrator.error() for integrator in self.integrators]
        if 1 < max(errors) < math.inf:
            errors = [
                min(error, own.error_over(noise)) for error, own, noise in zip(errors, self.integrators, self._noise(t))
            ]
        return max(errors + [table.error() for table in self._tables])

    def _noise(self, t: float) -> list[float]:
        """How much of each integrator is owed to what is meaningless in the data."""
        found = [integrator.forcing.noise(t, (self.state.order + 1) * self.state.h) for integrator in self.integrators]
        if all(load is None for load in found):
            return [0.0] * len(found)
        zeros = np.zeros_like(self._level)
        responses = self.equation.response([zeros[0] if load is None else load for load in found], list(zeros))
        sizes = [integrator.sizes(response)[0] for integrator, response in zip(self.integrators, responses)]
        return [size if math.isfinite(size) else 0.0 for size in sizes]

    def _is_quicker_than_planned(self) -> bool:
        """Return whether a new Jacobian shows a time scale that the rough first steps of a segment do not serve.

        Those steps lump the fastest part of the memory. Refining it disturbs u as a switch does, so they start afresh.
        """
        state = self.state
        return (
            state.equal_steps == 1
            and state.elapsed < SOON * state.time_to_output
            and _MISJUDGED * self.equation.fastest_time_scale() < state.time_to_output
        )

    def _begin(self, segment: int, start: float | None = None) -> None:
        """Start afresh, at order 1: at the beginning of a segment, or at the given time within it."""
        state = self.state
        self.segment = segment
        state.start = self.breakpoints.segments[segment].start if start is None else start
        state.elapsed = 0.0
        state.time_to_output = min(self.breakpoints.time_to_first_output(segment), self.equation.fastest_time_scale())
        state.time_to_output = min(
            integrator.forcing.burst_time(state.start, state.time_to_output) for integrator in self.integrators
        )
        h = min(rounded(_FIRST_STEP * self.stepping.tol * state.time_to_output), self.stepping.max_dt)
        if not state.steps:
            h = min(
                h,
                rounded(
                    min(
                        1e300,
                        *(integrator.memory_term.first_step(state.time_to_output) for integrator in self.integrators),
                    )
                ),
            )
        for integrator, expected in zip(self.integrators, self.equation.expected_changes(SOON * state.time_to_output)):
            integrator.begin(expected)
            if start is None:
                integrator.first_expected = expected
            if not state.steps:
                integrator.memory_term.start(h, state.time_to_output)
                (integrator.scale.size,) = integrator.sizes(
                    integrator.differences.u
                )  # less than u0, if that has filled zones
        self._change(h, 1)

    def _reconsider(self) -> None:
        """Change to a longer step, at any order, if that is worthwhile."""
        state = self.state
        h = self.state.h
        order = self.state.order
        integrators = self.integrators
        rounds, rest = divmod(state.equal_steps, order + 1)
        gain = worthwhile(state.equal_steps)
        if not rounds or (rest and state.error * gain ** (order + 1) > 1):
            return
        if any(kinks.longest(state.t) < gain * h for kinks in self.breakpoints.kinks) and rounds % 8:
            return
        if not rest and (rounds % 3 == 1 or any(integrator.scale.undamped_fraction < 1 for integrator in integrators)):
            self._measure_damping()
        for integrator in integrators:
            integrator.scale.allowed = integrator.allowed(order)
        ahead = min(self._left / 2, self.breakpoints.longest(state.t, MOST_GAIN**2 * h))
        step = longest = min(self.stepping.max_dt, rounded(ahead))
        if any(table.is_rough for table in self._tables):  # re-interpolation would amplify it
            step = longest = min(longest, 2 * h)
        if has_begun := any(integrator.scale.largest for integrator in integrators):
            step, order = best(h, self._errors_by_order(), longest, self._is_stable)
            if step < (least := min(shortest_step(state, self.stepping), longest)):
                step = min(least, MOST_GAIN * h)
                order = min(order, 2)
        limit = self.equation.max_step_for_growth(step if step >= gain * h else h) if has_begun else math.inf
        if limit < step:
            step = rounded(limit)
        if step >= gain * h or h > gain * limit or not self._is_stable(h, state.order):
            self._change(step, order if self._is_stable(step, order) else 2)

    def _errors_by_order(self) -> dict[int, float]:
        state = self.state
        # Lower orders matter only where the higher may be unstable.
        lowest = 1 if any(own.limits.stability.is_bounded for own in self.integrators) else max(1, state.order - 1)
        highest = min(state.order + 1, self.stepping.order)
        for least, most in (table.orders for table in self._tables):
            highest = min(highest, most)
            lowest = min(highest, max(lowest, least))
        orders = range(lowest, highest + 1)
        errors = [
            integrator.errors_at(orders, noise) for integrator, noise in zip(self.integrators, self._noise(state.t))
        ]
        errors += [[table.error_at(order) for order in orders] for table in self._tables]
        return {order: max(each) for order, each in zip(orders, zip(*errors))}

    def _measure_damping(self) -> None:
        integrators = self.integrators
        rate = 1 / self.state.h
        if all(
            own.memory.symbol(rate) > _NOT_STIFF * self.equation.fastest_rate(i) for i, own in enumerate(integrators)
        ):
            return
        differences = [integrator.difference(self.state.order) for integrator in integrators]
        loads = [integrator.memory_term.shift * difference for integrator, difference in zip(integrators, differences)]
        for integrator, difference, damped in zip(integrators, differences, self.equation.response(loads, differences)):
            integrator.note_damping(difference, damped)

    def _is_stable(self, h: float, order: int) -> bool:
        return all(integrator.limits.stability.allows(h, order) for integrator in self.integrators)

    def _fit_step(self) -> bool:
        """Shorten the step if it would pass a peak or the segment's end. Gives whether it reaches that."""
        left = self._left
        h = self.state.h
        order = self.state.order
        if (longest := min(self.stepping.max_dt, self.breakpoints.longest(self.state.t, h))) < h:
            h = rounded(longest)
        if (stop := self.breakpoints.stop_after(self.state.t, h)) and stop < self._end:
            steps = (stop - self.state.t) / h
            if abs(steps - round(steps)) > 1e-6:
                h *= steps / math.ceil(steps)
        elif left < h * (1 - 1e-9):
            h = left
        elif h * (1 + 1e-9) < left < 2 * h * (1 - 1e-9):
            h = left / 2
        if h != self.state.h:
            self._change(h, order if self._is_stable(h, order) else 2)
        return left <= h * (1 + 1e-9)

    def _change(self, h: float, order: int) -> None:
        state = self.state
        if SOON * state.time_to_output <= state.elapsed < state.time_to_output:
            state.time_to_output = max(state.elapsed, min(state.time_to_output, self.equation.fastest_time_scale()))
        with STAGES["history"]:
            for integrator in self.integrators:
                integrator.set_step(h, order)
        state.h = h
        state.order = order
        state.equal_steps = 0
        state.vectors = max(state.vectors, sum(integrator.memory_term.vectors for integrator in self.integrators))
        if h > state.longest_step or not state.elapsed:
            state.longest_step, state.steps_when_longest = h, state.steps
        self._tell_equation()

    def _tell_equation(self) -> None:
        first = self.integrators[0]
        error_accumulation = min(_MOST_PILED, first.budget.error_accumulation(self.state.h, self.state.order)[0])
        with STAGES["assembly"]:
            self.equation.set_step(
                SolveTolerance(error_accumulation, first.scale.size, min(self.stepping.tol, first.scale.allowed))
            )

    def _reject(self, t: float, solved: bool) -> None:
        state = self.state
        if not math.isfinite(state.error):
            self.raise_errors()
        for integrator in self.integrators:
            integrator.reject()
        state.rejections += 1
        h = retry(
            state.h, state.order, state.error if solved else _AFTER_FAILURE ** -(state.order + 1), self._is_stable
        )
        is_stalled = not solved and self._forecast.is_stalled_after_failure(self.segment)
        if is_stalled or h < max(_COLLAPSED * state.elapsed, _VANISHED * state.time_to_output):
            give_up_or_sample(t, solved, self.integrators, self.equation, self.breakpoints.suspects)
        else:
            # Among kinks, steps that shrink one after another amplify the ripple at any higher order.
            self._change(h, min(state.order, 2) if self.breakpoints.kinks and state.equal_steps < 2 else state.order)

    def steps_ahead(self) -> float:
        """A guess: the step will go on doubling as often as it has of late, and each segment will be like this one."""
        state = self.state
        if not state.steps:
            return math.inf
        each = max(2 * self.stepping.tol ** (-1 / (self.stepping.order + 1)), state.steps - state.steps_when_longest)
        here = max(each * math.log2(1 + self._left / (each * state.h)), self._left / self.stepping.max_dt)
        return here + (len(self.breakpoints.segments) - self.segment - 1) * (state.steps + here) / (self.segment + 1)

    def raise_errors(self) -> None:
        for integrator in self.integrators:
            integrator.forcing.raise_errors()

    def save(self) -> Saved | None:
        if not self.state.steps:
            return None
        memories, shares, rows = zip(*(integrator.memory_term.save() for integrator in self.integrators))
        numbers = to_datasets(INTEGRATOR_STATE, [self.state])
        numbers |= to_datasets(ERROR_SCALE, [integrator.scale for integrator in self.integrators])
        numbers |= {"memory": np.array(memories), "mass": allreduce(self.comm, shares)}
        for i, integrator in enumerate(self.integrators):
            if integrator.outlets:
                numbers[f"outflow_{i}"] = allreduce(self.comm, integrator.outflow.saved())
        if self._tables:
            numbers["delivered"] = np.array([table.saved() for table in self._tables])
        return Saved(numbers, [part for own in rows for part in own])

    def restore(self, numbers: dict[str, Array]) -> list[Array]:
        from_datasets(INTEGRATOR_STATE, [self.state], numbers)
        from_datasets(ERROR_SCALE, [integrator.scale for integrator in self.integrators], numbers)
        # An extension may choose other kinks to start afresh at. Those that were passed stay passed.
        self.segment = self.breakpoints.number_at(max(self.state.start, self.state.t * (1 - 3 * SAME_TIME)))
        shares = numbers["mass"] * (self.comm.rank == 0)  # they need only add up
        for i, integrator in enumerate(self.integrators):
            if integrator.outlets:  # a file without them has no outflows until the steps have renewed them
                saved = numbers.get(f"outflow_{i}", integrator.outflow.saved() + np.nan)
                integrator.outflow.restore(saved * (self.comm.rank == 0))
        rows = list(numbers.get("delivered", ()))
        if len(rows) > len(self._tables):
            # Earlier releases also delivered a Robin boundary's table where kappa depends on u. Each table that is
            # still a load finds its own row by the value that it last had.
            rows = [min(rows, key=partial(table.mismatch, self.state.t)) for table in self._tables]
        for table, saved in zip(self._tables, rows):
            table.restore(saved)
        each = zip(self.integrators, numbers["memory"].tolist(), shares)
        return [
            part
            for integrator, memory, own in each
            for part in integrator.memory_term.restore(self.state.t, memory, own)
        ]

    def resume(self, stepper_series: dict[str, Array]) -> None:
        self._tell_equation()
