"""Fits the three models of a reach, finds their confidence intervals, and says which of them the data support.

The models are nested: advection-dispersion (ade), one immobile zone (one_rate), and a tempered power law of zones
(power_law). An interval comes from the linearised model if it is narrow, and otherwise from the profile likelihood.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ..errors import InputError
from .curve import Curve
from .outcome import Fit, Interval, ModelFit, model_fit, undetermined
from .search import ALPHA, MODELS, NAMES, Found, Search, parameters
from .uncertainty import uncertainty

# A longer record is thinned to this many rows for the search, and is used whole only for the last descent.
_SEARCHED = 2000
# The linearised model is trusted if no interval, of a logarithm or of alpha, is wider than this on either side.
_LINEAR = 0.25
# An end of an interval that lies beyond a factor of 100 counts as not determined.
_FARTHEST = math.log(100)
# A profile likelihood is computed at up to this many points, which keeps a fit to seconds.
_PROBES = 4
# At each of those points, the other parameters are fitted again with up to this many evaluations.
_REFIT = 12
# These are the 95% points of chi-squared, by the number of parameters that a model adds.
_SIGNIFICANT = {1: 3.84, 2: 5.99, 3: 7.81}
# The transform is inverted to this fraction of the peak.
_ACCURACY = 1e-6


def fit_reach(curve: Curve, models: Sequence[str], residuals: str, fix: Mapping[str, float]) -> tuple[Fit, list[str]]:
    """Return the fit of these models, or of all if none are named, and the warnings."""
    with np.errstate(all="ignore"):  # The search passes through wild values.
        return _fit(curve, _checked(models, fix), residuals, fix)


def _fit(curve: Curve, models: list[str], residuals: str, fix: Mapping[str, float]) -> tuple[Fit, list[str]]:
    fixed = {NAMES.index(name): value if name == "alpha" else math.log(value) for name, value in fix.items()}
    stride = 1 + (len(curve.times) - 1) // _SEARCHED
    whole = Search(curve, residuals, fixed)
    search = whole if stride == 1 else Search(curve, residuals, fixed, stride)
    count = len(whole.residuals.data)
    simpler = None
    fits: dict[str, _Fitted] = {}
    for model in list(MODELS)[: 1 + max(map(list(MODELS).index, models))]:
        if count <= len(whole.free(model)) + 1:
            raise InputError(f"{count} values are too few for {model}. Measure more, or give --model ade.")
        found = search.best(model, simpler)
        simpler = found
        fits[model] = _Fitted(whole, model, found if stride == 1 else whole.descend(found.point, whole.free(model)))
    found_fits = {model: fits[model].summary(list(fits.values())) for model in models}
    ranked = dict(sorted(found_fits.items(), key=lambda item: item[1].aic))
    remarks = _verdict(fits, models)
    remarks += [sentence for name, model in ranked.items() for sentence in undetermined(name, model)]
    warnings = [*curve.warnings, *whole.residuals.notes]
    unexplained = np.var(next(iter(ranked.values())).fitted[:, 0] - curve.values) / np.var(curve.values)
    if not unexplained < 0.2:
        warnings.append(
            f"even the best model leaves {min(unexplained, 1):.0%} of the curve's variance unexplained. Look at "
            "--plot, and check the columns, --start, --background and the kind of release."
        )
    return Fit(ranked, curve.times, curve.values[:, None], tuple(remarks)), warnings


def _checked(models: Sequence[str], fix: Mapping[str, float]) -> list[str]:
    """Return the names of the models from the simplest on, after checking them and the fixed parameters."""
    chosen = [name.lower().replace("-", "_") for word in models for name in word.split(",")] or list(MODELS)
    for name in set(chosen) - MODELS.keys():
        raise InputError(f"--model: '{name}' is not one of {', '.join(MODELS)}.")
    known = [name for i, name in enumerate(NAMES) if any(i in MODELS[model] for model in chosen)]
    for name, value in fix.items():
        if name not in known:
            raise InputError(f"--fix: these models have no {name}. Choose among {', '.join(known)}.")
        if not (-1 <= value <= 1 if name == "alpha" else 0 < value < math.inf):
            allowed = "in [-1, 1]" if name == "alpha" else "that is positive; for no exchange, use --model ade"
            raise InputError(f"--fix: {name} = {value:g} is out of range. Choose a value {allowed}.")
    return [name for name in MODELS if name in chosen]


class _Fitted:
    """One model at its best point."""

    def __init__(self, search: Search, model: str, found: Found) -> None:
        self.search = search
        self.name = model
        self.point = found.point
        self.free = search.free(model)
        self.curve = search.model(found.point)
        self.residuals = search.residuals(self.curve)
        # A misfit below the model's own accuracy is no evidence.
        floor = _ACCURACY * np.abs(search.observed).max() * search.residuals.slopes(self.curve)
        self.floor = float(np.mean(floor**2) if search.residuals.kind == "linear" else np.median(floor**2)) * len(floor)
        self.squares = found.squares
        self.inflation = 1.0
        self._is_needless = False
        self._profiled: list[Found] = []  # These are the points that the profiles have reached.
        if self.free:
            self.jacobian = search.jacobian(found.point, self.free, self.curve)
            self.linear = uncertainty(
                self.jacobian, self.residuals, search.residuals.spreads(self.curve), search.residuals.lengths
            )
            self.inflation = self.linear.inflation

    def beats(self, simpler: "_Fitted") -> bool:
        """Return whether it fits better than a simpler model by more than chance, by a likelihood-ratio test."""
        added = max(1, len(self.free) - len(simpler.free))
        variance = self.inflation * self.squares / (len(self.residuals) - len(self.free))
        return bool(simpler.squares - self.squares > _SIGNIFICANT[added] * variance + self.floor)

    def summary(self, fits: list["_Fitted"]) -> ModelFit:
        """Return its fit. `fits` holds all the models from the simplest on, which may widen its intervals."""
        values = dict(zip(NAMES, parameters(self.point)))
        own = {NAMES[i]: values[NAMES[i]] for i in MODELS[self.name]}
        intervals: dict[str, Interval] = {name: (value, value) for name, value in own.items()}
        # A simpler model that fits as well is a case of this one, and so is all that its intervals hold.
        cases = [fit for fit in fits[: fits.index(self)] if not self.beats(fit) and not self.search.restricts(fit.name)]
        # If ade fits as well, the exchange could be anything, and profiles would only wander.
        self._is_needless = fits[0] in cases
        for i in self.free:
            ends = np.array([fit.ends[i] if i in fit.free else _open_ends(fit) for fit in (self, *cases)])
            low, high = (end if i == ALPHA else math.exp(end) for end in (ends.min(), ends.max()))
            intervals[NAMES[i]] = low if ends.min() > -np.inf else None, high if ends.max() < np.inf else None
        # All models use the same inflation, which is that of the one with the least systematic misfit.
        inflation = fits[-1].inflation
        return model_fit(own, intervals, self.residuals, len(self.free), self.curve, self.floor, inflation)

    @cached_property
    def ends(self) -> dict[int, tuple[float, float]]:
        """Return the interval of each free entry of the point. An end that is not determined is infinite."""
        distances = {(i, sign): self._distance(i, sign) for i in self.free for sign in (-1, 1)}
        ends = {}
        for i, rise in zip(self.free, self.linear.rises if self.free else ()):
            # One profile may come upon what another has missed.
            met = [found.point[i] - self.point[i] for found in self._profiled if found.squares < self.squares + rise]
            below, above = (max(distances[i, sign], *(sign * step for step in [0, *met])) for sign in (-1, 1))
            ends[i] = (
                self.point[i] - below if below < 0.99 * self._room(i, -1) else -np.inf,
                self.point[i] + above if above < 0.99 * self._room(i, 1) else np.inf,
            )
        return ends

    def _room(self, i: int, sign: int) -> float:
        """Return how far an entry may go in one direction."""
        return min(_FARTHEST, abs((self.search.high if sign > 0 else self.search.low)[i] - self.point[i]))

    def _distance(self, i: int, sign: int) -> float:
        """Return the distance from an entry to the end of its interval in one direction."""
        width = float(self.linear.widths[self.free.index(i)])
        room = self._room(i, sign)
        if self._is_needless or max(self.linear.widths) <= _LINEAR or room < 1e-3:
            return width
        return self._profile(i, sign, width, room)

    def _profile(self, i: int, sign: int, width: float, room: float) -> float:
        """Return how far an entry can go before the sum of squares, with the others fitted again, has risen enough."""
        others = [j for j in self.free if j != i]
        place = self.free.index(i)
        search = self.search
        rise = float(self.linear.rises[place])
        rest = np.delete(self.jacobian, place, axis=1)
        # The other entries move at this rate.
        drift = -sign * np.linalg.lstsq(rest, self.jacobian[:, place], rcond=1e-4)[0]
        inside = 0.0
        below = 0.0
        point = self.point
        distance = min(width, room, 1.0)
        for probe in range(1, _PROBES + 1):
            start = point.copy()
            start[i] = self.point[i] + sign * distance
            start[others] += (distance - inside) * drift.clip(-3, 3)
            start[others] = search.embedded(start)[others]
            found = search.descend(start, others, _REFIT, enough=self.squares + 0.05 * rise)
            self._profiled.append(found)
            height = math.sqrt(max(found.squares - self.squares, 0) / (rise + 1e-300))
            if height > 0.9 and not found.converged:  # This proves nothing, so the linearised model must do.
                return max(width, distance)
            if height > 0.9:
                fraction = (1 - below) / (height - below)
                return min(inside + (distance - inside) * max(fraction, math.sqrt(fraction)), 0.98 * room)
            if distance >= room:
                break
            drift = (found.point[others] - point[others]) / (distance - inside)
            inside = distance
            below = height
            point = found.point
            distance = room if probe == _PROBES - 1 else min(room, distance * min(4, 1.2 / max(height, 0.1)))
        return math.inf


def _open_ends(simpler: _Fitted) -> tuple[float, float]:
    """Return the interval that a simpler model implies for an entry that it lacks."""
    return -np.inf, np.inf if simpler.name == "ade" else -1.0


def _verdict(fits: dict[str, _Fitted], models: Sequence[str]) -> list[str]:
    """Return a sentence on whether the richest model that was asked for beats the simpler ones."""
    if len(fits) == 1 or fits["ade"].search.restricts("ade"):
        return []
    chance = "by more than chance, allowing for correlated residuals"
    if not any(fits[name].beats(fits["ade"]) for name in list(fits)[1:]):
        return [f"No tail is justified: no model with exchange beats ade {chance}."]
    if "power_law" not in models:
        return [f"Exchange is justified: one_rate beats ade {chance}."]
    if fits["power_law"].beats(fits["one_rate"]):
        return [f"A power-law tail is justified: power_law beats one_rate {chance}."]
    return [f"A power-law tail is not justified: exchange is, but power_law does not beat one_rate {chance}."]
