"""The one KSP that solves every time level, and the checks that keep a bad solve from passing quietly."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ..errors import RunError
from ..model.functions import Array
from ..model.settings import Settings
from ..runtime.parallel import MPI, PETSc, allreduce, petsc_errors
from .interface import System, Workload
from .krylov import Krylov
from .matrix import ShiftedMatrix
from .operators import SteadyOperator

# The residual is checked once in this many solves, and after each power of two. That costs under 1%.
_CHECK_EVERY = 256
# This is the relative tolerance of a solve that serves only as an estimate.
_ROUGH = 1e-3
# No sound solve leaves a relative residual as large as this, unless rounding explains it.
_FAILED = 1e-6


class LevelSolver:
    """A KSP for (A + shift) x = b, which works directly in the caller's arrays for b and x."""

    def __init__(
        self,
        space: SteadyOperator,
        arrays: tuple[Array, Array],
        settings: Settings,
        workload: Workload,
        spare_ram: float,
        cleanup: ExitStack,
    ) -> None:
        self.space = space
        self.workload = workload
        self.spare_ram = spare_ram
        self.comm = space.comm
        self._solves = 0
        self.b, self.x = arrays
        sizes = (space.size, space.global_size)
        self._b, self._x = (PETSc.Vec().createWithArray(v, sizes, comm=self.comm) for v in arrays)
        self.krylov = Krylov(self.comm, settings, "given" if workload.tolerance else "earlier", cleanup)
        with self.krylov.setting_up():
            self.operator = ShiftedMatrix(space, settings.asks_for_entries, cleanup)
        for item in (self._b, self._x):
            cleanup.callback(item.destroy)
        self.norm_of_a = self.operator.norm_of_a

    @property
    def matrix(self) -> Any:
        return self.operator.entries

    def set_shift(self, shift: float | Array, tolerance: float) -> None:
        """Use this shift, and this relative tolerance, from now on."""
        self.operator.set_shift(shift)
        self.norm = self.norm_of_a + float(allreduce(self.comm, np.max(shift), MPI.MAX))
        self.krylov.update(
            System(self.space, shift, self.operator, self.norm, self.workload, self.spare_ram), tolerance
        )
        self.ksp = self.krylov.ksp
        self.name = self.krylov.name
        self.iterative = self.krylov.iterative

    def solve(self, step: int) -> int:
        """Solve, and return the number of iterations."""
        self._b.stateIncrease()  # NumPy has written to it, so any norm that PETSc remembers is stale.
        if self.iterative:
            # At unit size, a solution that has decayed by hundreds of orders neither underflows nor meets -ksp_atol.
            scale = self._b.norm(PETSc.NormType.INFINITY)
            if not 1e-300 < scale < np.inf:
                self.x[:] = 0 * self.b
                return 0
            self._b.scale(1 / scale)
            if self.workload.tolerance:
                self.x /= scale
            self._x.stateIncrease()
        try:
            if self.krylov.late:
                with self.krylov.solving():
                    self.ksp.solve(self._b, self._x)
            else:
                self.ksp.solve(self._b, self._x)
        except PETSc.Error:
            with petsc_errors(self.comm, lambda said: RunError(f"the solve at step {step} failed: {said}")):
                raise
        if self.ksp.getConvergedReason() < 0:
            self._explain(step)
        self._solves += 1
        if self._solves.bit_count() == 1 or self._solves % _CHECK_EVERY == 0:
            self._check_residual(step)
        if self.iterative:
            self._x.scale(scale)
        return int(self.ksp.getIterationNumber())

    def estimate(self, step: int) -> None:
        """Solve to a digit or two. If that fails, `x` becomes NaN."""
        usual = self.ksp.getTolerances()[0]
        self.ksp.setTolerances(rtol=_ROUGH)
        try:
            self.solve(step)
        except RunError:
            self.x[:] = np.nan
        self.ksp.setTolerances(rtol=usual)

    def _explain(self, step: int) -> None:
        """Raise the error for a failed solve, unless the right-hand side was not finite to begin with."""
        if np.isfinite(self._b.norm()):  # Otherwise the data are to blame, and the series will say so.
            raise RunError(f"the solve at step {step} {self.krylov.failure()}")
        self.x[:] = np.nan

    def _check_residual(self, step: int) -> None:
        """Compute the true residual. The KSP may have measured none, or only through a bad preconditioner."""
        residual = self._b.duplicate()
        largest = PETSc.NormType.INFINITY
        self.operator.action.mult(self._x, residual)
        residual.axpy(-1, self._b)
        misfit = residual.norm(largest)
        load = self._b.norm(largest)
        residual.destroy()
        slack = 1e-12  # A residual up to this fraction of |A| |x| is due to rounding.
        if self.iterative:
            slack += 100 * self.ksp.getTolerances()[0]
        if misfit > _FAILED * load + 1e-290 and misfit > slack * self.norm * self._x.norm(largest):
            raise RunError(
                f"the solve at step {step} left a relative residual of {misfit / load:.1e}: -ksp_type "
                f"{self.ksp.getType()} with {self.name} does not solve the system. "
                "Leave out -ksp_type, or use -tldg_solver direct."
            )
