"""An estimate of the error on a tensor grid, from the jumps between cells.

The LDG method's error in a cell is close to a multiple of the Radau polynomial P_(k+1) - P_k, which vanishes at one
face. Its value at the other face is the jump there, and so the jump gives the error's norm. Where a cell has no such
jump, as at a boundary, the multiple is extrapolated from the decay of the cell's Legendre coefficients.
"""

from collections.abc import Sequence

import numpy as np

from ...model.functions import Array
from ...model.geometry import cell_volumes
from ..modes import next_mode
from .grid import Grid
from .tensors import along, per_cell


def squared_errors(grid: Grid, state: Array, has_jumps: Sequence[bool]) -> Array:
    """Return the square of the estimate in each of this rank's cells.

    An axis `has_jumps` unless it is a single cell, or nothing moves along it.
    """
    d = grid.dimension
    m = grid.basis.size
    values = grid.plain(state)
    squares = np.zeros([len(cells) for cells in grid.cells])
    for a in range(d):
        # Each line of nodes through a cell gives an error of its own, which the state has already weighted.
        on_lines = _from_jumps(grid, values, a) if has_jumps[a] else _from_modes(grid, values, a)
        for b in set(range(d)) - {a}:
            on_lines = per_cell(np.ones((1, m)), on_lines, b)
        squares += on_lines
    radius = grid.axes[0]
    volumes = cell_volumes(radius.edges(grid.cells[0]), radius.edges(grid.cells[0] + 1), radius.curvature)
    return squares * along(volumes / grid.widths[0], 0, d) if grid.is_radial else squares


def _from_jumps(grid: Grid, values: Array, a: int) -> Array:
    """Return the squared error on each line along axis a through each cell, from the jump on the cell's lower face."""
    basis = grid.basis
    m = basis.size
    roots = along(np.sqrt(grid.widths[a]), a, grid.dimension)
    lower, upper = (per_cell(trace[None], values, a) / roots for trace in (basis.left, basis.right))
    layer = grid.layer_below(upper, a)
    first = (slice(None),) * a + (slice(1),)
    before = np.concatenate([lower[first] if layer is None else layer, np.delete(upper, -1, a)], a)
    squares = ((lower - before) * roots / 2) ** 2 * (1 / (2 * m - 1) + 1 / (2 * m + 1))
    if layer is None and m > 2:  # A slope alone says nothing of its own decay.
        squares[first] = _from_modes(grid, values.take(range(m), a), a)
    return np.asarray(squares)


def _from_modes(grid: Grid, values: Array, a: int) -> Array:
    """Return the squared error on each line along axis a through each cell, from the first missing mode."""
    m = grid.basis.size
    modes = np.moveaxis(per_cell(grid.basis.to_legendre, values, a), a, -1)
    return np.moveaxis(next_mode(np.abs(modes).reshape(*modes.shape[:-1], -1, m)) ** 2 / (2 * m + 1), -1, a)
