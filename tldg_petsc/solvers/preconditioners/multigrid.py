"""Multigrid for DG on PCMG. It smooths at the full degree, and leaves a low-order problem to algebraic multigrid.

That problem is usually the one for the cell means. Those are too coarse at a high degree, and blind to stretched cells,
so on a box finite volumes on the nodes then take their place. On a mesh, continuous linear functions are added. They
follow smooth error, while the means follow jumps. Levels of intermediate degree would cost more than they save.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.functions import Array
from ...runtime.budget import BYTES_PER_ENTRY
from ...runtime.parallel import PETSc
from ..interface import ANY_PIVOT, Setup, System

# The five constants of the cost model were fitted to timings. Setting up takes this many nanoseconds for each unknown.
_SET_UP = 1000
# Setting up takes this many instead if the coarse problem is on the nodes.
_SET_UP_ON_NODES = 4000
# An iteration takes as long as this many products with the matrix.
_PRODUCTS = 5.5
# A coarse cycle on the nodes adds this many nanoseconds for each unknown.
_CYCLE_ON_NODES = 150
# A solve takes about this many such cycles.
_ITERATIONS_ON_NODES = 20
# The Galerkin operator of the cell means is scaled by this, because steps between means are stiffer than the smooth
# error that they stand for. It is the usual over-correction of aggregation multigrid.
_COARSE_SCALE = 0.5
# The diagonal of the smoother's matrix gains this fraction of the CFL rates. This and the next two values are
# empirical, and keep ILU(0) stable.
_DAMPING = 0.25
# On a box, no further damping is needed up to this degree.
_STABLE_DEGREE = 3
# Each higher degree enlarges the diagonal by this fraction.
_DAMPING_BY_DEGREE = 0.05


class Multigrid:
    """A preconditioner that smooths the DG solution, and corrects it by solving a coarse problem of low order."""

    needs_entries = True

    def __init__(self, system: System) -> None:
        self.system = system
        self.space = system.space

    def applies(self) -> bool:
        return True

    @cached_property
    def _low_order(self) -> Callable[[float | Array], Any] | None:
        return self.space.low_order_operator()

    @property
    def _is_on_nodes(self) -> bool:
        return self._low_order is not None

    def cost(self) -> float:
        system = self.system
        each = _PRODUCTS * self.system.product
        is_assembled = system.operator.action.getType() != "python"
        if not is_assembled and BYTES_PER_ENTRY * system.per_unknown(system.product) > system.spare_ram:
            return math.inf
        if self._is_on_nodes:
            setting_up = system.workload.shifts * system.per_unknown(_SET_UP_ON_NODES)
            return setting_up + system.iterating(_ITERATIONS_ON_NODES, each + _CYCLE_ON_NODES)
        iterations = (12 + 7 * self.space.degree) * (1 if self.space.symmetric else 2) * self.space.anisotropy**0.33
        return system.workload.shifts * system.per_unknown(_SET_UP) + system.iterating(iterations, each)

    def update(self, system: System) -> bool:
        return False  # The coarse levels depend on the shift.

    def set_up(self, pc: Any, cleanup: ExitStack) -> Setup:
        if PETSc.Options().getInt("pc_mg_levels", 2) != 2:
            raise InputError("-pc_mg_levels: there are two, and the coarse one is algebraic multigrid. Leave it out.")
        # Both are in plain values, so that the smooth vector is all ones, as algebraic multigrid assumes.
        interpolation, coarse = self._on_nodes() if self._is_on_nodes else self._on_means()
        matrix = self.system.matrix
        smoothed = self._smoothed()
        for item in (interpolation, coarse, *([smoothed] if smoothed else [])):
            cleanup.callback(item.destroy)
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, interpolation)
        pc.getMGCoarseSolve().setOperators(coarse)
        pc.getMGSmoother(1).setOperators(matrix, smoothed or matrix)
        return Setup("multigrid", exact=False, defaults=self._defaults())

    def _on_means(self) -> tuple[Any, Any]:
        """Return the interpolation from the cell means, and from any linear functions, and the Galerkin operator."""
        constants = self.space.p0_prolongation()
        coarse = self.system.matrix.ptap(constants)
        if not self.space.symmetric or not self.space.degree:
            return constants, coarse
        p1_prolongation = self.space.p1_prolongation()
        if p1_prolongation is None:
            coarse.scale(_COARSE_SCALE)
            return constants, coarse
        # The two corrections add up. Coupling them would make the problem singular, since both hold the constants.
        coarse = _joined([[coarse, None], [None, self.system.matrix.ptap(p1_prolongation)]])
        return _joined([[constants, p1_prolongation]]), coarse

    def _on_nodes(self) -> tuple[Any, Any]:
        """Return the interpolation from the nodal values, and the finite volume operator on those."""
        space = self.space
        assert self._low_order is not None
        coarse = self._low_order(self.system.shift)
        one = coarse.createVecRight()
        one.array_w[:] = space.one
        coarse.diagonalScale(one, one)
        one.destroy()
        columns = np.arange(*coarse.getOwnershipRange(), dtype=PETSc.IntType)
        rows = np.arange(len(space.one) + 1, dtype=PETSc.IntType), columns, space.one
        return PETSc.Mat().createAIJ(coarse.getSizes(), csr=rows, comm=space.comm), coarse

    def _smoothed(self) -> Any:
        """Return the matrix that the smoother works on, or None if that is the system's own."""
        if not self.space.symmetric:
            return self._damped()
        return self._blocked() if self._is_by_cells else None

    @property
    def _is_by_cells(self) -> bool:
        """Return whether Gauss-Seidel is to solve for whole cells, as it must in simplices of a high degree."""
        return self.space.is_simplicial and self.space.degree > 2

    def _defaults(self) -> dict[str, str]:
        """Return PETSc's options for the smoother and the coarse solver."""
        smoother = {
            "ksp_type": "richardson",
            "ksp_max_it": "1",
            # Gauss-Seidel diverges on upwinding of a high order.
            "pc_type": "sor" if self.space.symmetric else "bjacobi",
            "pc_sor_lits": "1" if self._is_on_nodes or self._is_by_cells else str(1 + self.space.degree // 3),
            **_prefixed("sub_", ANY_PIVOT),
        }
        coarse = {"ksp_type": "preonly", "pc_type": "hypre"}
        if not PETSc.Sys.hasExternalPackage("hypre"):
            coarse["pc_type"] = "gamg"
            coarse["pc_gamg_threshold"] = "0.05"  # Without a threshold, aggregates straddle jumps in kappa.
            coarse |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
        return _prefixed("mg_levels_", smoother) | _prefixed("mg_coarse_", coarse)

    def _damped(self) -> Any:
        """Return the matrix with a larger diagonal. Without that, fast flow or a high degree makes ILU(0) unstable."""
        damped = self.system.matrix.copy()
        damping = self.system.matrix.getDiagonal()
        # Within a simplex the matrix is full, so that ILU(0) drops nothing there.
        excess = 0 if self.space.is_simplicial else max(self.space.degree - _STABLE_DEGREE, 0)
        damping.abs()
        damping.scale(_DAMPING_BY_DEGREE * excess)
        damping.array += _DAMPING * self.space.cfl_rates()
        damped.setDiagonal(damping, PETSc.InsertMode.ADD_VALUES)
        damping.destroy()
        return damped

    def _blocked(self) -> Any:
        """Return the matrix in blocks of whole cells."""
        matrix = self.system.matrix
        size = math.comb(self.space.degree + len(self.space.extents), self.space.degree)
        starts, columns, values = matrix.getValuesCSR()
        first, stop = matrix.getOwnershipRange()
        near = np.diff(np.append(0, np.cumsum((columns >= first) & (columns < stop)))[starts])
        counts = [(own[::size] // size).astype(PETSc.IntType) for own in (near, np.diff(starts) - near)]
        blocked = PETSc.Mat().createBAIJ(matrix.getSizes(), size, nnz=counts, comm=self.space.comm)
        blocked.setValuesCSR(starts, columns, values)
        blocked.assemble()
        return blocked


def _joined(blocks: list[list[Any]]) -> Any:
    """Return one AIJ matrix that is made of the blocks, and destroy those."""
    nest = PETSc.Mat().createNest(blocks, comm=blocks[0][0].comm)
    joined = nest.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    for item in (nest, *(block for row in blocks for block in row if block is not None)):
        item.destroy()
    return joined


def _prefixed(prefix: str, options: dict[str, str]) -> dict[str, str]:
    return {prefix + name: value for name, value in options.items()}
