"""One integrator under adaptive steps: its past, its data, and its error as a multiple of what is allowed.

Sizes are the largest values at any node.
"""

import math

import numpy as np

from ...ldg.interface import Vectors
from ...model.functions import Array
from ...model.settings import AdaptiveSteps
from ...runtime.parallel import MPI, allreduce
from .differences import ScalarDifferences
from .error_budget import ErrorBudget, undamped_fraction
from .forcing import AdaptiveForcing
from .memory import Memory
from .memory_term import MemoryTerm
from .mode_limits import ModeLimits
from .state import ErrorScale, IntegratorState

SOON = 1 / 30  # of the time until u is needed: by then it has most of its size, and the quick zones have caught up
_ATOL = 1e-9  # of the largest u so far
_GLIMPSE = 1e-5  # of the size of a rejected step, which may overstate u


class SpeciesIntegrator:
    def __init__(
        self, space: Vectors, memory: Memory, stepping: AdaptiveSteps, limits: ModeLimits, state: IntegratorState
    ) -> None:
        self.comm = space.comm
        self.memory = memory
        self.stepping = stepping
        self.limits = limits
        self.state = state
        self.memory_term = MemoryTerm(memory, space, stepping.tol)
        self.forcing = AdaptiveForcing(space, stepping)
        self.scale = ErrorScale()
        self.differences = self.memory_term.differences
        self.budget = ErrorBudget(memory, stepping, limits, state, self.scale)
        self._to_nodes = 1 / space.one
        self.history, self.predicted, self._values = np.empty((3, space.size))
        self.solution = self.differences.u  # of the step being tried
        self._tried_size = 0.0
        self.first_expected = 0.0  # the size expected when the segment began, against which its first errors were held
        self.outlets = space.outlets
        self.outflow = ScalarDifferences(np.zeros(len(space.outlets)))  # this rank's shares

    def sizes(self, *states: Array) -> list[float]:
        """inf for one that is not finite."""
        sizes = []
        for state in states:
            values = np.multiply(state, self._to_nodes, self._values)
            size = float(max(values.max(), -values.min()))
            sizes.append(math.inf if math.isnan(size) else size)
        return allreduce(self.comm, sizes, MPI.MAX).tolist() if self.comm.size > 1 else sizes

    def begin(self, expected: float) -> None:
        """At the start of a segment, in which it will reach at least that size."""
        state = self.state
        scale = self.scale
        scale.expected = expected
        scale.undamped_fraction = 1.0
        scale.delay = self.memory_term.delay_for(state.time_to_output)

    def set_step(self, h: float, order: int) -> None:
        state = self.state
        scale = self.scale
        scale.undamped_fraction = min(1.0, scale.undamped_fraction * max(1.0, self.memory_term.h / h))
        if (
            state.elapsed >= SOON * state.time_to_output
        ):  # the data have no feature before u is needed, so u is smooth now
            scale.delay = 0.0
        scale.delay = min(scale.delay, self.memory_term.delay_for(state.time_to_output))
        if self.memory_term.h:
            for tally in (self.outflow, *(table.integral for table in self.forcing.tables.values())):
                tally.rescale(h / self.memory_term.h, order)
        self.memory_term.set_step(state.t, h, order, scale.delay)
        scale.allowed = self.allowed(order)

    def predict(self, end: float) -> None:
        """Recall the past for the next step, and put a guess at its increment in the trail."""
        self.memory_term.history_term(self.state.t, end, self.history)
        self.differences.predict(self.memory_term.order, self.predicted)
        self.differences.next[:] = self.predicted
        self.forcing.prepare_step(
            self.state.t, min(self.state.t + self.state.h, end), self.state.h, self.memory_term.order
        )

    def error(self) -> float:
        """That of the step being tried, from its distance to the guess."""
        self.predicted -= self.differences.next
        self._distance, self._tried_size = self.sizes(self.predicted, self.solution)
        if not math.isfinite(self._distance + self._tried_size):
            return math.inf
        return self._distance / self.threshold(self._tried_size)

    def error_over(self, noise: float) -> float:
        """The same, as a multiple of what such noise in u would make it."""
        return self._distance / _amplified(noise, self.memory_term.order) if noise else math.inf

    def accept(self) -> None:
        scale = self.scale
        size = self._tried_size
        self.memory_term.accept(self.solution, self.history)
        self.forcing.accept()
        scale.size_before, scale.size, scale.largest = scale.size, size, max(scale.largest, size)

    def stepper_series(self, theta: float, u: Array) -> list[float]:
        """This rank's shares of its series, at a level between the last two steps where the solution is u."""
        outflows = (
            self.outflow.interpolate(theta, self.state.order, np.empty(len(self.outlets))).tolist()
            if self.outlets
            else []
        )
        return [*self.memory_term.stepper_series(theta, u), *outflows]

    @property
    def series_names(self) -> list[str]:
        masses = ["immobile_mass"] if self.memory.has_immobile_zone else []
        return masses + [f"flux_{face}" for face in self.outlets]

    def reject(self) -> None:
        """No step is accurate relative to nothing. So where u sets in unannounced, a rejected step gives it a scale."""
        scale = self.scale
        if not scale.largest and math.isfinite(self._tried_size):
            if self.state.elapsed:
                scale.largest = _GLIMPSE * self._tried_size
            else:
                scale.expected = max(scale.expected, self._tried_size)

    def errors_at(self, orders: range, noise: float) -> list[float]:
        """Those that the last step would have had."""
        reference = self._reference(self.scale.size)
        errors = []
        for order in orders:
            (distance,) = self.sizes(self.difference(order))
            errors.append(distance / max(self.allowed(order) * reference, _amplified(noise, order)))
        return errors

    def difference(self, order: int) -> Array:
        """The one that measures the last step's error at that order."""
        return self.differences.difference(order + 1, self.predicted)

    def allowed(self, order: int) -> float:
        state = self.state
        memory_term = self.memory_term
        until = max(state.elapsed + (order + 1) * memory_term.h, self.scale.delay)
        # An initial state in empty zones is a pulse: errors in its mass do not fade.
        fading = 1.0 if memory_term.fills_zones and not state.start else self.budget.fading(until, state.time_to_output)
        return self.budget.allowed(memory_term.h, order, fading)

    def threshold(self, size: float) -> float:
        """The largest difference that a step to a state of this size may have."""
        return self.scale.allowed * self._reference(size)

    def _reference(self, size: float) -> float:
        """What errors are relative to. The sizes just before cover a solution that passes through zero."""
        state = self.state
        scale = self.scale
        expected = scale.expected if state.elapsed < state.time_to_output else 0.0
        return max(size, scale.size, scale.size_before, self.atol, expected, 1e-280)

    @property
    def atol(self) -> float:
        return _ATOL * self.scale.largest if self.stepping.atol is None else self.stepping.atol

    def note_damping(self, difference: Array, damped: Array) -> None:
        """Judge how long errors last, by what a step leaves of one."""
        scale = self.scale
        whole, left = self.sizes(difference, damped)
        scale.undamped_fraction = 1.0
        if 0 < left < whole:
            # A wave's errors turn rather than decay, unless they are stiff.
            error_accumulation = (
                0
                if self.memory.is_wave
                else self.budget.error_accumulation(self.memory_term.h, self.memory_term.order)[0]
            )
            scale.undamped_fraction = undamped_fraction(
                left / whole, scale.size / (scale.size_before or math.inf), error_accumulation
            )


def _amplified(noise: float, order: int) -> float:
    """Each difference doubles noise."""
    return noise * 2 ** (order + 2)
