"""The test for an inlet at which no boundary condition says what the flow brings in."""

import numpy as np

from ..model.boundaries import Boundary
from ..model.functions import Array
from ..runtime.parallel import Comm, warn

# Beyond this Peclet number of a cell, diffusion no longer ties the value on an inlet to the values in the cell.
_SWEPT = 4.0
# A flow whose normal component is below this fraction of its speed counts as running along the face.
_GRAZING = 0.01


def is_swept(inflow: Array, speed: Array, robin: Array | float, conductance: Array) -> Array:
    """Return where the flow brings in, through a Neumann or Robin face, whatever the cell's polynomial extrapolates.

    `inflow` is -b.n, and `conductance` is kappa over the cell's width.
    """
    return np.asarray((inflow - 2 * robin > _SWEPT * conductance) & (inflow > _GRAZING * speed))


def warn_of_inlet(comm: Comm, boundary: Boundary) -> None:
    """Warn that the flow enters through a Neumann or Robin boundary, which leaves the incoming u undetermined."""
    option = f"-tldg_bc_{boundary.name}" if boundary.name else "-tldg_bc"
    warn(
        comm,
        f"{option}: the flow enters through this {boundary.kind} boundary, so nothing says what it brings, and u may "
        "grow without bound. Make an inlet flux or dirichlet, and a wall flux.",
    )
