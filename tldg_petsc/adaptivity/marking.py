"""Marking, which turns the error indicators into the factor by which each cell's error must fall.

That factor is the cell's error ratio: its indicator over the value that is allowed. A cell whose ratio is above 1 is to
be refined. Where the solution is smooth, dividing the cell into n pieces along an axis divides the ratio by n^(k+1).

Every cell above a threshold is marked, and not a fixed share of the cells. Cells that are equal by symmetry are thus
treated alike, whatever rounding the number of ranks has left in their indicators.
"""

from collections.abc import Sequence

import numpy as np

from ..diagnostics.indicators import CellIndicators
from ..model.functions import Array

# Refinement aims at this fraction of the tolerance, since one more pass costs more than some spare cells. This and the
# next constant are not round, so that the exact ratios of a self-similar solution cannot fall on a threshold.
_AIM = 0.23
# A place is taken to be singular if the error ratio there is this many times that in the next cells.
SINGULAR_PEAK = 4.3


def error_ratios(
    species: Sequence[CellIndicators], tol: float, error: float, safety_factor: float, with_snapshots: bool
) -> list[Array]:
    """Return the error ratio of each layer of cells across each axis of a box, or of each cell of a mesh.

    The `error` is the largest estimate of any quantity. The largest indicator of pollution, p, may understate it. So
    such an indicator is allowed tol min(1, p / error) / safety_factor. It is the square of a tail, and its ratio is the
    square root.
    """
    most_pollution = max(float(values.max()) for own in species for values in own.pollution)
    pollution_allowed = max(_AIM * tol / safety_factor * min(1.0, most_pollution / error), 1e-300)
    candidates = []
    for own in species:
        candidates.append([np.sqrt(values / pollution_allowed) for values in own.pollution])
        candidates.append([values / (_AIM * tol) for values in own.probes])
        if with_snapshots:
            allowed = _cut_off(np.concatenate(own.snapshots), _AIM * tol)
            candidates.append([values / allowed for values in own.snapshots])
    return [np.max(on_an_axis, axis=0) for on_an_axis in zip(*candidates)]


def _cut_off(errors: Array, total: float) -> float:
    """Return the value c for which the sum of min(error, c)^2 is total^2, or inf if the errors are that small."""
    squares = np.sort(errors) ** 2
    sums_below = np.cumsum(squares) - squares
    cut_offs = (total**2 - sums_below) / np.arange(len(squares), 0, -1)
    is_cut = cut_offs < squares
    return float(np.sqrt(cut_offs[is_cut.argmax()])) if is_cut.any() else np.inf


def pieces_for(error_ratio: Array, degree: int, most: int) -> Array:
    """Return the number of pieces along an axis that brings a smooth solution's ratio to 1, up to a limit."""
    return np.asarray(np.minimum(np.maximum(error_ratio, 1.0) ** (1 / (degree + 1)), most))


def ratio_for(pieces: int, degree: int) -> float:
    """Return an error ratio that asks for just this many pieces."""
    return float((0.99 * pieces) ** (degree + 1))
