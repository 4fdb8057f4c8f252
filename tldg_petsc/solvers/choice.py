"""Picking the preconditioner that finishes the run soonest.

Costs are nanoseconds on one core, fitted to the timings in docs/solvers.md. Only their ratios matter.
"""

import math

from ..parallel import PETSc
from ..space.grid import Grid
from .separable import KroneckerSum


def factor_entries(grid: Grid) -> float:
    """Entries in a triangular factor under nested dissection."""
    sides = sorted(axis.cells for axis in grid.axes)
    m = grid.basis.size
    if grid.dimension == 1:
        return 2.0 * m * grid.global_size
    if grid.dimension == 2:
        return grid.global_size * m * (2 + 2.5 * math.log2(sides[0]))
    return grid.global_size * m * m * (2 + 2.2 * sides[0] * (1 + 0.5 * math.log2(sides[1] / sides[0])))


def choose(grid: Grid, nearest: KroneckerSum, symmetric: bool, steps: int, memory: float) -> str:
    n, ranks = grid.global_size, grid.comm.size
    stencil = 3 * grid.basis.size * grid.dimension

    dense = [length for a, length in enumerate(grid.global_shape) if a != nearest.banded]
    apply = 5 + sum(dense) / 8 + 15 * (nearest.banded is not None)
    iterations = 5 * math.sqrt(nearest.contrast) + 400 * nearest.skew
    each = apply if nearest.exact else iterations * (apply + stencil)
    costs = {
        "diagonalisation": 0.3 * sum(length**3 for length in dense) + steps * n * each / ranks,
        "multigrid": n * stencil * (100 + steps * 100) / ranks,
    }
    if 48 * max(dense) ** 2 > memory:
        del costs["diagonalisation"]

    entries = factor_entries(grid) * (1 if symmetric else 2)
    sharing = math.sqrt(ranks) if PETSc.Sys.hasExternalPackage("mumps") else 1
    if 30 * entries / sharing < memory and entries < 2**31:
        costs["direct"] = (n * 4000 + 0.3 * entries**2 / n + steps * 2.5 * entries) / sharing
    return min(costs, key=costs.__getitem__)
