"""The error of an adaptive step, over all species and tables, as a multiple of what is allowed.

The local error of BDF of order q is a multiple of the (q + 1)-th backward difference of u. That difference is the
distance between the solution and its prediction by extrapolation, so it costs nothing. `error_budget.py` says how large
it may be.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...runtime.parallel import MPI, allreduce
from .equation import StepEquation
from .kernel_terms import Antiderivative
from .species import EARLY, SpeciesIntegrator

# If the shift is this many times the operator's largest eigenvalue, a step damps no error by more than 1%.
_NOT_STIFF = 100
# The errors of an antiderivative never decay, so each step may make only this fraction of the tolerance.
_OF_INTEGRALS = 0.1


class ErrorEstimator:
    """The error of a step, which is the largest of the species' errors and of the defects in the forcing `tables`."""

    def __init__(self, integrators: Sequence[SpeciesIntegrator], equation: StepEquation) -> None:
        self._integrators = integrators
        self._equation = equation
        self._state = integrators[0].state
        self.tables = [table for own in integrators for table in own.forcing.tables.values()]
        stages = [stage for own in integrators for stage in own.memory_term.stages]
        self._integrals = [stage for stage in stages if isinstance(stage, Antiderivative)]

    def error(self, t: float) -> float:
        """Return the error of the step to time t that has just been solved. The step passes if that is at most 1."""
        errors = [own.error() for own in self._integrators]
        if 1 < max(errors) < math.inf:  # A shorter step would not remove an error that is only noise in the data.
            errors = [
                min(error, own.error_over_noise(noise))
                for error, own, noise in zip(errors, self._integrators, self._noise_floors(t))
            ]
        errors += [table.error() for table in self.tables]
        return max([*errors, self._of_integrals(self._state.order, is_accepted=False)])

    def _of_integrals(self, order: int, is_accepted: bool) -> float:
        """Return the error in the antiderivatives within the kernels, of the last step or of the one being tried.

        An operand such as 1 / sqrt(t) makes an error at the very start of a segment, which shows in u only later.
        """
        integrals = [integral for integral in self._integrals if integral.expected]
        if not integrals or self._state.elapsed >= EARLY * self._state.time_to_output:
            return 0.0
        sizes = []
        for integral in integrals:
            y = integral.differences
            difference = np.empty(len(y.u))
            if is_accepted:
                y.difference(order + 1, difference)
            else:
                y.predict(order, difference)
                difference -= y.next
            values = np.abs([difference, y.u])
            sizes.append([values[0].max(), max(values[1].max(), integral.expected)])
        differences, references = allreduce(self._integrators[0].comm, np.fmin(sizes, np.inf), MPI.MAX).T
        return float(np.max(differences / references) / (_OF_INTEGRALS * self._integrators[0].stepping.tol))

    def errors_by_order(self) -> dict[int, float]:
        """Return the error that the last step would have had at each order that may serve for the next."""
        state = self._state
        # An order far below the present one is of use only where the higher orders may be unstable.
        may_be_unstable = any(own.limits.stability.is_bounded for own in self._integrators)
        lowest = 1 if may_be_unstable else max(1, state.order - 1)
        highest = min(state.order + 1, self._integrators[0].stepping.order)
        for least, most in (table.orders for table in self.tables):
            highest = min(highest, most)
            lowest = min(highest, max(lowest, least))
        orders = range(lowest, highest + 1)
        errors = [own.errors_at(orders, noise) for own, noise in zip(self._integrators, self._noise_floors(state.t))]
        errors += [[table.error_at(order) for order in orders] for table in self.tables]
        errors.append([self._of_integrals(order, is_accepted=True) for order in orders])
        return {order: max(each) for order, each in zip(orders, zip(*errors))}

    def measure_damping(self) -> None:
        """Tell each species how much of its local error e is left after one more step: shift (A + shift)^-1 e."""
        integrators = self._integrators
        s = 1 / self._state.h
        if all(own.memory.symbol(s) > _NOT_STIFF * self._equation.fastest_rate(i) for i, own in enumerate(integrators)):
            return
        errors = [own.difference(self._state.order) for own in integrators]
        loads = [own.memory_term.shift * error for own, error in zip(integrators, errors)]
        for own, error, damped in zip(integrators, errors, self._equation.response(loads, errors)):
            own.note_damping(error, damped)

    def _noise_floors(self, t: float) -> list[float]:
        """Return each species' noise floor: the size of its response to rounding, and to rough data."""
        span = (self._state.order + 1) * self._state.h
        noises = [
            [noise for noise in (own.forcing.noise(t, span), rounding) if noise is not None]
            for own, rounding in zip(self._integrators, self._equation.rounding_loads())
        ]
        if not any(noises):
            return [0.0] * len(noises)
        zeros = [np.zeros_like(own.solution) for own in self._integrators]
        loads = [sum(own, zero) for own, zero in zip(noises, zeros)]
        responses = self._equation.response(loads, zeros)
        sizes = [own.sizes(response)[0] for own, response in zip(self._integrators, responses)]
        return [size if math.isfinite(size) else 0.0 for size in sizes]
