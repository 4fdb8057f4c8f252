"""The equation of a step for one unknown with a fixed operator: a solve with A + shift."""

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

    def __init__(self, solver: Solver, unknown: SpeciesIntegrator) -> None:
        self.solver = solver
        self.unknown = unknown
        self.state = unknown.state

    def fastest_rate(self, i: int) -> float:
        return self.solver.norm

    def expected(self, time: float) -> list[float]:
        memory = self.unknown.memory
        rate = self.solver.norm + float(memory.symbol(1 / time + memory.tempering))
        return [self.unknown.forcing.sustained_size(self.state.start, time) / rate]

    def set_step(self, solve_tolerance: SolveTolerance) -> None:
        self.shift = self.unknown.memory_term.shift
        self._demand = solve_tolerance
        self.solver.set_shift(self.shift, solve_tolerance)
        self.state.changes += 1

    def solve(self, t: float) -> bool:
        unknown = self.unknown
        if unknown.memory.approximation.is_steady:
            self._solve(t, unknown.recalled)
            return True
        # The memory's order has moved on since the solver's shift was set. The difference goes to the right.
        drift = float(allreduce(unknown.comm, np.max(np.abs(unknown.memory_term.shift / self.shift - 1)), MPI.MAX))
        if drift > _MOST_DRIFT:
            self.set_step(self._demand)
        for _ in range(2 if _MOST_DRIFT**2 < drift <= _MOST_DRIFT else 1):
            self._solve(t, unknown.recalled + (unknown.memory_term.shift - self.shift) * unknown.differences.next)
        return True

    def _solve(self, t: float, recalled: Array) -> None:
        solver = self.solver
        unknown = self.unknown
        u = self.unknown.differences.u
        increment = self.unknown.differences.next
        # A wave divides d by the step. While that is short it cannot bear the rounding in u + d, so solve for d.
        if unknown.memory.is_wave and self.shift > solver.norm:
            np.subtract(-recalled, solver.product(u), solver.b)
            solver.x[:] = increment
            self._finish(t)
            increment[:], unknown.solution = solver.x, u + solver.x
        else:
            np.multiply(u, self.shift, solver.b)
            solver.b -= recalled
            np.add(u, increment, solver.x)
            self._finish(t)
            np.subtract(solver.x, u, increment)
            unknown.solution = solver.x

    def _finish(self, t: float) -> None:
        self.unknown.forcing.add(t, self.solver.b)
        self.state.iterations += self.solver.solve(self.state.steps + 1)
        self.state.solves += 1

    def outflows(self) -> Sequence[Array]:
        return [self.unknown.forcing.space.outflow(self.unknown.solution)]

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

    def quickest(self) -> float:
        return self.unknown.limits.quickest

    def longest(self, wanted: float) -> float:
        return self.unknown.limits.longest

    def fault(self, failed: bool) -> str:
        return ""
