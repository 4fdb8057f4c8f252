"""Multigrid for DG on PCMG: smooth at full degree, and hand the cell means to algebraic multigrid.

Levels of intermediate degree cost more than they save, because their Galerkin operators have dense cell blocks.
"""

from contextlib import ExitStack
from typing import Any

from ..errors import InputError
from ..runtime.parallel import PETSc
from .interface import ANY_PIVOT, Setup, System

_SET_UP = 1000  # ns for an unknown
_PRODUCTS = 5.5  # with the matrix, that an iteration is worth
_COARSE_SCALE = 0.5  # steps between cell means are stiffer than the smooth error that they stand for
_DAMPING = 0.25  # of the crossing rates


class Multigrid:
    def __init__(self, system: System) -> None:
        self.system, self.space = system, system.space

    def applies(self) -> bool:
        return True

    def cost(self) -> float:
        iterations = (12 + 7 * self.space.degree) * (1 if self.space.symmetric else 2)
        setting_up = self.system.usage.shifts * self.system.per_unknown(_SET_UP)
        return setting_up + self.system.iterating(iterations, _PRODUCTS * self.system.product)

    def follow(self, system: System) -> bool:
        return False  # the coarse levels depend on the shift

    def set_up(self, pc: Any, cleanup: ExitStack) -> Setup:
        if PETSc.Options().getInt("pc_mg_levels", 2) != 2:
            raise InputError("-pc_mg_levels: there are two, and the coarse one is algebraic multigrid. Leave it out.")
        # From plain cell means, so that the smooth vector is all ones, as algebraic multigrid assumes.
        matrix, interpolation = self.system.matrix, self.space.cell_constants()
        coarse = matrix.ptap(interpolation)
        if self.space.symmetric and self.space.degree:
            coarse.scale(_COARSE_SCALE)
        for item in (interpolation, coarse):
            cleanup.callback(item.destroy)
        smoothed = matrix
        if not self.space.symmetric:
            smoothed = self._damped()
            cleanup.callback(smoothed.destroy)
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, interpolation)
        pc.getMGCoarseSolve().setOperators(coarse)
        pc.getMGSmoother(1).setOperators(matrix, smoothed)
        return Setup("multigrid", exact=False, defaults=self._defaults())

    def _defaults(self) -> dict[str, str]:
        smoother = {
            "ksp_type": "richardson",
            "ksp_max_it": "1",
            "pc_type": "sor" if self.space.symmetric else "bjacobi",  # Gauss-Seidel diverges on high-order upwinding
            "pc_sor_lits": str(1 + self.space.degree // 3),
            **_prefixed("sub_", ANY_PIVOT),
        }
        coarse = {"ksp_type": "preonly", "pc_type": "hypre"}
        if not PETSc.Sys.hasExternalPackage("hypre"):
            coarse["pc_type"] = "gamg"
            coarse["pc_gamg_threshold"] = "0.05"  # without one, aggregates straddle jumps in kappa
            coarse |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
        return _prefixed("mg_levels_", smoother) | _prefixed("mg_coarse_", coarse)

    def _damped(self) -> Any:
        """The matrix with more on its diagonal where the flow is fast, without which its ILU(0) is unstable."""
        damped, damping = self.system.matrix.copy(), self.system.matrix.createVecRight()
        damping.array_w[:] = _DAMPING * self.space.crossing_rates()
        damped.setDiagonal(damping, PETSc.InsertMode.ADD_VALUES)
        damping.destroy()
        return damped


def _prefixed(prefix: str, options: dict[str, str]) -> dict[str, str]:
    return {prefix + name: value for name, value in options.items()}
