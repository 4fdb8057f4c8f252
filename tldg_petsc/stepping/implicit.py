"""The equation of one adaptive step, from u by the increment d:

shift d + (what the past recalls) + A (u + d) = F(t).
"""

import numpy as np

from ..memory.trail import Trail
from ..problem import Array
from ..runtime.parallel import MPI, total
from ..solvers.interface import Demand, Solver
from .drive import Drive

# Of the shift, relative to the solver's. Two solves then leave so little of the guess that order 5 stays stable.
_MOST_DRIFT = 0.07


class LinearStep:
    def __init__(self, solver: Solver, drive: Drive, steady: bool) -> None:
        """Unless the memory is `steady`, its shift changes from step to step."""
        self.solver, self.drive, self._steady, self.rebuilds = solver, drive, steady, 0
        self.shift: float | Array = 0.0

    @property
    def fastest_rate(self) -> float:
        return self.solver.norm

    def plan(self, shift: float | Array) -> None:
        self.solver.plan(shift)

    def set_shift(self, shift: float | Array, demand: Demand) -> None:
        self.shift, self._demand, self.rebuilds = shift, demand, self.rebuilds + 1
        self.solver.set_shift(shift, demand)

    def solve(self, step: int, t: float, shift: Array | float, recalled: Array, trail: Trail) -> tuple[Array, int]:
        """The trail's next row holds a guess at d, and is set. Gives u + d until the next call, and the iterations."""
        if self._steady:
            return self._solve(step, t, recalled, trail.u, trail.next)
        # The memory's order has moved on since the solver's shift was set. The difference goes to the right.
        surplus, iterations = shift - self.shift, 0
        drift = float(total(self.drive.comm, np.max(np.abs(surplus) / self.shift), MPI.MAX))
        if drift > _MOST_DRIFT:
            self.set_shift(shift, self._demand)
            return self._solve(step, t, recalled, trail.u, trail.next)
        for _ in range(1 if drift < _MOST_DRIFT**2 else 2):
            u, more = self._solve(step, t, recalled + surplus * trail.next, trail.u, trail.next)
            iterations += more
        return u, iterations

    def _solve(self, step: int, t: float, recalled: Array, u: Array, increment: Array) -> tuple[Array, int]:
        solver = self.solver
        np.multiply(u, self.shift, solver.b)
        solver.b -= recalled
        self.drive.add(t, solver.b)
        np.add(u, increment, solver.x)
        iterations = solver.solve(step)
        np.subtract(solver.x, u, increment)
        return solver.x, iterations

    def response(self, step: int, load: Array, guess: Array | float) -> Array:
        """(A + shift)^-1 load, roughly, as a new array."""
        solver, kept = self.solver, self.solver.x.copy()
        solver.b[:], solver.x[:] = load, guess
        solver.estimate(step)
        response, solver.x[:] = solver.x.copy(), kept
        return response


class IncrementalStep(LinearStep):
    """Solves for d itself while steps are short. A wave divides d by them, so it cannot bear the rounding in u + d."""

    def _solve(self, step: int, t: float, recalled: Array, u: Array, increment: Array) -> tuple[Array, int]:
        solver = self.solver
        if self.shift < solver.norm:  # now the rounding in A u would be the worse
            return super()._solve(step, t, recalled, u, increment)
        np.subtract(-recalled, solver.product(u), solver.b)
        self.drive.add(t, solver.b)
        solver.x[:] = increment
        iterations = solver.solve(step)
        increment[:] = solver.x
        return u + increment, iterations
