"""PETSc's SNES on the equation of a step, with a Jacobian that is kept while it serves."""

import math
import weakref
from contextlib import ExitStack, nullcontext
from typing import Any, Protocol

import numpy as np

from ..errors import RunError
from ..problem import Array
from ..runtime.parallel import PETSc, petsc_errors
from ..settings import Settings
from ..space.coupled import Coupled
from .interface import Assembled, System, Usage
from .krylov import Krylov, reason_of
from .options import lent

_LINEAR_TOLERANCE = 1e-4  # of a correction that is itself no larger than a step's error
_DEFAULTS = {"snes_max_it": "6", "snes_linesearch_type": "basic"}
_OWN_TESTS = ("snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test")
_OWN_JACOBIANS = ("snes_lag_jacobian", "snes_test_jacobian")
_DOUBT = 1.3  # by which a rate of convergence is taken to worsen with each step that does not measure it


class Equations(Protocol):
    """Arrays have a row for each species."""

    def residual(self, x: Array) -> Array: ...

    def linearise(self, x: Array) -> Array:
        """Update the operator's matrix. Gives the shift of each unknown."""

    def measure(self, change: Array, residual: Array) -> tuple[float, float]:
        """The size of a change, and the most that the residual can still call for, over what is good enough."""


class Newton:
    def __init__(self, operator: Coupled, settings: Settings, usage: Usage, memory: float, cleanup: ExitStack) -> None:
        self.operator, self.usage, self.memory, self.comm = operator, usage, memory, operator.comm
        self.krylov = Krylov(self.comm, settings, "zero", cleanup)
        self.snes = PETSc.SNES().create(self.comm)
        self._x, self._f = operator.matrix.createVecs()
        for item in (self.snes, self._x, self._f):
            cleanup.callback(item.destroy)
        self.snes.setFunction(self._residual, self._f)
        self.snes.setJacobian(self._jacobian, operator.matrix)
        if not settings.petsc.keys() & set(_OWN_TESTS):
            self.snes.setConvergenceTest(self._judge)
        self._always = bool(settings.petsc.keys() & set(_OWN_JACOBIANS))
        self._configured, self._rate = False, 1.0

    def _rows(self, vector: Any) -> Array:
        return np.array(vector.array_r.reshape(-1, len(self.operator.spaces)).T, order="C")

    def refresh(self, equations: Equations, x: Array) -> None:
        """Take the Jacobian at x, and set the preconditioner up for it."""
        matrix, shifts = self.operator.matrix, equations.linearise(x)
        system = System(
            self.operator,
            shifts.T.ravel(),
            Assembled(matrix, matrix),
            max(self.operator.norms),
            self.usage,
            self.memory,
        )
        self.krylov.follow(system, _LINEAR_TOLERANCE, self._adopt)
        self._rate = 1.0

    def _adopt(self, ksp: Any) -> None:
        self.snes.setKSP(ksp)
        if not self._configured:
            with lent(_DEFAULTS, False):
                self.snes.setFromOptions()
            self._configured = True

    def solve(self, equations: Equations, x: Array) -> Array | None:
        """From the guess x. None if it fails."""
        # The equations hold this solver, and a cycle would keep a finished run's arrays alive.
        self._equations: Equations = weakref.proxy(equations)
        self._last, self._change = x, math.inf
        self._rate = min(1.0, _DOUBT * self._rate)
        self._x.array_w[:] = x.T.ravel()
        try:
            with self.krylov.solving() if self.krylov.late else nullcontext():
                self.snes.solve(None, self._x)
        except PETSc.Error:
            with petsc_errors(self.comm, lambda said: RunError(f"the nonlinear solve failed: {said}")):
                raise
        return self._rows(self._x) if self.snes.getConvergedReason() > 0 else None

    @property
    def iterations(self) -> tuple[int, int]:
        """Those of the last solve: Newton's, and the KSP's."""
        return self.snes.getIterationNumber(), self.snes.getLinearSolveIterations()

    def failure(self) -> str:
        reason = reason_of(self.snes.getConvergedReason(), PETSc.SNES.ConvergedReason)
        if reason == "DIVERGED_LINEAR_SOLVE":
            return f"the linear solve {self.krylov.failure().rstrip('.')}"
        return f"the nonlinear solve failed with {reason}. Check any -snes_ options, and that the terms are smooth"

    def response(self, loads: Array) -> Array:
        """The Jacobian's inverse applied to them; NaN if that fails."""
        self._f.array_w[:] = loads.T.ravel()
        self.krylov.ksp.solve(self._f, self._x)
        return self._rows(self._x) * (1 if self.krylov.ksp.getConvergedReason() > 0 else np.nan)

    def _residual(self, snes: Any, x: Any, f: Any) -> None:
        f.array_w[:] = self._equations.residual(self._rows(x)).T.ravel()

    def _jacobian(self, snes: Any, x: Any, operator: Any, matrix: Any) -> None:
        if self._always:
            self._equations.linearise(self._rows(x))
        if operator != matrix:  # under -snes_mf_operator, this tells it the new point
            operator.assemble()

    def _judge(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop once the error that is left is well below that of the step."""
        reasons = PETSc.SNES.ConvergedReason
        if norms[2] == 0:
            return int(reasons.CONVERGED_FNORM_ABS)
        if not iteration:
            return int(reasons.CONVERGED_ITERATING)
        x = self._rows(snes.getSolution())
        change, bound = self._equations.measure(x - self._last, self._rows(self._f))
        if iteration > 1:
            self._rate = change / self._change
        self._last, self._change = x, max(change, 1e-300)
        if bound <= 1:
            return int(reasons.CONVERGED_FNORM_RELATIVE)
        # Without a line search or a damped method, a small change means that little is left.
        if snes.getType().startswith("newton") and change * min(1.0, self._rate / max(1 - self._rate, 1e-3)) <= 1:
            return int(reasons.CONVERGED_SNORM_RELATIVE)
        return int(reasons.DIVERGED_DTOL if not self._rate < 2 else reasons.CONVERGED_ITERATING)
