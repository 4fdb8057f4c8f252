"""The equation of a step for one species with a fixed linear operator A. It is one solve for the new solution:

(A + shift) u_new = shift * u - history + F(t).
"""

from collections.abc import Sequence

import numpy as np

from ...ldg.medium import extremes
from ...model.functions import Array
from ...runtime.parallel import MPI, allreduce
from ...solvers.interface import Solver, SolveTolerance
from .species import SpeciesIntegrator

# A variable order changes the shift at every step. The solver keeps its old shift until they differ by this fraction.
# Two fixed-point iterations then leave only 0.07^2 of the predictor's error, with which order 5 stays stable.
_MAX_DRIFT = 0.07


class LinearStep:
    """The linear system for the solution at the end of a step. It normally takes one solve."""

    suspects = ""

    def __init__(self, solver: Solver, integrator: SpeciesIntegrator) -> None:
        self.solver = solver
        self.integrator = integrator
        self.state = integrator.state
        self._capacity = extremes(integrator.comm, integrator.memory.capacity)[1]

    def fastest_rate(self, i: int) -> float:
        return self.solver.norm / self.integrator.memory.least_capacity

    def expected_changes(self, time: float) -> list[float]:
        rate = self.solver.norm + self._capacity * self.integrator.memory.symbol_at_time(time)
        return [self.integrator.forcing.sustained_size(self.state.start, time) / rate]

    def set_step(self, solve_tolerance: SolveTolerance) -> None:
        self.shift = self.integrator.memory_term.shift
        self._solve_tolerance = solve_tolerance
        self.solver.set_shift(self.shift, solve_tolerance)
        self.state.rebuilds += 1

    def solve(self, t: float) -> bool:
        integrator = self.integrator
        if integrator.memory.approximation.is_steady:
            self._solve(t, integrator.history)
            return True
        # The order has changed since the solver's shift was set. The difference goes to the right-hand side.
        drift = float(
            allreduce(integrator.comm, np.max(np.abs(integrator.memory_term.shift / self.shift - 1)), MPI.MAX)
        )
        if drift > _MAX_DRIFT:
            self.set_step(self._solve_tolerance)
        for _ in range(2 if _MAX_DRIFT**2 < drift <= _MAX_DRIFT else 1):
            self._solve(
                t, integrator.history + (integrator.memory_term.shift - self.shift) * integrator.differences.next
            )
        return True

    def _solve(self, t: float, history: Array) -> None:
        solver = self.solver
        integrator = self.integrator
        u = self.integrator.differences.u
        increment = self.integrator.differences.next
        # A wave divides the increment d by the step, which amplifies the rounding in u + d while the step is short. So
        # the solve is then for d itself.
        if integrator.memory.is_wave and integrator.memory_term.variables.shift > self.fastest_rate(0):
            np.subtract(-history, solver.product(u), solver.b)
            solver.x[:] = increment
            self._add_forcing_and_solve(t)
            increment[:] = solver.x
            integrator.solution = u + solver.x
        else:
            np.multiply(u, self.shift, solver.b)
            solver.b -= history
            np.add(u, increment, solver.x)
            self._add_forcing_and_solve(t)
            np.subtract(solver.x, u, increment)
            integrator.solution = solver.x
        integrator.concentration = integrator.solution

    def _add_forcing_and_solve(self, t: float) -> None:
        self.integrator.forcing.add(t, self.solver.b)
        self.state.iterations += self.solver.solve(self.state.steps + 1)
        self.state.solves += 1

    def rounding_loads(self) -> Sequence[Array | None]:
        return [None]

    def outflows(self) -> Sequence[Array]:
        return [self.integrator.forcing.space.outflow(self.integrator.solution)]

    def response(self, loads: Sequence[Array], guesses: Sequence[Array]) -> Sequence[Array]:
        solver = self.solver
        kept = self.solver.x.copy()
        solver.b[:] = loads[0]
        solver.x[:] = guesses[0]
        solver.estimate(self.state.steps + 1)
        response = solver.x.copy()
        solver.x[:] = kept
        self.state.solves += 1
        return [response]

    def fastest_time_scale(self) -> float:
        return self.integrator.limits.fastest_time_scale

    def max_step_for_growth(self, wanted: float) -> float:
        return self.integrator.limits.max_step_for_growth

    def fault(self, failed: bool) -> str:
        return ""
