"""The L2 norms of states of any magnitude. The basis is orthonormal, so they are the same in every space."""

import math
from typing import Any

import numpy as np

from ..model.functions import Array
from .parallel import MPI, Comm, allreduce


def local_norm(values: Array) -> float:
    """Return the root of the sum of squares, even where those squares would underflow or overflow."""
    values = values.ravel()
    square = values.dot(values)
    if 1e-280 < square < 1e280:
        return math.sqrt(square)
    scale = float(np.abs(values).max())
    if not 0 < scale < math.inf:
        return scale
    values = values / scale
    return scale * math.sqrt(values.dot(values))


def joined_norms(comm: Comm, norms: Any) -> Array:
    """Return the norms of whole states, given those of this rank's parts."""
    norms = np.array(norms, dtype=float)
    if comm.size == 1:
        return norms
    scale = allreduce(comm, np.nan_to_num(norms, nan=0.0, posinf=0.0), MPI.MAX)
    scale = np.where(scale > 0, scale, 1.0)
    return np.asarray(scale * np.sqrt(allreduce(comm, (norms / scale) ** 2)))


def norm(comm: Comm, values: Array) -> float:
    """Return the L2 norm of a state."""
    return float(joined_norms(comm, local_norm(values)))
