"""The `Solver`: a KSP for the current shift, corrected for rounding and for drifting mass where that is needed."""

from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from ..model.functions import Array
from ..model.settings import Settings
from ..runtime.parallel import MPI, WarnOnce, allreduce, warn
from .interface import SolveTolerance, Workload
from .level import LevelSolver
from .mass import MassBalance
from .operators import SteadyOperator
from .precision import EPS, Precision

_RUN_ERROR = 1e-9  # what the solves' errors may add up to
_TOLERANCES = (1e-13, 1e-10)  # for one solve: below that it stalls, and above it saves little
_UNSEEN = 1e-4  # noise that an error estimate does not feel, relative to what it does
_LOOSEST = 1e-9
_DRIFT = 1e-11  # of the mass over a run, from which on it is worth restoring


class ShiftedSolver:
    def __init__(
        self, space: SteadyOperator, settings: Settings, workload: Workload, memory: float, cleanup: ExitStack
    ) -> None:
        """`memory` is the bytes that a preconditioner may take on each rank."""
        self.space = space
        self.workload = workload
        self._cleanup = cleanup
        self.b = np.zeros(space.size)
        self.x = np.zeros(space.size)
        self.level = LevelSolver(space, (self.b, self.x), settings, workload, memory, cleanup)
        self._precision = Precision(space, self.level, settings, cleanup)
        self._mass_warning = WarnOnce(space.comm)

    @property
    def norm(self) -> float:
        return float(self.level.norm_of_a)

    def _tolerance(self, solve_tolerance: SolveTolerance) -> float:
        if noticeable_error := solve_tolerance.noticeable_error or self.workload.tolerance:
            return float(np.clip(_UNSEEN * noticeable_error, _TOLERANCES[0], _LOOSEST))
        return float(np.clip(_RUN_ERROR / solve_tolerance.error_accumulation, *_TOLERANCES))

    def plan(self, shift: float | Array) -> None:
        self.level.set_shift(shift, self._tolerance(SolveTolerance()))
        asked = self.level.ksp.getTolerances()[0]
        tolerance = self.workload.tolerance
        if self.level.iterative and tolerance and asked > max(tolerance / 100, _TOLERANCES[0]):
            warn(
                self.space.comm,
                f"-ksp_rtol {asked:g} is too loose for -tldg_tol {tolerance:g}, which may not be met. Leave it out.",
            )

    def set_shift(self, shift: float | Array, solve_tolerance: SolveTolerance) -> None:
        space = self.space
        error_accumulation = solve_tolerance.error_accumulation
        self.level.set_shift(shift, self._tolerance(solve_tolerance))
        least = float(allreduce(space.comm, np.min(shift), MPI.MIN))
        self._accurate = self._precision.solver_for(shift, least, error_accumulation, solve_tolerance.size)
        self._balance = None
        if space.closed and (self.level.iterative or EPS * self.level.norm / least * error_accumulation > _DRIFT):
            self._balance = MassBalance(space, shift, error_accumulation, self._mass_warning)

    def solve(self, step: int) -> int:
        if self._balance is None:
            return self._accurate.solve(step)
        self._balance.expect(self.b)
        iterations = self._accurate.solve(step)
        self._balance.restore(self.x)
        return iterations

    def estimate(self, step: int) -> None:
        self.level.estimate(step)

    @cached_property
    def _unshifted(self) -> tuple[Any, Any, Any]:
        matrix = self.space.matrix(0.0)
        objects = matrix, *matrix.createVecs()
        for item in objects:
            self._cleanup.callback(item.destroy)
        return objects

    def product(self, u: Array) -> Array:
        matrix, vector, image = self._unshifted
        vector.array_w[:] = u
        matrix.mult(vector, image)
        return np.array(image.array_r)
