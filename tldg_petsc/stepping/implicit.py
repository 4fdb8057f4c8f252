"""The equation of one adaptive step, from u by the increment d:

shift d + (what the past recalls) + A (u + d) = F(t).
"""

import numpy as np

from ..problem import Array
from ..solvers.interface import Solver
from .drive import Drive


class LinearStep:
    def __init__(self, solver: Solver, drive: Drive) -> None:
        self.solver, self.drive = solver, drive
        self.shift: float | Array = 0.0

    @property
    def fastest_rate(self) -> float:
        return self.solver.norm

    def plan(self, shift: float | Array) -> None:
        self.solver.plan(shift)

    def set_shift(self, shift: float | Array, pile_up: float, size: float) -> None:
        self.shift = shift
        self.solver.set_shift(shift, pile_up, size)

    def solve(self, step: int, t: float, recalled: Array, u: Array, increment: Array) -> tuple[Array, int]:
        """`increment` holds a guess, and is set. Gives u + d until the next call, and the iterations."""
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
