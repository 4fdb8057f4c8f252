"""Adaptive steps: the backward differentiation formulas (BDF) of orders 1 to 5, with a variable step and order.

The kernel in time is a sum of exponentials, each of which gives an auxiliary variable. Those are integrated exactly
over BDF's interpolating polynomial. A step from u by the increment d then solves

    shift * d + history + A(u + d) = F(t),

where `history` and `shift` come from the `MemoryTerm`. As in the quasi-constant step method of Shampine and Reichelt
(SIAM J. Sci. Comput. 18, 1997), the past values always lie at equal steps, and are interpolated when the step changes.

The jumps in the data divide the run into segments, and each segment starts afresh at order 1. The levels that the user
asked for are interpolated between the steps. The `StepController` chooses the steps, and this module takes them.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...expressions.jumps import SAME_TIME
from ...model.functions import Array
from ...model.settings import Output
from ...runtime.parallel import STAGES, WarnOnce
from ...solvers.interface import SolveTolerance
from ..forcing import JUST_AFTER_ZERO
from ..interface import SeriesShapes, TakenStep, TimeLevel
from .breakpoints import Breakpoints
from .collapse import give_up_or_sample, has_collapsed, sampling_step
from .constraints import SegmentEnd, Step
from .controller import StepController
from .equation import StepEquation
from .error_estimate import ErrorEstimator
from .forecast import MILLION, Forecast, Slowness
from .species import EARLY, SpeciesIntegrator

# A segment starts again if its time scale proves shorter than assumed by this factor. A smaller misjudgement costs at
# most the same factor in the early errors, which is within the promised ten times the tolerance.
_MISJUDGED = 4.0
# The errors of the solves, unlike those of the steps, differ in sign. They accumulate by at most this factor, which is
# the square root of a million steps.
_MAX_SOLVE_ERROR_ACCUMULATION = 1000.0


class AdaptiveStepper:
    """The loop over the adaptive steps. Each species has a `SpeciesIntegrator`, and all take the same steps.

    A run has one system of species. The estimate of the error in space has two, which discretise the same problem.
    """

    def __init__(
        self,
        systems: Sequence[Sequence[SpeciesIntegrator]],
        equation: StepEquation,
        breakpoints: Breakpoints,
        output: Output,
        series_shapes: list[SeriesShapes],
    ) -> None:
        integrators = [own for system in systems for own in system]
        self._systems = systems
        self.integrators = integrators
        self.equation = equation
        self.breakpoints = breakpoints
        self.comm = integrators[0].comm
        self.stepping = integrators[0].stepping
        self.state = integrators[0].state
        self.estimator = ErrorEstimator(integrators, equation)
        self.controller = StepController(integrators, equation, breakpoints, self.estimator)
        self.series_shapes = series_shapes
        self._stores_immobile_field = output.immobile_field
        self._is_monitored = output.step_monitor and self.comm.rank == 0
        self._step = Step(0.0, 1, "")
        self._forecast = Forecast(self.state, self.stepping, len(breakpoints.segments))
        self._warn_of_slowness = WarnOnce(self.comm)
        self._solutions = [np.empty((len(system), len(system[0].differences.u))) for system in systems]

    def levels(self) -> Iterator[TimeLevel | None]:
        """Yield each level as it is reached, and None before each step, where a checkpoint may be made."""
        for levels in self._levels_of_systems():
            yield levels[0] if levels else None

    def levels_and_steps(self) -> Iterator[list[TimeLevel] | TakenStep]:
        """Yield the systems' solutions at each level, and the last system's between any two steps."""
        state = self.state
        for levels in self._levels_of_systems():
            if levels:
                yield levels
            elif state.steps:
                next_level = self.stepping.levels[state.level]
                solution = [own.memory_term.concentration(own.differences.u) for own in self._systems[-1]]
                yield TakenStep(solution, state.elapsed / (next_level - state.start))

    def _levels_of_systems(self) -> Iterator[list[TimeLevel] | None]:
        """Take the steps. Yield the systems' solutions at each level, and None before each step."""
        state = self.state
        fewest_steps = (self.stepping.final_time - state.t) / self.stepping.max_dt
        if fewest_steps > MILLION:
            self._warn_of_slowness(
                f"this run will take at least {fewest_steps:.1e} steps, because -tldg_max_dt limits them to "
                f"{self.stepping.max_dt:g}. Raise it, or shorten the run."
            )
        if state.level == 0:
            for own in self.integrators:
                (own.scale.largest,) = own.sizes(own.differences.u)
            self._record_outflows(JUST_AFTER_ZERO * self.stepping.levels[1])
            yield self._next_level(1.0)
        while True:
            yield from self._levels_reached()
            if state.level > self.stepping.last_level:
                return
            yield None
            if not state.steps:
                self._begin_segment(0)
            elif not state.time_left:
                self._begin_segment(state.segment + 1)
            elif self._is_faster_than_planned():
                self._begin_segment(state.segment, start=state.t)
            else:
                self._adopt(self.controller.after_acceptance(self._step))
            self._take_step()

    def _take_step(self) -> None:
        """Try steps until one passes the error test, and accept that one."""
        state = self.state
        while True:
            self._adopt(self.controller.before_try(self._step))
            t = min(state.t + state.h, state.end)
            with STAGES["history"]:
                for own in self.integrators:
                    own.predict()
            with STAGES["solve"]:
                solved = self.equation.solve(t)
                for own in self.integrators if solved else ():
                    own.memory_term.try_step(t, own.concentration)
                state.error = self.estimator.error(t) if solved else math.inf
            if state.error <= 1 or (math.isfinite(state.error) and state.h <= sampling_step(state, self.stepping)):
                break
            self._reject(t, solved)
        self._accept(t)

    def _accept(self, t: float) -> None:
        state = self.state
        self._record_outflows(t)
        with STAGES["history"]:
            for own in self.integrators:
                own.accept()
        is_last = self.controller.segment_end.is_reached_by(state.h)
        state.elapsed = state.end - state.start if is_last else state.elapsed + state.h
        state.steps += 1
        state.equal_steps += 1
        if self._is_monitored:
            print(
                f"{state.steps:3d} step to t = {state.t:.9e}  dt = {state.h:.3e}  order = {state.order}  "
                f"error = {state.error:.2e}  limited by {self._step.limiter}",
                flush=True,
            )
        if slowness := self._forecast.after_step():
            self._warn_of_slowness(
                f"after {state.steps:,} steps the run is at t = {state.t:.3g}, with a step of {state.h:.1e}. "
                f"At this pace it will take about {slowness.steps:.0e} more. "
                f"The steps are limited by {self._advice(slowness)}."
            )

    def _reject(self, t: float, solved: bool) -> None:
        state = self.state
        if not math.isfinite(state.error):
            self.raise_errors()
        for own in self.integrators:
            own.reject()
        state.rejections += 1
        shorter = self.controller.after_rejection(self._step, solved)
        is_stalled = not solved and self._forecast.is_stalled_after_failure()
        if is_stalled or has_collapsed(shorter.h, state):
            give_up_or_sample(t, solved, self.integrators, self.equation, self.breakpoints.suspects)
        else:
            self._adopt(shorter)

    def _begin_segment(self, segment: int, start: float | None = None) -> None:
        """Start afresh at order 1, at the beginning of a segment or at the given time within it."""
        state = self.state
        state.segment = segment
        state.start, state.end = self.breakpoints.segments[segment]
        if start is not None:
            state.start = start
        state.elapsed = 0.0
        horizon = min(self.breakpoints.time_to_first_output(segment), self.equation.fastest_time_scale())
        state.time_to_output = min(own.forcing.burst_time(state.start, horizon) for own in self.integrators)
        step = self.controller.first_step()
        for own, expected in zip(self.integrators, self.equation.expected_changes(EARLY * state.time_to_output)):
            own.begin_segment(expected)
            if start is None:
                own.first_expected = expected
            if not state.steps:
                own.begin_run(step.h)
        self._change_to(step)

    def _is_faster_than_planned(self) -> bool:
        """Return whether a new Jacobian shows a time scale that the segment's rough first steps do not resolve.

        Those steps treat the fastest part of the memory as instantaneous. Resolving that part disturbs u as a jump in
        the data does, and so the steps must start afresh.
        """
        state = self.state
        return (
            state.equal_steps == 1
            and state.elapsed < EARLY * state.time_to_output
            and _MISJUDGED * self.equation.fastest_time_scale() < state.time_to_output
        )

    def _adopt(self, step: Step) -> None:
        """Go on with this step. If it has the present length and order, nothing needs to be rebuilt."""
        if step.h == self.state.h and step.order == self.state.order:
            self._step = step
        else:
            self._change_to(step)

    def _change_to(self, step: Step) -> None:
        """Rescale the past values to a new step, and give the equation its new shifts."""
        state = self.state
        if EARLY * state.time_to_output <= state.elapsed < state.time_to_output:
            state.time_to_output = max(state.elapsed, min(state.time_to_output, self.equation.fastest_time_scale()))
        with STAGES["history"]:
            for own in self.integrators:
                own.set_step(step.h, step.order)
        self._step = step
        state.h = step.h
        state.order = step.order
        state.equal_steps = 0
        state.vectors = max(state.vectors, sum(own.memory_term.vectors for own in self.integrators))
        if step.h > state.longest_step or not state.elapsed:
            state.longest_step = step.h
            state.steps_when_longest = state.steps
        self._update_equation()

    def _update_equation(self) -> None:
        first = self.integrators[0]
        accumulation = first.budget.error_accumulation(self.state.h, self.state.order).factor
        tolerance = SolveTolerance(
            min(_MAX_SOLVE_ERROR_ACCUMULATION, accumulation),
            first.scale.size,
            self.stepping.solve_margin * min(self.stepping.tol, first.scale.allowed),
        )
        with STAGES["assembly"]:
            self.equation.set_step(tolerance)

    def _levels_reached(self) -> Iterator[list[TimeLevel]]:
        """Yield the levels that lie within the last step."""
        state = self.state
        times = self.stepping.levels
        reached = state.t if state.time_left else state.t * (1 + 2 * SAME_TIME)
        while state.steps and state.level < len(times) and times[state.level] <= reached:
            yield self._next_level(min(1.0, 1 + (times[state.level] - state.start - state.elapsed) / state.h))

    def _next_level(self, theta: float) -> list[TimeLevel]:
        """Return each system's solution at the level that lies at the fraction theta of the last step."""
        state = self.state
        levels = []
        for system, solution in zip(self._systems, self._solutions):
            series = [float(state.steps if self.comm.rank == 0 else 0)]
            stored = {}
            immobile = {}
            for i, (own, u) in enumerate(zip(system, solution)):
                own.differences.interpolate(theta, state.order, u)
                series += own.stepper_series(theta)
                if own.isotherm:
                    stored[i] = u.copy()
                    u[:] = own.isotherm.inverse(u).u
                if self._stores_immobile_field and own.immobile and "immobile_probes" in self.series_shapes[1 + i]:
                    immobile[i] = own.immobile.concentration(theta, state.order)
            state_of_system = solution if len(system) > 1 else solution[0]
            levels.append(TimeLevel(state.level, state_of_system, state.iterations, series, stored, immobile))
        state.iterations = 0
        state.level += 1
        return levels

    def _record_outflows(self, t: float) -> None:
        """Record each boundary's outflow at the end of a step."""
        if any(own.outlets for own in self.integrators):
            for own, outflow in zip(self.integrators, self.equation.outflows()):
                own.outflow.advance(outflow + own.forcing.outflow(t), self.state.h, self.state.order)

    def _advice(self, slowness: Slowness) -> str:
        """Return what makes the run slow, and the cure."""
        labels = dict.fromkeys(label for own in self.integrators for label in own.forcing.labels)
        data = " and ".join(labels) or self.equation.suspects or "the data"
        if slowness.by_switches:
            return SegmentEnd.advice.format(data=data)
        if slowness.by_failures:
            return f"solves that fail. Check any -snes_ and -ksp_ options, and smooth {self.equation.suspects or data}"
        return self.controller.advice(self._step, data)

    def steps_ahead(self) -> float:
        """Return a guess at the number of steps that are still to come."""
        return self._forecast.steps_ahead()

    def raise_errors(self) -> None:
        """Raise, on all ranks, any error that a function of the user's has met on one."""
        for own in self.integrators:
            own.forcing.raise_errors()

    def resume(self, stepper_series: dict[str, Array]) -> None:
        """Get ready to go on, once a checkpoint has been read into the state and the integrators."""
        state = self.state
        # An extension may choose other kinks to start afresh at. Those that were passed stay passed.
        state.segment = self.breakpoints.segment_at(max(state.start, state.t * (1 - 3 * SAME_TIME)))
        state.end = self.breakpoints.segments[state.segment].end
        self._step = Step(state.h, state.order, "restart")
        for own in self.integrators:
            own.note_condition()
        self._update_equation()
