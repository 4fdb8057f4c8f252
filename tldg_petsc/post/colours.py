"""One colour scale for several panels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..problem import Array
from .canvas import matplotlib

_SIGNED = 0.05  # of the peak: less on the other side of zero is an undershoot
_DECADES = 1e-6


def limits_of(fields: Sequence[Array]) -> tuple[float, float]:
    known = [values[np.isfinite(values)] for values in fields if np.isfinite(values).any()] or [np.zeros(1)]
    return min(float(values.min()) for values in known), max(float(values.max()) for values in known)


def scale(low: float, high: float, log: bool) -> dict[str, Any]:
    """The norm and the colours. They diverge from zero if the sign changes."""
    colors, peak = matplotlib().colors, max(-low, high) or 1.0
    if min(-low, high) > _SIGNED * peak:
        norm = colors.SymLogNorm(1e-4 * peak, vmin=-peak, vmax=peak) if log else colors.Normalize(-peak, peak)
        return {"norm": norm, "cmap": "RdBu_r"}
    if log and high > -low:
        return {"norm": colors.LogNorm(min(max(low, _DECADES * peak), peak / 10), peak), "cmap": "viridis"}
    if low < 0 < high:
        low, high = (0.0, high) if high > -low else (low, 0.0)
    if high - low < 1e-9 * peak:  # constant, but for rounding
        low, high = low - 0.05 * peak, high + 0.05 * peak
    return {"norm": colors.Normalize(low, high), "cmap": "viridis"}


def clipped(values: Array, style: dict[str, Any]) -> Array:
    """So that a logarithm leaves no holes."""
    return np.maximum(values, style["norm"].vmin)
