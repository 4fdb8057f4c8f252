"""A low-order operator for multigrid: finite volumes on the nodes of a box.

Each node has a control volume within its cell, whose size is the node's Gauss weight. The two-point diffusion operator
on those volumes is within a small factor of the LDG operator, at any degree and however the cells are stretched.
Algebraic multigrid works well on it.
"""

from typing import Any

import numpy as np

from ...model.functions import Array
from ...runtime.parallel import MPI, allreduce, collective_errors
from .assembly import assemble
from .grid import Grid
from .lines import REACH, LineOperator, Lines

# From this degree on, the cell means are too coarse a level for multigrid. This and the next two values are empirical,
# and `scripts/benchmark multigrid` shows the iterations that they give.
_HIGH_DEGREE = 4
# They are also too coarse if the square of the cells' aspect ratio exceeds this.
_STRETCHED = 20.0
# Beyond this contrast of kappa within a cell, finite volumes no longer resemble the cell's polynomial.
_CUT = 20.0


def are_cell_means_too_coarse(grid: Grid, operators: list[LineOperator]) -> bool:
    """Return whether multigrid had better coarsen to finite volumes on the nodes than to the cells' means."""
    if _stretch(grid, operators) > _STRETCHED:
        return True
    return grid.basis.degree >= _HIGH_DEGREE and _contrast_within_cells(grid) < _CUT


def finite_volumes(grid: Grid, diagonal: Array) -> Any:
    """Return the finite-volume diffusion operator plus diag(`diagonal`), as a new PETSc Mat that acts on states."""
    with collective_errors(grid.comm):
        operators = [_along(Lines(grid, a)) for a in range(grid.dimension)]
    return assemble(grid, operators, diagonal)


def _along(lines: Lines) -> LineOperator:
    """Return the two-point operator along one axis."""
    basis = lines.grid.basis
    axis = lines.axis
    m = lines.grid.basis.size
    fractions = np.append(0, np.cumsum(basis.constant**2))
    nodes = (1 + basis.nodes) / 2
    flat = (*lines.kappa.shape[:-2], -1)
    before, after = (
        (lines.width[:, None] * lengths / lines.kappa).reshape(flat)
        for lengths in (nodes - fractions[:-1], fractions[1:] - nodes)
    )
    # Link i joins node i to the next.
    resistances = after[..., :-1] + before[..., 1:]
    joins = np.ones(len(lines.cells) * m - 1, bool)
    joins[m - 1 :: m] = lines.interior
    conductances = joins / resistances
    for ends, boundary, inside in zip(lines.ends, axis.boundaries, (before[..., m::m], after[..., m - 1 : -1 : m])):
        conductances[..., m - 1 :: m] += ends * (1 / inside if boundary.kind == "dirichlet" else boundary.robin)
    areas = axis.areas(axis.points(lines.cells, 2 * fractions[1:] - 1)[:-1])
    areas[m - 1 :: m] = lines.areas
    conductances = conductances * areas
    one = lines.one.ravel()
    links = -joins.astype(float) * conductances / (one[:-1] * one[1:])
    own = np.arange(REACH * m, len(one) - REACH * m)
    count = len(lines.cells) - 2 * REACH
    rows = np.zeros((*flat[:-1], count * m, (2 * REACH + 1) * m))
    row = np.arange(count * m)
    column = REACH * m + own % m
    rows[..., row, column] = (conductances[..., own - 1] + conductances[..., own]) / one[own] ** 2
    rows[..., row, column - 1] = links[..., own - 1]
    rows[..., row, column + 1] = links[..., own]
    return LineOperator(lines.a, rows.reshape(*flat[:-1], count, m, 2 * REACH + 1, m), {})


def _stretch(grid: Grid, operators: list[LineOperator]) -> float:
    """Return the factor by which one axis's coupling outweighs another's in the worst tenth of the cells."""
    strengths = []
    for operator in operators:
        lines = (slice(None, None, grid.basis.size),) * (grid.dimension - 1)  # This takes one line through each cell.
        strengths.append(
            np.moveaxis(np.abs(operator.blocks[lines][..., REACH, :]).max(axis=(-1, -2)), -1, operator.axis)
        )
    strengths = list(np.broadcast_arrays(*strengths))
    ratios = np.max(strengths, axis=0) / np.min(strengths, axis=0).clip(min=1e-300)
    return float(allreduce(grid.comm, np.quantile(ratios, 0.9), MPI.MAX))


def _contrast_within_cells(grid: Grid) -> float:
    """Return the largest ratio of two values of kappa on a line through one cell."""
    with collective_errors(grid.comm):
        kappas = [Lines(grid, a).kappa for a in range(grid.dimension)]
    return float(allreduce(grid.comm, max((own.max(axis=-1) / own.min(axis=-1)).max() for own in kappas), MPI.MAX))
