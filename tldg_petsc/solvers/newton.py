"""Newton's method on the equation of a step, by PETSc's SNES, with a Jacobian that is kept while it serves.

The unknown x is the increment of u over the step, and the equation is shift * x + A(u + x) = (what is known). The shift
is the memory's coefficient of the new value, which is about 1 / h^alpha.

The user's options choose how SNES iterates. Whether a step counts as solved is always decided here.
"""

import math
import weakref
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from ..model.functions import Array
from ..model.settings import Settings
from ..runtime.parallel import MPI, PETSc, allreduce, petsc_errors
from .interface import Workload
from .jacobian import Equations, JacobianSolver
from .krylov import reason_of
from .line_search import step_length
from .operators import Jacobian
from .options import temporary_options

_DEFAULTS = {"snes_max_it": "6", "snes_linesearch_type": "basic"}
_USER_TESTS = ("snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test")
_USER_JACOBIANS = ("snes_lag_jacobian", "snes_test_jacobian")
# These types of SNES step along the residual itself. They are given the residual times the Jacobian's inverse.
_JACOBIAN_FREE = ("nrichardson", "ngmres", "anderson", "qn", "ncg")
# A rate of convergence is taken to worsen by this factor with each step that does not measure it. So a fast rate is
# trusted for about ten steps.
_DOUBT = 1.3
# The line search solves a problem with one unknown in a single iteration, and a system takes a few more. This cap
# limits the work that is wasted on a step that has no solution.
_DAMPED_ITERATIONS = 12


class Newton(JacobianSolver):
    """The SNES, with its KSP and our test of convergence."""

    def __init__(
        self, operator: Jacobian, settings: Settings, workload: Workload, spare_ram: float, cleanup: ExitStack
    ) -> None:
        if "snes_mf" in settings.petsc:  # It leaves no matrix to factorise.
            settings = replace(settings, petsc={"pc_type": "none"} | settings.petsc)
        super().__init__(operator, settings, workload, spare_ram, cleanup)
        self._options = settings.petsc
        self.snes = PETSc.SNES().create(self.comm)
        self._x, self._f = operator.matrix.createVecs()
        for item in (self.snes, self._x, self._f):
            cleanup.callback(item.destroy)
        self.snes.setFunction(self._residual, self._f)
        self.snes.setJacobian(self._jacobian, operator.matrix)
        self._always = bool(settings.petsc.keys() & set(_USER_JACOBIANS))
        self._has_user_test = bool(settings.petsc.keys() & set(_USER_TESTS))
        self._configured = False
        self._has_solved = False
        self._rate = 1.0  # Each iteration's change is this fraction of the one before.

    def refresh(self, equations: Equations, x: Array) -> None:
        super().refresh(equations, x)
        self._rate = 1.0

    def _adopt(self, ksp: Any) -> None:
        """Give the SNES a new KSP. The first time, also apply the user's options."""
        self.snes.setKSP(ksp)
        if not self._configured:
            with temporary_options(_DEFAULTS, False):
                self.snes.setFromOptions()
            self.snes.setConvergenceTest(self._judge)
            self._is_preconditioned = self.snes.getType() in _JACOBIAN_FREE and not self.snes.hasNPC()
            self._configured = True

    def solve(self, equations: Equations, x: Array) -> Array | None:
        """Return the solution, starting from the guess x, or None if SNES does not find it."""
        # The equations hold this solver, and a cycle would keep a finished run's arrays alive.
        self._equations: Equations = weakref.proxy(equations)
        self._iterate = x  # This is the last iterate that the convergence test has seen.
        self._iterate_residual: Array | None = None
        # These are the point and the residual of the last evaluation.
        self._evaluated: tuple[Array, Array] | None = None
        self._change = math.inf
        self._is_solved = False
        self._rate = min(1.0, _DOUBT * self._rate)
        self._x.array_w[:] = x.T.ravel()
        try:
            with self.krylov.solving() if self.krylov.late else nullcontext():
                self.snes.solve(None, self._x)
        except PETSc.Error:
            with petsc_errors(self.comm, self._error):
                raise
        self._has_solved = True
        if self.snes.getConvergedReason() <= 0:
            return None
        x = self._rows(self._x)
        if not self._is_solved:  # Some types of SNES, and some options, make it stop without asking.
            self._is_solved = self._is_accurate(x)
        return x if self._is_solved else None

    def _error(self, said: str) -> Exception:
        if not self._has_solved and (options := self._users_options()):
            return InputError(f"PETSc cannot use {options} here: {said.rstrip('.')}. Correct it, or leave it out.")
        return RunError(f"the nonlinear solve failed: {said}")

    def _users_options(self) -> str:
        names = [name for name in self._options if name.startswith(("snes_", "npc_", "ksp_"))]
        return " ".join(f"-{name} {self._options[name]}".rstrip() for name in names)

    def better_guess(self, equations: Equations, x: Array) -> Array:
        """Return a guess near the solution, by Newton's method with a new Jacobian and a line search in each iteration.

        This is for a term with an infinite slope, such as a root, on which no single Jacobian converges.
        """
        for _ in range(_DAMPED_ITERATIONS):
            residual = equations.residual(x)
            if not allreduce(self.comm, np.isfinite(residual).all(), MPI.LAND):
                x = np.zeros_like(x)  # The guess has left the domain of some term, in which the last step ended.
                residual = equations.residual(x)
            self.refresh(equations, x)
            direction = -self.response(residual)
            scale = self._to_nodes / equations.tolerances(x + direction)[0]
            weights = direction * scale * scale / self._shifts

            def slope(length: float, x: Array = x, direction: Array = direction, weights: Array = weights) -> float:
                return float(allreduce(self.comm, np.vdot(weights, equations.residual(x + length * direction))))

            length = step_length(slope)
            if not length:
                break
            x = x + length * direction
            if allreduce(self.comm, np.abs(direction * scale).max(), MPI.MAX) * max(1.0, abs(length)) <= 1:
                break
        return x

    @property
    def iterations(self) -> tuple[int, int]:
        """Return the numbers of Newton's iterations and of the KSP's in the last solve."""
        return self.snes.getIterationNumber(), self.snes.getLinearSolveIterations()

    def failure(self) -> str:
        """Return why the last solve failed, and what to try."""
        code = self.snes.getConvergedReason()
        reason = reason_of(code, PETSc.SNES.ConvergedReason)
        if reason == "DIVERGED_LINEAR_SOLVE":
            return f"the linear solve {self.krylov.failure().rstrip('.')}"
        outcome = f"stopped with {reason} before it had converged" if code > 0 else f"failed with {reason}"
        if options := self._users_options():
            return f"the nonlinear solve {outcome}. Try it without {options}, and check that the terms are smooth"
        return f"the nonlinear solve {outcome}. Check that the terms are finite and smooth there"

    def response(self, loads: Array) -> Array:
        if self._options.keys() & {"snes_mf", "snes_mf_operator"}:  # Their differences hold only within an iteration.
            self.krylov.ksp.setOperators(self.operator.matrix)
        return super().response(loads)

    def _residual(self, snes: Any, x: Any, f: Any) -> None:
        point = self._rows(x)
        residual = self._equations.residual(point)
        self._evaluated = point, residual
        if self._iterate_residual is None:
            self._iterate_residual = residual
        f.array_w[:] = (self.response(residual) if self._is_preconditioned else residual).T.ravel()

    def _jacobian(self, snes: Any, x: Any, operator: Any, matrix: Any) -> None:
        if self._always:
            self._equations.linearise(self._rows(x))
        if operator != matrix:  # Under -snes_mf_operator, this tells the operator the new point.
            operator.assemble()

    def _judge(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop once the error that is left is well below that of the step, and the user's own test is met too."""
        reasons = PETSc.SNES.ConvergedReason
        if not iteration:
            self._first_norm = norms[2]
            self._is_solved = norms[2] == 0 and not self._is_preconditioned
            return int(reasons.CONVERGED_FNORM_ABS if self._is_solved else reasons.CONVERGED_ITERATING)
        self._is_solved = self._is_accurate(self._rows(snes.getSolution()))
        if self._is_solved and (not self._has_user_test or self._meets_user_test(*norms)):
            return int(reasons.CONVERGED_FNORM_RELATIVE)
        is_diverging = not self._is_solved and not self._rate < 2
        return int(reasons.DIVERGED_DTOL if is_diverging else reasons.CONVERGED_ITERATING)

    def _meets_user_test(self, x_norm: float, change_norm: float, residual_norm: float) -> bool:
        """Apply PETSc's usual test, with the tolerances of -snes_rtol, -snes_atol and -snes_stol."""
        rtol, atol, stol, _ = self.snes.getTolerances()
        return bool(residual_norm <= max(atol, rtol * self._first_norm) or change_norm < stol * x_norm)

    def _is_accurate(self, x: Array) -> bool:
        """Return whether the new iterate x is within the tolerance of the solution.

        The residual over the shift bounds the error, but overstates it where the equation is stiff. An iteration that
        converges at the rate r leaves r / (1 - r) times its last change. Two rates are tried, and the worse counts.
        That of the changes gives a factor of at most 1, which also holds before it has been measured. That of the
        residual exposes a change that is small only because of damping, a failed linear solve or a wrong Jacobian.
        """
        if self._evaluated and allreduce(self.comm, (self._evaluated[0] == x).all(), MPI.LAND):
            residual = self._evaluated[1]
        else:
            residual = self._equations.residual(x)
        before = residual if self._iterate_residual is None else self._iterate_residual
        tolerance, rounding = self._equations.tolerances(x)
        nodal = np.abs([x - self._iterate, residual / self._shifts, before / self._shifts, residual]) * self._to_nodes
        sizes = allreduce(self.comm, np.fmin(nodal.max(axis=2), np.inf), MPI.MAX)  # This turns NaN into inf.
        relative = sizes[:3] / tolerance.T
        change, bound, bound_before = relative.max(axis=1).tolist()
        beyond_rounding = float(relative[1].max(initial=0.0, where=sizes[3] > rounding[:, 0]))

        if self._change < math.inf:
            self._rate = change / self._change
        self._iterate = x
        self._iterate_residual = residual
        self._change = max(change, 1e-300)
        if bound <= 1 or (self._equations.ends_at_rounding and np.all(sizes[3] <= rounding[:, 0])):
            return True
        if not beyond_rounding < bound_before:
            return False
        by_changes = min(1.0, self._rate / max(1 - self._rate, 1e-3))
        by_residual = beyond_rounding / (bound_before - beyond_rounding)
        return bool(change * max(by_changes, by_residual) <= 1)
