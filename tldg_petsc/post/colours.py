"""A colour scale that several panels share, and whose bar says what lies beyond it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.functions import Array
from .canvas import matplotlib

Limits = tuple[float, float]

# Values on the other side of zero count as an undershoot if they are below this fraction of the peak.
_SIGNED = 0.05
# Values that exceed the scale by less than this fraction of the peak would hardly change a colour.
_VISIBLE = 0.01
# A logarithmic scale reaches down to this fraction of the peak, which is the default tolerance.
_DECADES = 1e-6
# A start counts as a spike if it is this many times the later peak, so that it would take half of the scale.
_SPIKE = 2


def limits_of(fields: Sequence[Array]) -> Limits:
    """Return the least and the greatest finite value in any of the fields."""
    known = [values[np.isfinite(values)] for values in fields if np.isfinite(values).any()] or [np.zeros(1)]
    return min(float(values.min()) for values in known), max(float(values.max()) for values in known)


def without_spike(whole: Limits, later: Limits) -> Limits:
    """Return the `later` limits if a spike at the start would wash out all that follows, or else the `whole`."""
    return later if np.abs(whole).max() > _SPIKE * np.abs(later).max() > 0 else whole


class Scale:
    """The scale for values within the limits `whole`, which keep within `later` once the start is over."""

    def __init__(self, whole: Limits, log: bool, later: Limits | None = None) -> None:
        self.whole = whole
        self.style = _style(*(whole if log or later is None else without_spike(whole, later)), log)

    def clipped(self, values: Array) -> Array:
        """Return the values raised to the bottom of the scale, so that a logarithm leaves no holes."""
        return np.maximum(values, self.style["norm"].vmin)

    def add_bar(self, drawn: Any, axes: Sequence[Any], name: str, **shape: float) -> None:
        """Add the colour bar beside these axes, with arrows and a note for any values beyond it."""
        low, high = self.whole
        bottom = self.style["norm"].vmin
        top = self.style["norm"].vmax
        margin = _VISIBLE * max(-bottom, top)
        is_below = low < bottom - margin
        is_above = high > top + margin
        beyond = f", down to {low:.3g}" * is_below + f", up to {high:.3g}" * is_above
        name += beyond.replace("-", "\N{MINUS SIGN}")
        is_below |= isinstance(self.style["norm"], matplotlib().colors.LogNorm) and low < bottom
        arrows = [["neither", "max"], ["min", "both"]][is_below][is_above]
        axes[0].figure.colorbar(drawn, ax=list(axes), label=name, extend=arrows, **shape)


def _style(low: float, high: float, log: bool) -> dict[str, Any]:
    """Return matplotlib's norm and colour map. The colours diverge from zero if the values change sign."""
    colors = matplotlib().colors
    peak = max(-low, high) or 1.0
    if min(-low, high) > _SIGNED * peak or (log and -low > high):
        # This is a whole power of ten, or else the ticks would crowd around zero.
        linear = 10.0 ** np.floor(np.log10(peak) - 3)
        norm = colors.SymLogNorm(linear, vmin=-peak, vmax=peak) if log else colors.Normalize(-peak, peak)
        return {"norm": norm, "cmap": "RdBu_r"}
    if log and high > 0:
        return {"norm": colors.LogNorm(min(max(low, _DECADES * peak), peak / 10), peak), "cmap": "viridis"}
    if low < 0 < high:
        low, high = (0.0, high) if high > -low else (low, 0.0)
    if high - low < 1e-9 * peak:  # The values are constant, apart from rounding.
        low = low - 0.05 * peak
        high = high + 0.05 * peak
    return {"norm": colors.Normalize(low, high), "cmap": "viridis"}
