"""The one KSP that solves every time level, and the checks that keep a bad solve from passing quietly."""

import re
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from ..problem import Array, Settings
from ..runtime.parallel import PETSc, petsc_errors
from ..space.interface import Operator
from .choice import choose
from .interface import Setup, System
from .options import lent, only, unused, warn_of

_CHECK_EVERY = 256  # solves, besides every power of two
_FAILED = 1e-6  # a relative residual that no sound solve leaves, unless rounding explains it


class LevelSolver:
    """Solves (A + shift) x = b for one shift, in the given arrays."""

    def __init__(
        self,
        space: Operator,
        shift: float | Array,
        arrays: tuple[Array, Array],
        settings: Settings,
        tolerance: float,
        memory: float,
        cleanup: ExitStack,
    ) -> None:
        self.comm, self._options, self._solves = space.comm, only(settings.petsc), 0
        self.b, self.x = arrays
        sizes = (space.size, space.global_size)
        self._b, self._x = (PETSc.Vec().createWithArray(v, sizes, comm=self.comm) for v in arrays)
        self.ksp = PETSc.KSP().create(self.comm)
        for item in (self._b, self._x, self.ksp):
            cleanup.callback(item.destroy)

        with petsc_errors(self.comm, lambda said: _refusal(said, settings.petsc)), lent(self._options, True) as own:
            self.matrix = space.matrix(shift)
            cleanup.callback(self.matrix.destroy)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, space.symmetric)
            self.norm = self.matrix.norm(PETSc.NormType.INFINITY)
            self.ksp.setOperators(self.matrix)
            system = System(space, shift, self.matrix, self.norm, solves=settings.stepping.steps, memory=memory)
            setup = choose(system, settings.solver).set_up(self.ksp.getPC(), cleanup)
            with lent(_defaults(setup, space.symmetric, tolerance), False):
                self.ksp.setFromOptions()
                self.ksp.setUp()
                self.ksp.setUpOnBlocks()
            # PETSc reads some options anew at each solve, so these must be lent again then.
            self._late = [name for name in unused(own) if name not in settings.unremarked]
        self.name, self.iterative = setup.name, self.ksp.getType() != "preonly"
        self._slack = 1e-12  # the residual that is no fault, relative to |A| |x|
        if self.iterative:
            self._slack += 100 * self.ksp.getTolerances()[0]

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
        if misfit > _FAILED * load + 1e-290 and misfit > self._slack * self.norm * self._x.norm(largest):
            raise RunError(
                f"the solve at step {step} left a relative residual of {misfit / load:.1e}: -ksp_type "
                f"{self.ksp.getType()} with {self.name} does not solve the system. "
                "Leave out -ksp_type, or use -tldg_solver direct."
            )


def _defaults(setup: Setup, symmetric: bool, tolerance: float) -> dict[str, str]:
    """The preconditioner's options, and those of the Krylov method that suits it."""
    defaults = dict(setup.defaults)
    krylov = "cg" if symmetric else "gmres"
    defaults.setdefault("ksp_type", "preonly" if setup.exact else krylov)
    if PETSc.Options().getString("ksp_type", defaults["ksp_type"]) == "preonly":
        return defaults
    defaults |= {"ksp_rtol": repr(tolerance), "ksp_max_it": "5000"}
    if not setup.exact:  # start from the best in the span of so many earlier levels
        defaults |= {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "2,24" if symmetric else "1,16"}
    return defaults


def _refusal(said: str, options: dict[str, Any]) -> InputError:
    """PETSc rarely names the option that it objects to, but it quotes the value."""
    quoted = [k for k, v in options.items() if len(v) > 1 and re.search(rf"(?<!\w){re.escape(v)}(?!\w)", said)]
    culprits = " ".join(f"-{name} {options[name]}" for name in quoted or options) or "the default solver"
    return InputError(f"PETSc cannot use {culprits}: {said.rstrip('.')}. Correct it, or choose another -tldg_solver.")
