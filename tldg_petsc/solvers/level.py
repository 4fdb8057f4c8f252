"""The one KSP that solves every time level, and the checks that keep a bad solve from passing quietly."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from ..problem import Array, Settings
from ..runtime.parallel import PETSc, petsc_errors
from ..space.box.assembly import assemble
from ..space.box.grid import Grid
from ..space.box.ldg import REACH, LineOperator
from .banded import PartitionedLU
from .choice import choose, sparse_direct
from .kronecker import Diagonalisation
from .multigrid import multigrid
from .options import lent, only, unused, warn_of
from .separable import nearest_sum

_SYMMETRIC_PCS = ("none", "jacobi", "pbjacobi", "sor", "icc", "hypre", "gamg")


class LevelSolver:
    """Solves (A + diagonal) x = b. Fill `b`, call `solve`, read `x`."""

    def __init__(
        self,
        grid: Grid,
        operators: Sequence[LineOperator],
        diagonal: Array,
        settings: Settings,
        tolerance: float,
        memory: float,
        cleanup: ExitStack,
    ) -> None:
        self.comm, self.symmetric = grid.comm, not settings.problem.advective
        self._options = only(settings.petsc)
        with petsc_errors(self.comm, lambda said: _refusal(said, settings.petsc)), lent(self._options, True) as own:
            self.matrix = assemble(grid, operators, diagonal)
            pending = unused(own)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        self.norm = self.matrix.norm(PETSc.NormType.INFINITY)
        self.b, self.x = np.zeros(grid.size), np.zeros(grid.size)
        sizes = (grid.size, grid.global_size)
        self._b, self._x = (PETSc.Vec().createWithArray(v, sizes, comm=self.comm) for v in (self.b, self.x))
        self.ksp = PETSc.KSP().create(self.comm)
        for item in (self.matrix, self._b, self._x, self.ksp):
            cleanup.callback(item.destroy)
        self.ksp.setOperators(self.matrix)

        with petsc_errors(self.comm, lambda said: _refusal(said, settings.petsc)), lent(self._options, True):
            self.name, exact, defaults = self._precondition(grid, operators, diagonal, settings, memory, cleanup)
            defaults.setdefault("ksp_type", "preonly" if exact else "cg" if self.symmetric else "gmres")
            if PETSc.Options().getString("ksp_type", defaults["ksp_type"]) != "preonly":
                defaults |= {"ksp_rtol": repr(tolerance), "ksp_max_it": "5000"}
                guess = "2,24" if self.symmetric else "1,16"  # the best in the span of so many earlier levels
                defaults |= {} if exact else {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": guess}
            with lent(defaults, False):
                self.ksp.setFromOptions()
                self.ksp.setUp()
                self.ksp.setUpOnBlocks()
            # PETSc reads some options anew at each solve, so these must be lent again then.
            self._late = [name for name in unused(pending) if name not in settings.unremarked]
        self.iterative = self.ksp.getType() != "preonly"
        self._slack = 1e-12 + 100 * self.ksp.getTolerances()[0] * self.iterative
        self._solves = 0

    def _precondition(
        self,
        grid: Grid,
        operators: Sequence[LineOperator],
        diagonal: Array,
        settings: Settings,
        memory: float,
        cleanup: ExitStack,
    ) -> tuple[str, bool, dict[str, str]]:
        """Set up the PC. Return its name, whether it is an exact inverse, and default options for it."""
        name, pc = settings.solver, self.ksp.getPC()
        pivot = {"pc_factor_zeropivot": "1e-300"}  # the default is an absolute 1e-14, which SI units can undercut
        given = PETSc.Options().getString("pc_type", "")
        if given == "mg":  # with no DM, only our levels can make it work
            name = "multigrid"
        elif given:
            if given in ("icc", "cholesky") and not self.symmetric:
                raise InputError(
                    f"-pc_type {given} needs a symmetric matrix, and advection spoils that. Use lu or ilu."
                )
            exact = given in ("lu", "cholesky", "redundant", "svd")
            krylov = {} if exact or given in _SYMMETRIC_PCS else {"ksp_type": "gmres"}
            return f"PETSc's {given}", exact, pivot | krylov
        if name in ("auto", "diagonalisation") and grid.dimension == 1:
            name = "direct"  # the only axis is the banded one
        if name in ("auto", "diagonalisation"):
            nearest = nearest_sum(grid, operators, diagonal)
            if name == "auto":
                name = choose(grid, nearest, self.symmetric, settings.stepping.steps, memory)
            if name == "diagonalisation":
                context = Diagonalisation(grid, nearest, cleanup)
                pc.setType("python")
                pc.setPythonContext(context)
                return "fast diagonalisation", context.exact, {}
        if name == "multigrid":
            if PETSc.Options().getInt("pc_mg_levels", 2) != 2:
                raise InputError(
                    "-pc_mg_levels: there are two, and the coarse one is algebraic multigrid. Leave it out."
                )
            return name, False, multigrid(pc, grid, self.symmetric, cleanup)
        if grid.dimension == 1 and self.comm.size > 1:
            pc.setType("python")
            pc.setPythonContext(PartitionedLU(self.comm, self.matrix, 1, REACH * grid.basis.size, cleanup))
            return "direct (partitioned banded LU)", True, {}
        if grid.dimension == 1:
            return "direct (banded LU)", True, pivot | {"pc_type": "lu", "pc_factor_mat_ordering_type": "natural"}
        factorisation = "cholesky" if self.symmetric else "lu"
        package = sparse_direct(grid, self.symmetric, settings.stepping.steps)[2]
        if package == "cholmod" and np.finfo(float).eps * self.norm > 0.1 * diagonal.min():
            # Rounding can make the matrix indefinite, and CHOLMOD then gives up.
            package = "mumps" if PETSc.Sys.hasExternalPackage("mumps") else "petsc"
        if package != "petsc":
            options = {"pc_type": factorisation, "pc_factor_mat_solver_type": package}
            if package == "mumps" and grid.dimension == 2:  # approximate minimum fill is the quickest ordering there
                options["mat_mumps_icntl_7"] = "2"
            return f"direct ({package.upper()} {factorisation})", True, options
        if self.comm.size > 1:
            options = {"pc_type": "redundant", "redundant_pc_factor_zeropivot": "1e-300"}
            return "direct (sparse LU on every rank)", True, options
        return "direct (sparse LU)", True, pivot | {"pc_type": "lu"}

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
        if self._solves.bit_count() == 1 or self._solves % 256 == 0:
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
        if misfit > 1e-6 * load + 1e-290 and misfit > self._slack * self.norm * self._x.norm(largest):
            raise RunError(
                f"the solve at step {step} left a relative residual of {misfit / load:.1e}: -ksp_type "
                f"{self.ksp.getType()} with {self.name} does not solve the system. "
                "Leave out -ksp_type, or use -tldg_solver direct."
            )


def _refusal(said: str, options: dict[str, Any]) -> InputError:
    """PETSc rarely names the option that it objects to, but it quotes the value."""
    quoted = [k for k, v in options.items() if len(v) > 1 and re.search(rf"(?<!\w){re.escape(v)}(?!\w)", said)]
    culprits = " ".join(f"-{name} {options[name]}" for name in quoted or options) or "the default solver"
    return InputError(f"PETSc cannot use {culprits}: {said.rstrip('.')}. Correct it, or choose another -tldg_solver.")
