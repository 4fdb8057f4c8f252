"""The test for an inlet at which no boundary condition says what the flow brings in."""

import numpy as np

from ..model.boundaries import Boundary
from ..model.functions import Array
from ..runtime.parallel import Comm, warn

_SWEPT = 4.0  # a cell's Peclet number, beyond which diffusion no longer ties the value on an inlet to the cell


_GRAZING = 0.01  # of the speed: a flow that enters more slowly runs along the face


def is_swept(inflow: Array, speed: Array, robin: Array | float, conductance: Array) -> Array:
    """Where a neumann or robin face lets in what the cell extrapolates. `conductance` is kappa over its width."""
    return np.asarray((inflow - 2 * robin > _SWEPT * conductance) & (inflow > _GRAZING * speed))


def warn_of_inlet(comm: Comm, boundary: Boundary) -> None:
    option = f"-tldg_bc_{boundary.name}" if boundary.name else "-tldg_bc"
    warn(
        comm,
        f"{option}: the flow enters through this {boundary.kind} boundary, so nothing says what it brings, and u may "
        "grow without bound. Make an inlet flux or dirichlet, and a wall flux.",
    )
