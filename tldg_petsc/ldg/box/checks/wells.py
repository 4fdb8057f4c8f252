"""Warning of radial cells that are too wide for a well or a small sphere.

There the gradient goes like a power of 1 / r. A polynomial that misses it throttles the flux, and may leave no jump.
"""

import numpy as np

from ....runtime.parallel import MPI, allreduce, warn
from ..grid import Grid

_MISFIT = {1: 0.12, 2: 0.03}  # by curvature: that of 1 / r across a cell, at which the steady flux is some 2% off


def warn_of_wide_cells(grid: Grid) -> None:
    axis = grid.axes[0]
    cells = grid.cells[0]
    inner = axis.boundaries[0]
    if not axis.curvature or not axis.start or (inner.kind != "dirichlet" and not inner.robin and inner.value.is_zero):
        return
    radii = axis.points(cells, grid.basis.nodes).reshape(len(cells), -1)
    misfits = np.prod(1 - axis.edges(cells)[:, None] / radii, axis=1)
    if allreduce(grid.comm, misfits.max(), MPI.MAX) > _MISFIT[axis.curvature]:
        warn(
            grid.comm,
            f"the cells are too wide for the inner radius {axis.start:g}, so the flux and the values near it may be "
            "far off. Make each much narrower than its radius: give -tldg_edges_x that grow by a fixed factor, or "
            "more -tldg_cells.",
        )
