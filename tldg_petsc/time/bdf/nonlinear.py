"""The equation of a step for several species, or for an operator that depends on t or u.

It is solved for the increments by the modified Newton method, starting from the predictor. As in CVODE, the Jacobian is
kept from step to step until the step changes, the iteration slows down, or it has grown old. A typed equation
that is linear needs only one solve with that Jacobian.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...ldg.isotherm import Isotherm
from ...ldg.system import SystemOperator, Transfer
from ...model.functions import Array
from ...runtime.parallel import MPI, allreduce
from ...solvers.interface import SolveTolerance
from ...solvers.jacobian import JacobianSolver
from ..stability import eigenvalues_in_flow
from .growth import fastest_growth
from .mode_limits import GROWTH_MARGIN
from .nonlinear_checks import NonlinearChecks
from .species import SpeciesIntegrator
from .stability import StabilityRegion, wave_eigenvalues
from .transfers import exchanges, ingrowth

# Newton's method may leave this fraction of a step's allowed error. It must be small, since the backward difference
# that estimates the error amplifies it by up to 2^6.
_NEWTON_TOLERANCE = 0.01
# The Jacobian is renewed once this many more iterations have been spent than one for each step. That is about what a
# new Jacobian costs.
_WASTED_ITERATIONS = 4
# A Jacobian that keeps the steps short also converges at once on them, so only its age can retire it. CVODE renews its
# Jacobian after as many steps.
_OLDEST_JACOBIAN = 50
# A residual below this fraction of its largest terms is noise. Kirchhoff's potential is computed no more accurately.
_ROUNDING = 1e-13
# An estimate of the first change may be divided by 4 this many times, which lets it fall by 36 decades.
_SHORTENINGS = 60
# The search for growing modes takes six solves. Repeating it after this many steps keeps its cost to a few per cent.
_GROWTH_SEARCH_INTERVAL = 100
# The stability region is worked out again when the speed has changed by this factor, which is about the ratio between
# one standard step and the next.
_SPEED_CHANGE = 1.2


class NonlinearStep:
    """The nonlinear system for the increments over a step. It supplies Newton's method with residuals and Jacobians."""

    ends_at_rounding = False

    def __init__(
        self, operator: SystemOperator, solver: JacobianSolver, integrators: Sequence[SpeciesIntegrator]
    ) -> None:
        self.operator = operator
        self.solver = solver
        self.integrators = integrators
        self.state = integrators[0].state
        self.comm = operator.comm
        self.end = integrators[0].stepping.final_time
        terms = [function for problem in operator.problems if problem.varying for function in problem.varying.inputs]
        labels = [*(function.label for function in terms), *(own.label for own in operator.isotherms.values())]
        self.suspects = " and ".join(dict.fromkeys(labels))
        self._memory_terms = [own.memory_term for own in integrators]
        self._transfers: list[Transfer] = []
        # This says whether a mode may grow although the pointwise terms do not make it.
        self._may_grow_unseen = any(terms.has_boundary_source for terms in operator.varying.values())
        self.checks = NonlinearChecks(operator, integrators)
        self._shifts: list[Array | float] = []
        self._set_time(0.0)
        self._passed_zero = False  # The last try went through zero, past a sudden change in the sources.
        self._failed = False  # The last try could not be solved.
        self._jacobian_step = 0  # The Jacobian was last renewed at this step.
        self._is_stale = True
        self._wasted = 0
        self._speeds = dict[int, float]()
        self._growth_limit = math.inf  # This is the longest step that follows the growing modes.
        self._growth_checked = 0.0  # That limit was sought for steps up to this length.
        self._growth_search_step = -_GROWTH_SEARCH_INTERVAL

    def _set_time(self, t: float) -> None:
        """Set the time t at which `residual` evaluates A(u + x), and take the last accepted solution as its u."""
        sizes = [
            max(own.scale.size, own.scale.expected, own.first_expected) + 1e-6 * own.scale.largest
            for own in self.integrators
        ]
        self._context = self.operator.context(t, sizes)
        self._u: Array = np.array([integrator.differences.u for integrator in self.integrators])
        self._transfers = ingrowth(self._memory_terms, self.operator.problems)

    def prepare(self, long_step: float) -> None:
        """Check the terms at the initial state, and have the preconditioner chosen for a long step."""
        self._set_time(1e-9 * self.integrators[0].stepping.levels[1])
        self._context = self.operator.context(
            self._context.t, [own.sizes(own.differences.u)[0] for own in self.integrators]
        )
        self._shifts = [integrator.memory.shift_for(long_step) for integrator in self.integrators]
        self._transfers += exchanges(self._memory_terms)
        with np.errstate(all="ignore"):
            self.operator.apply(self._context, self._u)
        if fault := self._first_fault():
            raise InputError(f"at t = 0, {fault}.")
        self.solver.refresh(self, np.zeros_like(self._u))

    def expected_changes(self, time: float) -> list[float]:
        """Return the size of the increments after a few sweeps of Richardson's iteration for one step of this length.

        There is a sweep for each species, so that a change reaches the end of a chain of reactions.
        """
        self._set_time(self.state.start + time)
        self._shifts = [own.memory.capacity * own.memory.symbol_at_time(time) for own in self.integrators]
        self._right_side = np.zeros_like(self._u)
        x = np.zeros_like(self._u)
        self._add_forcing(self._context.t, is_estimate=True)
        norms = self.operator.norms
        rates = np.array(
            [np.full(x.shape[1], norm) + self._shift_for_estimate(i, time) for i, norm in enumerate(norms)]
        )
        for _ in self.integrators:
            x = self._relaxed(x, rates)
        return [integrator.sizes(change)[0] for integrator, change in zip(self.integrators, x)]

    def _shift_for_estimate(self, i: int, time: float) -> Array | float:
        """Return about the factor of the increment of species i in its terms in time, for one step of this length."""
        return self._shifts[i]

    def _add_forcing(self, t: float, is_estimate: bool) -> None:
        """Add F to the right-hand side. Outside a step, the tables are only sampled."""
        for integrator, known in zip(self.integrators, self._right_side):
            (integrator.forcing.add_at if is_estimate else integrator.forcing.add)(t, known)

    def _relaxed(self, x: Array, rates: Array) -> Array:
        """Return x - residual / `rates`, with each species' move shortened until it does not overshoot.

        The rates are those at x. They can be far too low beyond it, as in a dry medium that a front is about to enter.
        """
        residual = np.nan_to_num(self.residual(x), posinf=0.0, neginf=0.0)
        move = residual / rates
        direction = residual / allreduce(self.comm, np.abs(residual).max(axis=1, keepdims=True), MPI.MAX).clip(
            min=1e-300
        )
        slack = 1e-9 * allreduce(self.comm, np.sum(direction * residual, axis=1))
        for _ in range(_SHORTENINGS):
            with np.errstate(all="ignore"):
                left = allreduce(self.comm, np.sum(direction * self.residual(x - move), axis=1))
            overshoots = ~(left >= -slack) & (slack > 0)
            if not overshoots.any():
                break
            move[overshoots] /= 4
        return np.asarray(x - move)

    def fastest_rate(self, i: int) -> float:
        return self.operator.norms[i] / self.integrators[i].memory.least_capacity

    def set_step(self, solve_tolerance: SolveTolerance) -> None:
        self._is_stale = True

    def solve(self, t: float) -> bool:
        integrators = self.integrators
        self.checks.warn_of_regrowth()
        for isotherm in self.operator.isotherms.values():
            isotherm.has_failed = False
        self._set_time(t)
        self._shifts = [integrator.memory_term.shift for integrator in integrators]
        self._transfers += exchanges(self._memory_terms)
        self._right_side = np.array([-integrator.history for integrator in integrators])
        self._add_forcing(t, is_estimate=False)
        guess = np.array([integrator.differences.next for integrator in integrators])
        self._is_stale |= self.state.steps >= self._jacobian_step + _OLDEST_JACOBIAN
        was_stale = self._is_stale
        increments = self._solved(guess)
        if increments is None and not was_stale:
            self._is_stale = True
            increments = self._solved(guess)
        # A shorter step has not helped. But no guess can, if the step stores more than an isotherm holds.
        if increments is None and self._failed and not self._overfull_isotherm():
            fault = self._context.fault  # A line search may try any value, so what it meets is no fault.
            with np.errstate(all="ignore"):
                guess = self.solver.better_guess(self, guess)
            self._context.fault = fault
            self._is_stale = True
            increments = self._solved(guess)
        self._failed = increments is None
        self._passed_zero = False
        if increments is None:
            return False
        with np.errstate(all="ignore"):
            self._passed_zero = self.checks.misses_zero(t, self._u, self._u + increments)
        if self._passed_zero:
            return False
        for integrator, u, increment in zip(integrators, self._u, increments):
            integrator.differences.next[:] = increment
            integrator.solution = u + increment
            integrator.concentration = integrator.memory_term.concentration(integrator.solution)
        return True

    def _overfull_isotherm(self) -> Isotherm | None:
        """Return an isotherm that has had no inverse for some amount in this step, if there is one."""
        return next((own for own in self.operator.isotherms.values() if self.comm.allreduce(own.has_failed)), None)

    def _solved(self, guess: Array) -> Array | None:
        """Return the increments that Newton's method finds from this guess, or None if it fails."""
        if self._is_stale:
            self.solver.refresh(self, guess)
            self._is_stale = False
            self._wasted = 0
            self.state.rebuilds += 1
            self._jacobian_step = self.state.steps
        increments = self.solver.solve(self, guess)
        solves, iterations = self.solver.iterations
        self.state.solves += solves
        self.state.iterations += iterations
        self._wasted = self._wasted + solves - 1 if solves > 1 else max(0, self._wasted - 1)
        self._is_stale = self._wasted >= _WASTED_ITERATIONS
        return increments

    def residual(self, x: Array) -> Array:
        """Return shift * x + history + A(u + x) - F, and any transfers, with a row for each species."""
        with np.errstate(all="ignore"):
            residual = self.operator.apply(self._context, self._u + x)
            residual -= self._right_side
            for row, shift, increment in zip(residual, self._shifts, x):
                row += shift * increment
            for to, of, factor, known, acts_on_u in self._transfers:
                term = self._memory_terms[of]
                change = term.concentration(self._u[of] + x[of]) - term.of_u.u if acts_on_u and term.isotherm else x[of]
                residual[to] += known + factor * change
        return residual

    def linearise(self, x: Array) -> Array:
        """Have the operator assemble the Jacobian at u + x, and return the shift at each node."""
        with np.errstate(all="ignore"):
            self.operator.linearise(self._context, self._u + x, self._shifts, self._transfers)
        for i in sorted({*self.operator.frozen, *self.operator.isotherms}):
            self._follow_flow(i)
        if self._growth_limit < self._growth_checked:  # The last Jacobian has held the step back, and this one may not.
            self._growth_search_step = -_GROWTH_SEARCH_INTERVAL
        return np.array([np.broadcast_to(shift, x.shape[1]) for shift in self._shifts])

    def _follow_flow(self, i: int) -> None:
        """Update the stability region of species i if its velocity, its kappa or its isotherm has changed enough."""
        frozen = self.operator.frozen.get(i, [])
        speeds, kappas = zip(*frozen) if frozen else (0.0, 0.0)
        speed, kappa = allreduce(self.comm, [np.abs(speeds).max(), -np.min(kappas)], MPI.MAX)
        has_flow = bool(speed) or not self.operator.spaces[i].symmetric
        measure = self.operator.steepest[i] * float(speed or kappa or 1) if has_flow else 0.0
        before = self._speeds.get(i, 0.0)
        if measure == before or (before and 1 / _SPEED_CHANGE < measure / before < _SPEED_CHANGE):
            return
        self._speeds[i] = measure
        self.integrators[i].limits.stability = self._stability_region(i, self._in_flow(i))

    def _in_flow(self, i: int) -> Array:
        """Return the eigenvalues of species i where its flow is strongest. There are none without a flow."""
        space = self.operator.spaces[i]
        if space.symmetric and not self._speeds.get(i):
            return np.zeros(0)
        return self.operator.steepest[i] * eigenvalues_in_flow(space, self.operator.frozen.get(i, []))

    def _stability_region(self, i: int, in_flow: Array) -> StabilityRegion:
        memory = self.integrators[i].memory
        return StabilityRegion(memory, np.append(in_flow, wave_eigenvalues(memory, 0, self.fastest_rate(i))))

    def tolerances(self, x: Array) -> tuple[Array, Array]:
        """Return, for each species, the correction and the residual that are small enough to end the iteration."""
        sizes = np.array([integrator.sizes(u)[0] for integrator, u in zip(self.integrators, self._u + x)])
        thresholds = np.array([integrator.threshold(size) for integrator, size in zip(self.integrators, sizes)])
        terms = np.maximum(sizes * self.operator.linear_norms, self.operator.sensitivities)
        fraction = _NEWTON_TOLERANCE * self.integrators[0].stepping.solve_margin
        return (fraction * thresholds + 1e-15 * sizes)[:, None], _ROUNDING * terms[:, None]

    def rounding_loads(self) -> Sequence[Array | None]:
        return [None] * len(self.integrators)

    def outflows(self) -> Sequence[Array]:
        with np.errstate(all="ignore"):
            return self.operator.outflows(
                self._context, np.array([integrator.solution for integrator in self.integrators])
            )

    def response(self, loads: Sequence[Array], guesses: Sequence[Array]) -> Sequence[Array]:
        self.state.solves += 1
        return list(self.solver.response(np.array(loads)))

    def fastest_time_scale(self) -> float:
        _, rate = self.operator.local_rates
        times = []
        for i, integrator in enumerate(self.integrators):
            own = self.fastest_rate(i) if integrator.memory.is_wave else integrator.limits.stability.highest_frequency
            times.append(integrator.memory.time_scale(max(rate, own), self.end))
        return min(times)

    def max_step_for_growth(self, wanted: float) -> float:
        limit = self._growth_limit
        is_recent = self.state.steps < self._growth_search_step + _GROWTH_SEARCH_INTERVAL
        if is_recent and (wanted <= self._growth_checked or limit < wanted):
            return limit
        limit = math.inf
        safe = 0.0 if self._may_grow_unseen else self._max_step_at_rate(self.operator.local_rates[0])
        if safe < wanted:  # A source would make some mode grow, unless diffusion or a flow outweighs it.
            relative_rate = fastest_growth(self.operator, self._damped)
            # The shift of BDF is about the symbol at half the step.
            rates = [relative_rate * own.memory.symbol_at_time(self.state.h / 2) for own in self.integrators]
            limit = min(
                own.memory.time_scale(GROWTH_MARGIN * rate, self.end) for own, rate in zip(self.integrators, rates)
            )
        self._growth_limit = max(limit, safe)
        self._growth_checked = wanted
        self._growth_search_step = self.state.steps
        return self._growth_limit

    def _max_step_at_rate(self, growth: float) -> float:
        return min(integrator.memory.time_scale(GROWTH_MARGIN * growth, self.end) for integrator in self.integrators)

    def _damped(self, states: Array) -> Array:
        """Return shift (Jacobian + shift)^-1 applied to states that are relative to each species' largest size."""
        sizes = np.array([[integrator.scale.largest or 1.0] for integrator in self.integrators])
        return np.array(self.response(list(self._times_shifts(sizes * states)), ())) / sizes

    def _times_shifts(self, states: Array) -> Array:
        """Return what the terms in time make of these increments."""
        return np.array([shift * state for shift, state in zip(self._shifts, states)])

    def _first_fault(self) -> str:
        fault = self._context.first_fault(self.comm)
        if isotherm := self._overfull_isotherm():
            return isotherm.failure()
        return fault

    def fault(self, failed: bool) -> str:
        if self.suspects and (runaway := self.checks.runaway(self.state.t + self.state.h, self.suspects)):
            return runaway
        if not failed or self._passed_zero:
            return ""
        return self._first_fault() or self.solver.failure()
