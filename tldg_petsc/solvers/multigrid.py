"""Multigrid for DG on PCMG: smooth at full degree, and hand the cell means to algebraic multigrid.

Levels of intermediate degree cost more than they save, because their Galerkin operators have dense cell blocks.
"""

import math
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..problem import Array
from ..runtime.parallel import PETSc, together
from ..space.box.basis import along
from ..space.box.grid import Grid


def multigrid(pc: Any, grid: Grid, symmetric: bool, cleanup: ExitStack) -> dict[str, str]:
    """Give the PC its levels, and return its default options."""
    algebraic = {"pc_type": "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"}
    if algebraic["pc_type"] == "gamg":  # without a threshold, aggregates straddle jumps in kappa
        algebraic |= {"pc_gamg_threshold": "0.05", "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
    matrix, interpolation = pc.getOperators()[0], _interpolation(grid)
    coarse = matrix.ptap(interpolation)
    if symmetric and grid.basis.degree:
        coarse.scale(0.5)  # steps between cell means are stiffer than the smooth error that they stand for
    smoothed = matrix if symmetric else _damped(matrix, grid)
    for item in (interpolation, coarse, smoothed):
        cleanup.callback(item.destroy)
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, interpolation)
    pc.getMGCoarseSolve().setOperators(coarse)
    pc.getMGSmoother(1).setOperators(matrix, smoothed)
    return {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": "1",
        "mg_levels_pc_type": "sor" if symmetric else "bjacobi",  # Gauss-Seidel diverges on high-order upwinding
        "mg_levels_pc_sor_lits": str(1 + grid.basis.degree // 3),
        "mg_levels_sub_pc_factor_zeropivot": "1e-300",
        "mg_coarse_ksp_type": "preonly",
        **{f"mg_coarse_{name}": value for name, value in algebraic.items()},
    }


def _interpolation(grid: Grid) -> Any:
    """From plain cell means, so that the smooth vector is all ones, as algebraic multigrid assumes."""
    counts = [len(cells) for cells in grid.cells]
    cells = np.ravel_multi_index(np.ix_(*[np.repeat(np.arange(n), grid.basis.size) for n in counts]), counts)
    columns = (cells.ravel() + (grid.comm.exscan(math.prod(counts)) or 0)).astype(PETSc.IntType)
    rows = (np.arange(grid.size + 1, dtype=PETSc.IntType), columns, grid.constant().ravel())
    return PETSc.Mat().createAIJ([(grid.size, None), (math.prod(counts), None)], csr=rows, comm=grid.comm)


def _damped(matrix: Any, grid: Grid) -> Any:
    """The matrix with more on its diagonal where the flow is fast, without which its ILU(0) factors are unstable."""
    nodes, m = [grid.basis.nodes] * grid.dimension, grid.basis.size
    crossings: Array = np.zeros(grid.shape)
    with together(grid.comm):
        for a, (axis, widths) in enumerate(zip(grid.axes, grid.widths)):
            spacing = along(np.repeat(widths / m, m), a, grid.dimension)
            crossings += np.abs(grid.sample(axis.velocity, grid.cells, nodes)) / spacing
    damped, damping = matrix.copy(), matrix.createVecRight()
    damping.array_w[:] = 0.25 * crossings.ravel()
    damped.setDiagonal(damping, PETSc.InsertMode.ADD_VALUES)
    damping.destroy()
    return damped
