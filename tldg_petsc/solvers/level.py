"""The one KSP that solves every time level, and the checks that keep a bad solve from passing quietly."""

import re
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from ..problem import Array, Settings
from ..runtime.parallel import MPI, PETSc, petsc_errors, total
from ..space.interface import Operator
from .choice import choose
from .interface import Preconditioner, Setup, System, Usage
from .options import lent, only, unused, warn_of

_CHECK_EVERY = 256  # solves, besides every power of two
_ROUGH = 1e-3
_FAILED = 1e-6  # a relative residual that no sound solve leaves, unless rounding explains it


class LevelSolver:
    """Solves (A + shift) x = b in the given arrays."""

    def __init__(
        self,
        space: Operator,
        arrays: tuple[Array, Array],
        settings: Settings,
        usage: Usage,
        memory: float,
        cleanup: ExitStack,
    ) -> None:
        self.space, self.settings, self.usage, self.memory = space, settings, usage, memory
        self.comm, self._options, self._solves = space.comm, only(settings.petsc), 0
        self.b, self.x = arrays
        sizes = (space.size, space.global_size)
        self._b, self._x = (PETSc.Vec().createWithArray(v, sizes, comm=self.comm) for v in arrays)
        with self._refusing(), lent(self._options, True) as self._unread:
            self.matrix = space.matrix(0.0)
            self._unread = unused(self._unread)
        self._diagonal = self.matrix.getDiagonal()
        for item in (self._b, self._x, self.matrix, self._diagonal):
            cleanup.callback(item.destroy)
        self.norm_of_a = self.matrix.norm(PETSc.NormType.INFINITY)
        self._built = cleanup.enter_context(ExitStack())
        self._preconditioner: Preconditioner | None = None

    def _refusing(self) -> AbstractContextManager[None]:
        return petsc_errors(self.comm, lambda said: _refusal(said, self.settings.petsc))

    def set_shift(self, shift: float | Array, tolerance: float) -> None:
        """The kind of preconditioner is chosen for the first shift, and kept while that is one number."""
        diagonal = self._diagonal.copy()
        diagonal.array_w[:] += shift
        self.matrix.setDiagonal(diagonal)
        diagonal.destroy()
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.space.symmetric)
        self.norm = self.norm_of_a + float(total(self.comm, np.max(shift), MPI.MAX))
        system = System(self.space, shift, self.matrix, self.norm, self.usage, self.memory)
        with self._refusing(), lent(self._options, True):
            if self._preconditioner is None:
                self._build(choose(system, self.settings.solver), tolerance)
                # PETSc reads some options anew at each solve, so these must be lent again then.
                self._late = [name for name in unused(self._unread) if name not in self.settings.unremarked]
            elif self._preconditioner.follow(system):
                if "ksp_rtol" not in self.settings.petsc:
                    self.ksp.setTolerances(rtol=tolerance)
                with lent(self._defaults, False):
                    self._set_up()
            elif np.ndim(shift):  # how far it is from uniform, and so what serves best, changes with the step
                self._build(choose(system, self.settings.solver), tolerance)
            else:
                self._build(type(self._preconditioner)(system), tolerance)

    def _build(self, preconditioner: Preconditioner, tolerance: float) -> None:
        self._built.close()
        self._preconditioner, self.ksp = preconditioner, PETSc.KSP().create(self.comm)
        self._built.callback(self.ksp.destroy)
        self.ksp.setOperators(self.matrix)
        setup = preconditioner.set_up(self.ksp.getPC(), self._built)
        self._defaults = _defaults(setup, self.space.symmetric, tolerance, guessed=bool(self.usage.tolerance))
        with lent(self._defaults, False):
            self.ksp.setFromOptions()
            self._set_up()
        self.name, self.iterative = setup.name, self.ksp.getType() != "preonly"

    def _set_up(self) -> None:
        self.ksp.setUp()
        self.ksp.setUpOnBlocks()

    def solve(self, step: int) -> int:
        """Return the number of iterations."""
        self._b.stateIncrease()  # NumPy wrote to it, so any norm that PETSc remembers is stale
        if self.iterative:
            # At unit size, a solution that has decayed by hundreds of orders neither underflows nor meets -ksp_atol.
            scale = self._b.norm(PETSc.NormType.INFINITY)
            if not 1e-300 < scale < np.inf:
                self.x[:] = 0 * self.b
                return 0
            self._b.scale(1 / scale)
            if self.usage.tolerance:
                self.x /= scale
            self._x.stateIncrease()
        try:
            if self._late:
                self._solve_with_options()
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
        usual = self.ksp.getTolerances()[0]
        self.ksp.setTolerances(rtol=_ROUGH)
        try:
            self.solve(step)
        except RunError:
            self.x[:] = np.nan
        self.ksp.setTolerances(rtol=usual)

    def _solve_with_options(self) -> None:
        with lent(self._options, True):
            self.ksp.solve(self._b, self._x)
            never = unused(self._late) if self._solves == 0 else []
        warn_of(self.comm, never)
        self._late = [name for name in self._late if name not in never]

    def _explain(self, step: int) -> None:
        code, reasons = self.ksp.getConvergedReason(), vars(PETSc.KSP.ConvergedReason)
        reason = next((name for name, value in reasons.items() if value == code and name.isupper()), code)
        if np.isfinite(self._b.norm()):  # otherwise the data are to blame, and the series will say so
            raise RunError(
                f"the solve at step {step} failed with {reason} after {self.ksp.getIterationNumber()} iterations "
                f"({self.ksp.getType()}, {self.name}). Try -tldg_solver direct, or other -ksp_ and -pc_ options."
            )
        self.x[:] = np.nan

    def _check_residual(self, step: int) -> None:
        """Now and then, do not take the KSP's word: it may measure nothing, or through a bad preconditioner."""
        residual, largest = self._b.duplicate(), PETSc.NormType.INFINITY
        self.matrix.mult(self._x, residual)
        residual.axpy(-1, self._b)
        misfit, load = residual.norm(largest), self._b.norm(largest)
        residual.destroy()
        slack = 1e-12  # the residual that is no fault, relative to |A| |x|
        if self.iterative:
            slack += 100 * self.ksp.getTolerances()[0]
        if misfit > _FAILED * load + 1e-290 and misfit > slack * self.norm * self._x.norm(largest):
            raise RunError(
                f"the solve at step {step} left a relative residual of {misfit / load:.1e}: -ksp_type "
                f"{self.ksp.getType()} with {self.name} does not solve the system. "
                "Leave out -ksp_type, or use -tldg_solver direct."
            )


def _defaults(setup: Setup, symmetric: bool, tolerance: float, guessed: bool) -> dict[str, str]:
    """The preconditioner's options, and those of the Krylov method that suits it."""
    defaults = dict(setup.defaults)
    krylov = "cg" if symmetric else "gmres"
    defaults.setdefault("ksp_type", "preonly" if setup.exact else krylov)
    if PETSc.Options().getString("ksp_type", defaults["ksp_type"]) == "preonly":
        return defaults
    defaults |= {"ksp_rtol": repr(tolerance), "ksp_max_it": "5000"}
    if guessed:
        defaults |= {"ksp_initial_guess_nonzero": "true", "ksp_divtol": "1e100"}  # a poor guess is no divergence
    elif not setup.exact:  # start from the best in the span of so many earlier levels
        defaults |= {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "2,24" if symmetric else "1,16"}
    return defaults


def _refusal(said: str, options: dict[str, Any]) -> InputError:
    """PETSc rarely names the option that it objects to, but it quotes the value."""
    quoted = [k for k, v in options.items() if len(v) > 1 and re.search(rf"(?<!\w){re.escape(v)}(?!\w)", said)]
    culprits = " ".join(f"-{name} {options[name]}" for name in quoted or options) or "the default solver"
    return InputError(f"PETSc cannot use {culprits}: {said.rstrip('.')}. Correct it, or choose another -tldg_solver.")
