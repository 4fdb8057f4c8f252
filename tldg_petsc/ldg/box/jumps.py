"""An estimate of the error on a tensor grid, from the jumps between cells. It also serves stored results.

The LDG method's error in a cell is close to a multiple of the Radau polynomial P_(k+1) - P_k, which vanishes at one
face. Its value at the other face is the jump there, and so the jump gives the error's norm.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ...model.functions import Array


def squared_error(
    coefficients: Array, widths: Sequence[Array], below: Sequence[Array | None], alone: Sequence[bool]
) -> float:
    """Return the square of the estimate on a box of cells, given Legendre coefficients laid out as in a snapshot.

    Along a radius, the `widths` are volumes. For each axis, `below` is the layer of cells before the box, if there is
    one, and `alone` says that the whole axis is one cell.
    """
    d = len(widths)
    m = coefficients.shape[-1]
    norms = 1 / (2 * np.arange(m) + 1)  # These are the squared norms of the Legendre polynomials on a cell of width 1.
    square = 0.0
    for a, layer in enumerate(below):
        modes = np.moveaxis(coefficients, (a, d + a), (0, -1))
        if alone[a]:
            errors = _next_mode(modes)
            lengths = widths[a] / (2 * m + 1)
        else:
            lower = modes @ (-1.0) ** np.arange(m)
            upper = modes @ np.ones(m)
            first = lower[:1] if layer is None else np.moveaxis(layer, (a, d + a), (0, -1)) @ np.ones(m)
            errors = (lower - np.concatenate([first, upper[:-1]])) / 2
            lengths = widths[a] * (norms[-1] + 1 / (2 * m + 1))
        weights = [lengths, *(width for b, width in enumerate(widths) if b != a), *[norms] * (d - 1)]
        square += float(reduce(np.dot, weights[::-1], errors**2))
    return square


def _next_mode(modes: Array) -> Array:
    """Return a guess at the next Legendre coefficient from the decay of the last, for a cell with no neighbour."""
    if modes.shape[-1] == 1:
        return np.zeros(modes.shape[:-1])  # The user has chosen that nothing varies along this axis.
    sizes = np.abs(modes)
    return np.asarray(sizes[..., -1] ** 2 / np.maximum(sizes[..., -3:].max(axis=-1), 1e-300))
