"""The error in space, estimated from a snapshot's jumps between cells. NumPy only, so it serves stored results too.

The method's error in a cell is close to a Radau polynomial, P_(k+1) - P_k, which vanishes at one face. Its value at
the other is the jump there, and fixes its norm.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..problem import Array

TOO_LARGE = 0.03  # relative to the solution's norm
_NEGLIGIBLE = 1e-6  # relative to the largest norm so far: a solution below this has decayed, and its shape is moot
_APART = 25  # steps between the snapshots judged, which keeps the cost under 2% of a run


def judged(steps: Sequence[int]) -> list[int]:
    """Of the snapshots' steps, those worth judging. The initial state is data, not a result."""
    chosen: list[int] = []
    for step in steps:
        if step > 0 and (not chosen or step >= chosen[-1] + _APART or step == steps[-1]):
            chosen.append(step)
    return chosen


def relative(error: float, norm: float, largest_norm: float) -> float:
    return error / max(norm, _NEGLIGIBLE * largest_norm) if error else 0.0


def squared_error(
    coefficients: Array, widths: Sequence[Array], below: Sequence[Array | None], alone: Sequence[bool]
) -> float:
    """The estimate on a box of cells, from Legendre coefficients laid out as in a snapshot.

    For each axis, `below` is the layer of cells before the box, if there is one, and `alone` says that the whole
    axis is one cell.
    """
    d, m = len(widths), coefficients.shape[-1]
    norms = 1 / (2 * np.arange(m) + 1)  # of the Legendre polynomials, squared, on a cell of width 1
    square = 0.0
    for a, layer in enumerate(below):
        modes = np.moveaxis(coefficients, (a, d + a), (0, -1))
        if alone[a]:
            errors, lengths = _next_mode(modes), widths[a] / (2 * m + 1)
        else:
            lower, upper = modes @ (-1.0) ** np.arange(m), modes @ np.ones(m)
            first = lower[:1] if layer is None else np.moveaxis(layer, (a, d + a), (0, -1)) @ np.ones(m)
            errors, lengths = (
                (lower - np.concatenate([first, upper[:-1]])) / 2,
                widths[a] * (norms[-1] + 1 / (2 * m + 1)),
            )
        weights = [lengths, *(width for b, width in enumerate(widths) if b != a), *[norms] * (d - 1)]
        square += float(reduce(np.dot, weights[::-1], errors**2))
    return square


def _next_mode(modes: Array) -> Array:
    """Where there is no neighbour to compare with, continue the decay of the highest modes."""
    if modes.shape[-1] == 1:
        return np.zeros(modes.shape[:-1])  # the user has chosen that nothing varies along this axis
    sizes = np.abs(modes)
    return np.asarray(sizes[..., -1] ** 2 / np.maximum(sizes[..., -3:].max(axis=-1), 1e-300))


def describe(estimates: dict[float, float]) -> str:
    """The estimates at some times, in a line."""
    last, worst = max(estimates), max(estimates, key=estimates.__getitem__)
    text = f"error in space about {estimates[last]:.0e} of the norm at t = {last:g}"
    return text if estimates[worst] <= 1.5 * estimates[last] else f"{text}, and {estimates[worst]:.0e} at t = {worst:g}"


def complaint(estimate: float, t: float) -> str:
    return (
        f"the cells cannot hold the solution at t = {t:g}: its jumps between them put the error at about "
        f"{estimate:.0%} of its norm. Use more -tldg_cells or a higher -tldg_degree, or refine where it is steep "
        "with -tldg_edges_x."
    )
