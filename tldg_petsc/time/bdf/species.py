"""One species under adaptive steps: its past, its forcing, and its error as a multiple of what is allowed.

The size of a vector is its largest absolute value at any node.
"""

import math

import numpy as np

from ...ldg.interface import Vectors
from ...ldg.medium import is_one
from ...model.functions import Array
from ...model.settings import DEFAULT_ATOL, MIN_TOL, AdaptiveSteps
from ...runtime.parallel import MPI, allreduce
from .error_budget import ErrorBudget, undamped_fraction
from .forcing import AdaptiveForcing
from .memory_term import MemoryTerm
from .mode_limits import ModeLimits
from .outflows import Outflows
from .state import ErrorScale, IntegratorState

# The early part of a segment is this fraction of the time to its first output. By its end, u has most of its size, and
# the fastest parts of the memory have come to equilibrium.
EARLY = 1 / 30
# A rejected trial may overstate u by far, so only this fraction of its size is taken as the scale of u.
_TRUST_IN_REJECTED = 1e-5
# Under an isotherm, the error of u is held to the tolerance too, wherever u is above this fraction of its size.
_SIZEABLE = 0.1
# A difference that does not persist may be this many times the tolerance. BDF's error constant makes that about one.
_PASSING_DIFFERENCE = 10.0


class SpeciesIntegrator:
    """All that the stepper holds for one species.

    A step goes through `predict`, the solve, `error`, and then `accept` or `reject`. The `StepEquation` makes the
    solve: it reads `history`, and writes the increment to `differences.next` and its new unknown to `solution`.
    Under a nonlinear isotherm m, that unknown is m(u), and the sizes and the errors here are those of m(u).
    """

    def __init__(
        self,
        space: Vectors,
        memory_term: MemoryTerm,
        stepping: AdaptiveSteps,
        limits: ModeLimits,
        state: IntegratorState,
    ) -> None:
        memory = memory_term.memory
        self.comm = space.comm
        self.memory = memory
        self.stepping = stepping
        self.limits = limits
        self.state = state
        self.memory_term = memory_term
        self.isotherm = memory_term.isotherm
        self.immobile = self.memory_term.immobile
        self.differences = self.memory_term.differences
        self.forcing = AdaptiveForcing(space, stepping, memory.zones.production if memory.zones else ())
        self.scale = ErrorScale()
        self.budget = ErrorBudget(memory, stepping, limits, state, self.scale)
        self.history = np.empty(space.size)
        self.solution = self.differences.u
        self.concentration = self.memory_term.concentration(self.solution)  # This is u itself, as the step left it.
        self._condition = 1.0  # A relative error in m(u) is up to this many times as large in u.
        self.first_expected = 0.0  # This is `scale.expected` as it was when the segment first began.
        self.outlets = space.outlets
        self.outflow = Outflows(len(space.outlets))
        self._series = [
            *([self.immobile.differences] if self.immobile else []),
            *([self.outflow] if space.outlets else []),
        ]
        self._one = space.one
        self._to_nodal_values = 1 / space.one
        self._nodal_values = np.empty(space.size)
        self._difference = np.empty(space.size)
        self._tried_difference = 0.0
        self._tried_size = 0.0
        self._persistence: Array | float = 1.0  # The last differences count with this weight at each node.

    def sizes(self, *vectors: Array) -> list[float]:
        """Return the size of each vector over all ranks, or inf for one that is not finite."""
        sizes = []
        for vector in vectors:
            values = np.multiply(vector, self._to_nodal_values, self._nodal_values)
            size = float(max(values.max(), -values.min()))
            sizes.append(math.inf if math.isnan(size) else size)
        return allreduce(self.comm, sizes, MPI.MAX).tolist() if self.comm.size > 1 else sizes

    def begin_run(self, h: float) -> None:
        """Set up the memory for the first step of the run."""
        self.memory_term.start(h, self.state.time_to_output)
        # This is less than the size of u0 if some of u0 has just flowed into empty zones.
        (self.scale.size,) = self.sizes(self.differences.u)

    def begin_segment(self, expected: float) -> None:
        """Start a segment in which the species will reach at least the `expected` size."""
        self.scale.expected = expected
        self.scale.undamped_fraction = 1.0
        self.scale.delay = self.memory_term.delay_for(self.state.time_to_output)

    def set_step(self, h: float, order: int) -> None:
        """Rescale the past to a new step and order, and work out the error that such a step is allowed."""
        state = self.state
        scale = self.scale
        # A shorter step damps less, at worst in proportion to its length.
        scale.undamped_fraction = min(1.0, scale.undamped_fraction * max(1.0, self.memory_term.h / h))
        # The data have no feature before the first output, so u is smooth once the early part of the segment is over.
        if state.elapsed >= EARLY * state.time_to_output:
            scale.delay = 0.0
        scale.delay = min(scale.delay, self.memory_term.delay_for(state.time_to_output))
        if self.memory_term.h:
            for differences in (self.outflow, *(table.integral for table in self.forcing.tables.values())):
                differences.rescale(h / self.memory_term.h, order)
        self.memory_term.set_step(state.t, h, order, scale.delay)
        scale.allowed = self.allowed(order)

    def predict(self) -> None:
        """Compute the next step's `history`, and extrapolate a first guess at its increment."""
        state = self.state
        self.memory_term.history_term(state.t, state.end, self.history)
        self.differences.predict(state.order, self._difference)
        self.differences.next[:] = self._difference
        self.forcing.prepare_step(state.t, min(state.t + state.h, state.end), state.h, state.order)

    def error(self) -> float:
        """Return the distance of the solved step from its prediction, as a multiple of what is allowed."""
        self._difference -= self.differences.next
        if self.isotherm and self.isotherm.has_cusp:
            self._persistence = self._persistence_of(-self._difference)
        self._tried_difference, self._tried_size = self.sizes(self._weighted(self._difference), self.solution)
        if not math.isfinite(self._tried_difference + self._tried_size):
            return math.inf
        if self.immobile:
            self.immobile.try_step(self.state.h, self.state.order)
            series = self.immobile.differences
            predicted = np.empty(len(series.u))
            series.predict(self.state.order, predicted)
            of_zones = self._as_difference_of_u(predicted - series.next, self._tried_size)
            self._tried_difference = max(self._tried_difference, of_zones)
        return self._tried_difference / self.threshold(self._tried_size)

    def _persistence_of(self, difference: Array) -> Array:
        """Return how far a step's difference repeats the last step's: 1 where they agree, and little where not.

        The allowed error assumes that each step repeats the last one's error. But where an isotherm has a cusp, the
        largest differences come from nodes that pass through zero at the foot of a front. Those alternate in sign and
        are soon over, so they do not accumulate.
        """
        before = self.differences.difference(self.state.order + 1, np.empty(len(difference)))
        larger = np.maximum(np.abs(before), np.abs(difference)).clip(min=1e-300)
        ratio = (before / larger) * (difference / larger)
        least = min(1.0, self.scale.allowed / (_PASSING_DIFFERENCE * self.stepping.tol))
        return np.asarray(np.maximum(2 * ratio - 1, least))

    def _weighted(self, difference: Array) -> Array:
        return difference if is_one(self._persistence) else self._persistence * difference

    def _as_difference_of_u(self, of_zones: Array, size: float) -> float:
        """Return the difference of u that is as large, relative to its `size`, as that of the immobile series.

        The immobile zones go on filling while u is steady, so the steps must follow the total mass as well. The mobile
        part of its difference comes from the work vector. Zones that hold little of that mass would still be followed
        poorly. So if their concentration is recorded, it is judged too, relative to itself or to u.
        """
        immobile = self.immobile
        assert immobile is not None
        one = self.memory_term.weighted_one
        held = immobile.differences.u[0] + one @ self.differences.u
        sums = np.array([of_zones[0] + one @ self._difference, held, one @ np.abs(self.solution)])
        difference, total, mobile = allreduce(self.comm, sums) if self.comm.size > 1 else sums
        relative = abs(difference) / max(abs(total), mobile, 1e-300)
        if immobile.records_concentration:
            change, concentration = immobile.largest_concentrations(of_zones, immobile.differences.u)
            size_of_u = self.sizes(self.concentration)[0] if self.isotherm else size
            relative = max(relative, change / max(concentration, size_of_u, 1e-300))
        return float(relative * size)

    def error_over_noise(self, noise: float) -> float:
        """Return that distance as a multiple of what noise of this size in u would make it."""
        return self._tried_difference / _amplified(noise, self.state.order) if noise else math.inf

    def accept(self) -> None:
        """Make the solved step part of the past."""
        scale = self.scale
        self.memory_term.accept(self.solution, self.concentration)
        self.forcing.accept()
        scale.size_before = scale.size
        scale.size = self._tried_size
        scale.largest = max(scale.largest, scale.size)
        self.note_condition()

    def note_condition(self) -> None:
        """Under an isotherm, find the factor from a relative error in m(u) to one in u. It is large near saturation."""
        if not self.isotherm:
            return
        u, slope = self.isotherm.inverse(self.differences.u)
        size = self.isotherm.check_range(u)
        steepest = slope.max(initial=0, where=np.abs(u) > _SIZEABLE * size * self._one)
        condition = allreduce(self.comm, steepest, MPI.MAX) * self.scale.size / (size or 1.0)
        self._condition = float(min(max(condition, 1.0), self.stepping.tol / MIN_TOL))

    def reject(self) -> None:
        """While u is zero, a relative error test cannot pass, so let the rejected trial's size set the scale."""
        scale = self.scale
        if not scale.largest and math.isfinite(self._tried_size):
            if self.state.elapsed:
                scale.largest = _TRUST_IN_REJECTED * self._tried_size
            else:
                scale.expected = max(scale.expected, self._tried_size)

    def stepper_series(self, theta: float) -> list[float]:
        """Return this rank's part of each series in `adaptive_shapes`, at the fraction theta of the last step."""
        series = []
        for own in self._series:
            series += own.interpolate(theta, self.state.order, np.empty(len(own.u))).tolist()
        return series

    def errors_at(self, orders: range, noise: float) -> list[float]:
        """Return the error that the last step would have had at each of the orders, given the `noise` in u."""
        reference = self._reference_size(self.scale.size)
        errors = []
        for order in orders:
            (difference,) = self.sizes(self._weighted(self.difference(order)))
            if self.immobile:
                series = self.immobile.differences
                of_zones = series.difference(order + 1, np.empty(len(series.u)))
                difference = max(difference, self._as_difference_of_u(of_zones, self.scale.size))
            errors.append(difference / max(self.allowed(order) * reference, _amplified(noise, order)))
        return errors

    def difference(self, order: int) -> Array:
        """Return the backward difference that measures the last step's error at this order, in a work vector."""
        return self.differences.difference(order + 1, self._difference)

    def allowed(self, order: int) -> float:
        """Return the difference that steps of the present length may have at this order, relative to u."""
        state = self.state
        h = self.memory_term.h
        # An initial state that flows into empty zones acts like a pulse, and an error in its mass does not decay.
        if self.memory_term.fills_zones and not state.start:
            return self.budget.allowed(h, order, decay=1.0)
        until = max(state.elapsed + (order + 1) * h, self.scale.delay)
        return self.budget.allowed(h, order, self.budget.error_decay(until, state.time_to_output))

    def threshold(self, size: float) -> float:
        """Return the largest difference that a step to a solution of this size may have."""
        return self.scale.allowed * self._reference_size(size)

    def _reference_size(self, size: float) -> float:
        """Return the size that errors are relative to. The last two sizes cover a solution that passes through zero."""
        scale = self.scale
        expected = scale.expected if self.state.elapsed < self.state.time_to_output else 0.0
        return max(size, scale.size, scale.size_before, self.atol, expected, 1e-280) / self._condition

    @property
    def atol(self) -> float:
        """Return the size below which errors count as absolute."""
        return DEFAULT_ATOL * self.scale.largest if self.stepping.atol is None else self.stepping.atol

    def note_damping(self, error: Array, damped: Array) -> None:
        """Update the undamped fraction, given a local error and what is left of it after one more step."""
        scale = self.scale
        before, after = self.sizes(error, damped)
        scale.undamped_fraction = 1.0
        if 0 < after < before:
            accumulation = self.budget.error_accumulation(self.state.h, self.state.order).factor
            if self.memory.is_wave:  # A wave's errors oscillate and do not decay, unless they are stiff.
                accumulation = 0.0
            kept_of_u = scale.size / (scale.size_before or math.inf)
            scale.undamped_fraction = undamped_fraction(after / before, kept_of_u, accumulation)


def _amplified(noise: float, order: int) -> float:
    """Return a bound on the (order + 1)-th difference of noise. Each difference doubles it, and 2 is the margin."""
    return noise * 2 ** (order + 2)
