"""The `Solver` for a fixed linear operator: a KSP that is corrected, if need be, for rounding and drift in mass."""

import math
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from ..model.functions import Array
from ..model.settings import Settings
from ..runtime.norms import norm
from ..runtime.parallel import MPI, WarnOnce, allreduce, warn
from .interface import SolveTolerance, Workload
from .level import LevelSolver
from .mass import MassBalance
from .operators import SteadyOperator
from .precision import EPS, Precision

# With uniform steps, the solves' errors may add up to this, which is below the error of any usual discretisation.
_RUN_ERROR = 1e-9
# The tolerance of one solve then stays in this range. Below it the iteration stalls, and above it little is saved.
_TOLERANCES = (1e-13, 1e-10)
# With adaptive steps, the tolerance is this fraction of the error that a step is allowed. It must be small, because the
# error estimate amplifies noise by up to 2^6.
_UNSEEN = 1e-4
# That tolerance is never looser than this.
_LOOSEST = 1e-9
# The roots of the nodes' weights differ from their mean by up to this factor within a cell of a usual degree.
_UNEVEN = 3
# The mass of a closed domain is restored after each solve if it could otherwise drift by this fraction in a run.
_DRIFT = 1e-11


class ShiftedSolver:
    """The `Solver` for a fixed operator A. It chooses the tolerance of each solve."""

    def __init__(
        self, space: SteadyOperator, settings: Settings, workload: Workload, spare_ram: float, cleanup: ExitStack
    ) -> None:
        """A preconditioner may take `spare_ram` bytes on each rank."""
        self.space = space
        self.workload = workload
        self._cleanup = cleanup
        self.b = np.zeros(space.size)
        self.x = np.zeros(space.size)
        self.level = LevelSolver(space, (self.b, self.x), settings, workload, spare_ram, cleanup)
        self._precision = Precision(space, self.level, settings, cleanup)
        self._mass_warning = WarnOnce(space.comm)

    @property
    def norm(self) -> float:
        return float(self.level.norm_of_a)

    @cached_property
    def _least_weight(self) -> float:
        """Return min(1, 3 sqrt(w_min / w_mean)) for the nodes' quadrature weights w. It is 1 on even cells.

        The KSP measures errors in L2, but an adaptive step feels the largest error at any node. Without a tighter
        tolerance, a solve would leave the smallest cells of a graded grid unsolved, and the steps would collapse.
        """
        space = self.space
        least = allreduce(space.comm, space.one.min(), MPI.MIN)
        return min(1.0, _UNEVEN * least * math.sqrt(space.global_size) / norm(space.comm, space.one))

    def _tolerance(self, solve_tolerance: SolveTolerance) -> float:
        """Return the relative tolerance of the KSP."""
        if noticeable_error := solve_tolerance.noticeable_error or self.workload.tolerance:
            tolerance = np.clip(_UNSEEN * noticeable_error, _TOLERANCES[0], _LOOSEST)
            return float(max(tolerance * self._least_weight, EPS))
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
