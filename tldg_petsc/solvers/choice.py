"""Picking the preconditioner that finishes the run soonest.

Costs are nanoseconds on one core, fitted to timings like those in docs/solvers.md. Only their ratios matter.
"""

import math

from ..parallel import PETSc
from ..space.grid import Grid
from .separable import KroneckerSum


def factor_size(grid: Grid) -> tuple[float, float]:
    """The entries of a sparse Cholesky factor in 2D or 3D, and the time to compute them."""
    *across, longest = sorted(grid.global_shape)
    m, n = grid.basis.size, grid.global_size
    separator, pieces = m * math.prod(across), longest / across[-1]
    entries = 8 * n * m * math.log2(1 + across[0] / m) * (1 if grid.dimension == 2 else 1.5)
    if grid.dimension == 3:
        entries += 2 * pieces * separator**2
    return entries, 5000 * n + (0.5 if grid.dimension == 2 else 0.14) * pieces * separator**3


def choose(grid: Grid, nearest: KroneckerSum, symmetric: bool, steps: int, memory: float) -> str:
    n, ranks = grid.global_size, grid.comm.size
    product = 3 * grid.basis.size * grid.dimension  # with the matrix, per unknown

    def iterated(first: float, each: float) -> float:
        """Guesses from earlier levels cut the iterations more and more, but a solve never costs less than three."""
        return n * each * (first * steps**0.6 + 3 * steps) / ranks

    dense = [length for a, length in enumerate(grid.global_shape) if a != nearest.banded]
    transform = 5 + sum(dense) / 8 + 15 * (nearest.banded is not None)
    iterations = 9 * math.sqrt(nearest.contrast) + 10 * nearest.skew * (1 + nearest.skew)
    costs = {"multigrid": 1000 * n / ranks + iterated(12 + 7 * grid.basis.degree, 8 * product)}
    if 48 * max(dense) ** 2 < memory:
        stepping = steps * n * transform / ranks if nearest.exact else iterated(iterations, transform + 1.3 * product)
        costs["diagonalisation"] = 0.3 * sum(length**3 for length in dense) + stepping

    entries, factoring = (size * (1 if symmetric else 1.7) for size in factor_size(grid))
    sharing = math.sqrt(ranks)
    if not PETSc.Sys.hasExternalPackage("mumps"):  # PETSc's own LU: slower to factor, and the same on every rank
        entries, factoring, sharing = 2 * entries, 20 * factoring, 1
    if 24 * entries / sharing < memory and entries < 2**31:
        costs["direct"] = (factoring + steps * (200 * n + 2 * factor_size(grid)[0])) / sharing
    return min(costs, key=costs.__getitem__)
