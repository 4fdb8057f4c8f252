"""The equation of a step for one integrator with a fixed operator: a solve with A + shift."""

from collections.abc import Sequence

import numpy as np

from ...model.functions import Array
from ...runtime.parallel import MPI, allreduce
from ...solvers.interface import Solver, SolveTolerance
from .species import SpeciesIntegrator

# Of the shift, relative to the solver's. Two solves then leave so little of the guess that order 5 stays stable.
_MOST_DRIFT = 0.07


class LinearStep:
    suspects = ""

    def __init__(self, solver: Solver, integrator: SpeciesIntegrator) -> None:
        self.solver = solver
        self.integrator = integrator
        self.state = integrator.state

    def fastest_rate(self, i: int) -> float:
        return self.solver.norm

    def expected_changes(self, time: float) -> list[float]:
        memory = self.integrator.memory
        rate = self.solver.norm + float(memory.symbol(1 / time + memory.tempering))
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
        # The memory's order has moved on since the solver's shift was set. The difference goes to the right.
        drift = float(
            allreduce(integrator.comm, np.max(np.abs(integrator.memory_term.shift / self.shift - 1)), MPI.MAX)
        )
        if drift > _MOST_DRIFT:
            self.set_step(self._solve_tolerance)
        for _ in range(2 if _MOST_DRIFT**2 < drift <= _MOST_DRIFT else 1):
            self._solve(
                t, integrator.history + (integrator.memory_term.shift - self.shift) * integrator.differences.next
            )
        return True

    def _solve(self, t: float, history: Array) -> None:
        solver = self.solver
        integrator = self.integrator
        u = self.integrator.differences.u
        increment = self.integrator.differences.next
        # A wave divides d by the step. While that is short it cannot bear the rounding in u + d, so solve for d.
        if integrator.memory.is_wave and self.shift > solver.norm:
            np.subtract(-history, solver.product(u), solver.b)
            solver.x[:] = increment
            self._finish(t)
            increment[:], integrator.solution = solver.x, u + solver.x
        else:
            np.multiply(u, self.shift, solver.b)
            solver.b -= history
            np.add(u, increment, solver.x)
            self._finish(t)
            np.subtract(solver.x, u, increment)
            integrator.solution = solver.x

    def _finish(self, t: float) -> None:
        self.integrator.forcing.add(t, self.solver.b)
        self.state.iterations += self.solver.solve(self.state.steps + 1)
        self.state.solves += 1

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
