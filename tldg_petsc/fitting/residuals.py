"""The scale on which a model is compared with the data, and the likely sizes of the errors on that scale."""

import numpy as np

from ..errors import InputError
from ..model.functions import Array

KINDS = ("linear", "sqrt", "log")
# Below this fraction of the peak, each scale turns linear, so that zero and negative values can be fitted.
_FLOORS = {"linear": 1.0, "sqrt": 1e-4, "log": 1e-6}
# An error may grow with the model's value plus one of these fractions of the peak.
_NOISE_FLOORS = (1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0)
# Uneven errors are assumed only if they lower the deviance by this much, which is chi-squared at 95% for their two
# parameters.
_EVIDENCE = 6.0


class Residuals:
    """The differences between a model and the data, on a linear, a square-root or a logarithmic scale."""

    def __init__(self, kind: str, observed: Array) -> None:
        """`observed` has a column for each curve, with NaN where it was not measured."""
        if kind not in KINDS:
            raise InputError(f"--residuals: '{kind}' is not one of {', '.join(KINDS)}.")
        self.kind = kind
        self.used = np.isfinite(observed)
        self.notes = []
        if kind == "log" and (count := int((observed <= 0).sum())):
            self.used &= observed > 0
            self.notes.append(f"--residuals log: left out {count:,} value(s) that are not above the background.")
        if not np.any(observed[self.used]):
            raise InputError("the data are nowhere above the background. Check the columns, --background and --start.")
        peaks = np.abs(observed).max(axis=0, where=self.used, initial=1e-300)
        self._floors = self.flat(np.broadcast_to(_FLOORS[kind] * peaks, observed.shape))
        self.data = self.scaled(self.flat(observed))
        self.lengths = self.used.sum(axis=0).tolist()
        self.size = float(np.abs(self.data).max())

    def flat(self, curves: Array) -> Array:
        """Return the values that are used, one curve after another."""
        return np.asarray(curves.T[self.used.T])

    def scaled(self, values: Array) -> Array:
        """Return the values on the chosen scale. The root and the logarithm turn linear near zero."""
        if self.kind == "sqrt":
            return np.asarray(values / (np.sqrt(np.abs(values) + self._floors) + np.sqrt(self._floors)))
        return np.asarray(np.arcsinh(values / self._floors)) if self.kind == "log" else values

    def __call__(self, curves: Array) -> Array:
        """Return the residuals of the model's curves."""
        return np.asarray(self.scaled(self.flat(curves)) - self.data)

    def slopes(self, curves: Array) -> Array:
        """Return the derivative of each residual with respect to the model's value."""
        values = self.flat(curves)
        if self.kind == "sqrt":
            return np.asarray(0.5 / np.sqrt(np.abs(values) + self._floors))
        return np.asarray(1 / np.hypot(values, self._floors)) if self.kind == "log" else np.ones(len(values))

    def spreads(self, curves: Array) -> Array:
        """Return the likeliest relative size of each error. It is even along a curve, or grows with the model."""
        starts = np.cumsum(self.lengths)[:-1]
        parts = zip(*(np.split(array, starts) for array in (self(curves), self.flat(curves), self.slopes(curves))))
        spreads = np.concatenate([_likeliest(*part) for part in parts if len(part[0])])
        return np.asarray(spreads / spreads.max()).clip(min=1e-6)


def _likeliest(residuals: Array, values: Array, slopes: Array) -> Array:
    """Return, among a few laws for the errors' sizes along one curve, the sizes with the least deviance."""
    fractions = np.abs(values) / (np.abs(values).max() or 1.0)
    shapes = [np.ones(len(values)), slopes]
    shapes += [slopes * (floor + fractions) ** power for floor in _NOISE_FLOORS for power in (0.5, 1)]
    spreads = [shape * np.sqrt(np.mean((residuals / shape) ** 2) + 1e-200) for shape in shapes]
    deviances = np.array([2 * np.log(spread).sum() for spread in spreads])
    # Correlated residuals swell and shrink by chance.
    correlation = min(0.95, (residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)) ** 2)
    deviances[1:] += _EVIDENCE * (1 + correlation) / (1 - correlation)
    return np.asarray(spreads[int(deviances.argmin())])
