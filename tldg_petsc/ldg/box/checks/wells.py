"""The warning of radial cells that are too wide for a well or a small sphere.

There the gradient behaves like a power of 1 / r. A polynomial that misses this throttles the flux, and may leave no
jump from which the error could be estimated.
"""

import numpy as np

from ....runtime.parallel import MPI, allreduce, warn
from ..grid import Grid

# For a cylinder and a sphere, this is the relative error of interpolating 1 / r in a cell at which the steady flux is
# off by about 2%.
_MISFIT = {1: 0.12, 2: 0.03}


def warn_of_wide_cells(grid: Grid) -> None:
    """Warn if something flows through the inner radius, and the cells there cannot follow 1 / r."""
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
