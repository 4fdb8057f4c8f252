"""Picking the preconditioner that finishes the run soonest.

Costs are nanoseconds on one core, fitted to timings like those in docs/solvers.md. Only their ratios matter.
"""

import math

from ..runtime.parallel import PETSc
from ..space.box.grid import Grid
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


def sparse_direct(grid: Grid, symmetric: bool, steps: int) -> tuple[float, float, str]:
    """The time, the bytes per rank and the name of the quickest package for a sparse factorisation."""
    entries, factoring = factor_size(grid)
    solving = steps * (200 * grid.global_size + 2 * entries)
    size, factoring = (24 * entries, factoring) if symmetric else (40 * entries, 1.7 * factoring)
    sharing = math.sqrt(grid.comm.size)
    # PETSc's own LU is always there, but it is slow to factor, and every rank repeats it.
    found = [(20 * factoring + 0.8 * solving, 48 * entries, "petsc")]
    if PETSc.Sys.hasExternalPackage("mumps"):
        found.append(((factoring + solving) / sharing, size / sharing, "mumps"))
    if PETSc.Sys.hasExternalPackage("suitesparse") and symmetric and grid.comm.size == 1:
        found.append((2 * factoring + 0.7 * solving, size, "cholmod"))
    return min(found)


def choose(grid: Grid, nearest: KroneckerSum, symmetric: bool, steps: int, memory: float) -> str:
    n, ranks = grid.global_size, grid.comm.size
    product = 3 * grid.basis.size * grid.dimension  # with the matrix, per unknown

    def iterated(first: float, each: float) -> float:
        """Guesses from earlier levels cut the iterations more and more, but a solve has a fixed cost too."""
        return n * each * (first * min(steps**0.8, 3 * steps**0.35) + 2.5 * steps) / ranks

    dense = [length for a, length in enumerate(grid.global_shape) if a != nearest.banded]
    transform = 5 + sum(dense) / 8 + 15 * (nearest.banded is not None)
    iterations = 9 * math.sqrt(nearest.contrast) + 10 * nearest.skew * (1 + nearest.skew)
    sweeps = (12 + 7 * grid.basis.degree) * (1 if symmetric else 2)
    costs = {"multigrid": 1000 * n / ranks + iterated(sweeps, 5.5 * product)}
    if 48 * max(dense) ** 2 < memory:
        stepping = steps * n * transform / ranks if nearest.exact else iterated(iterations, transform + 1.3 * product)
        costs["diagonalisation"] = 0.3 * sum(length**3 for length in dense) + stepping
    time, size, _ = sparse_direct(grid, symmetric, steps)
    if size < min(memory, 4e10):  # beyond that, 32-bit indices overflow
        costs["direct"] = time
    return min(costs, key=costs.__getitem__)
