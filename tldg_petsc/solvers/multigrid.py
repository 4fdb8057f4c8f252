"""Multigrid for DG on PCMG: lower the degree down to cell means, and hand those to algebraic multigrid."""

import math
from typing import Any

import numpy as np

from ..parallel import PETSc
from ..space.basis import Basis, outer
from ..space.grid import Grid


def multigrid_options(symmetric: bool, degree: int) -> dict[str, str]:
    algebraic = {"pc_type": "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"}
    if algebraic["pc_type"] == "gamg":  # without a threshold, aggregates straddle jumps in kappa
        algebraic |= {"pc_gamg_threshold": "0.05", "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
    if degree == 0:
        return algebraic
    return {
        "pc_type": "mg",
        "pc_mg_galerkin": "both",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": "1",
        # Gauss-Seidel diverges on high-order upwind blocks.
        "mg_levels_pc_type": "sor" if symmetric else "bjacobi",
        "mg_coarse_ksp_type": "preonly",
        **{f"mg_coarse_{name}": value for name, value in algebraic.items()},
    }


def add_levels(pc: Any, grid: Grid) -> None:
    degrees = [grid.basis.degree]
    while degrees[0] > 0:
        degrees.insert(0, degrees[0] // 2)
    pc.setType("mg")
    pc.setMGLevels(len(degrees))
    for level in range(1, len(degrees)):
        matrix = _interpolation(grid, Basis(degrees[level - 1]), Basis(degrees[level]))
        pc.setMGInterpolation(level, matrix)
        matrix.destroy()


def _interpolation(grid: Grid, coarse: Basis, fine: Basis) -> Any:
    """The embedding of one degree in a higher one. It acts within cells, so within ranks."""
    counts, d = [len(cells) for cells in grid.cells], grid.dimension
    block = coarse.values(fine.nodes) * fine.constant[:, None]
    order = [*range(0, 2 * d, 2), *range(1, 2 * d, 2)]
    values = outer([np.tile(block, (n, 1)) for n in counts]).transpose(order)
    rows, columns = math.prod(counts) * fine.size**d, math.prod(counts) * coarse.size**d
    reached = [np.repeat(np.arange(n * coarse.size).reshape(n, -1), fine.size, 0) for n in counts]
    indices = np.arange(columns, dtype=PETSc.IntType).reshape([n * coarse.size for n in counts])
    indices = indices[np.ix_(*[index.ravel() for index in reached])]
    indices = indices.reshape([n for index in reached for n in index.shape]).transpose(order).ravel()
    indices += grid.comm.exscan(columns) or 0
    if coarse.degree == 0:
        # With plain cell means as unknowns, the smooth vector is all ones, as algebraic multigrid assumes.
        scale = outer([np.repeat(np.sqrt(widths), fine.size) for widths in grid.widths])
        values = values * scale.reshape(values.shape)
    starts = np.arange(rows + 1, dtype=PETSc.IntType) * coarse.size**d
    return PETSc.Mat().createAIJ([(rows, None), (columns, None)], csr=(starts, indices, values.ravel()), comm=grid.comm)
