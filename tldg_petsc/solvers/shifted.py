"""The `Solver`: a KSP for the current shift, corrected for rounding and for drifting mass where that is needed."""

from contextlib import ExitStack

import numpy as np

from ..problem import Array, Settings
from ..runtime.parallel import MPI, total
from ..space.interface import Operator
from .level import LevelSolver
from .mass import MassBalance
from .precision import EPS, TOLERABLE, Refined, accurate

_RUN_ERROR = 1e-9  # what the solves' errors may add up to
_TOLERANCES = (1e-13, 1e-10)  # for one solve: below that it stalls, and above it saves little
_DRIFT = 1e-11  # of the mass over a run, from which on it is worth restoring


class ShiftedSolver:
    def __init__(self, space: Operator, settings: Settings, memory: float, cleanup: ExitStack) -> None:
        """`memory` is the bytes that a preconditioner may take on each rank."""
        self.space, self.settings, self.memory = space, settings, memory
        self.b, self.x = np.zeros(space.size), np.zeros(space.size)
        self._built = cleanup.enter_context(ExitStack())

    def set_shift(self, shift: float | Array, pile_up: float, size: float = 0.0) -> None:
        space, cleanup = self.space, self._built
        cleanup.close()
        tolerance = float(np.clip(_RUN_ERROR / pile_up, *_TOLERANCES))
        self.level = LevelSolver(space, shift, (self.b, self.x), self.settings, tolerance, self.memory, cleanup)
        least = float(total(space.comm, np.min(shift), MPI.MIN))
        rounding = EPS * self.level.norm / least * pile_up
        self._accurate: LevelSolver | Refined = self.level
        if rounding > TOLERABLE:
            self._accurate = accurate(self.level, space, shift, least, pile_up, size, cleanup)
        self._balance = None
        if space.closed and (self.level.iterative or rounding > _DRIFT):
            self._balance = MassBalance(space, shift, pile_up)

    def solve(self, step: int) -> int:
        if self._balance is None:
            return self._accurate.solve(step)
        self._balance.expect(self.b)
        iterations = self._accurate.solve(step)
        self._balance.restore(self.x)
        return iterations
