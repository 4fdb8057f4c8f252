"""One model of a reach at its best point, with the 95% intervals of its parameters and of quantities derived from them.

An interval comes from the linearised model if it is narrow, and otherwise from the profile likelihood.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ..model.functions import Array
from .parameters import Constraints, Quantity, parameters
from .search import Found, Search
from .transform import Release, Transform
from .uncertainty import uncertainty

# The linearised model is trusted if no interval, of a logarithm or of alpha, is wider than this on either side.
_LINEAR = 0.25
# An end of an interval that lies beyond a factor of 100 counts as not determined.
_FARTHEST = math.log(100)
# A profile likelihood is computed at up to this many points, which keeps a fit to seconds.
_PROBES = 4
# At each of those points, the other parameters are fitted again with up to this many evaluations.
_REFIT = 12
# A profile has found the end of the interval once its height, which is 1 at that end, exceeds this.
_HIGH_ENOUGH = 0.9
# An interval that takes up this fraction of the room in some direction counts as open there.
_AT_END = 0.99
# The transform is inverted to this fraction of the peak.
_ACCURACY = 1e-6


class Estimate:
    """The estimate of one model's parameters."""

    def __init__(
        self,
        search: Search,
        constraints: Constraints,
        found: Found,
        quantities: Sequence[Quantity],
        ade: "Estimate | None",
    ) -> None:
        """The `quantities` are those whose intervals are wanted.

        `ade` is the estimate of the model without exchange, if that is a special case of this model.
        """
        self.search = search
        self.constraints = constraints
        self.point = found.point
        self.squares = found.squares
        self.curve = search.model(found.point)
        scale = search.residuals
        self.residuals = scale(self.curve)
        # A misfit below the model's own accuracy is no evidence.
        errors = _ACCURACY * np.abs(search.observed).max() * scale.slopes(self.curve)
        self.squares_of_accuracy = float(np.mean(errors**2) if scale.kind == "linear" else np.median(errors**2)) * len(
            errors
        )
        self.shared_errors = np.column_stack([scale.background_errors(self.curve), *self._inlet_errors()])
        self.inflation = 1.0
        self.model_errors = np.zeros((len(self.curve), 1))  # These are the `errors` of a `Fitted` curve.
        self._profiled: list[Found] = []  # These are the points that the profiles have reached.
        tangents = constraints.tangents(self.point)
        gradients = {quantity: quantity.gradient(self.point) @ tangents for quantity in quantities}
        # These are the derivatives, in the free entries, of each quantity that the constraints leave open.
        self.gradients = {quantity: own for quantity, own in gradients.items() if np.abs(own).max(initial=0) > 1e-14}
        if self.gradients:
            self.jacobian = search.jacobian(self.point, constraints, self.curve)
            linear = uncertainty(
                self.jacobian,
                self.residuals,
                scale.spreads(self.curve),
                scale.lengths,
                shared_errors=self.shared_errors,
                gradients=np.column_stack(list(self.gradients.values())),
            )
            self.inflation = linear.inflation
            self.model_errors = scale.in_model(self.curve, linear.changes)
            self.widths = dict(zip(self.gradients, linear.widths.tolist()))
            self.rises = dict(zip(self.gradients, linear.rises.tolist()))
        # If ade fits as well, the exchange could be anything, and profiles would only wander.
        self._skips_profiles = ade is not None and not self.beats(ade)

    def _inlet_errors(self) -> list[Array]:
        """Return the change in the residuals that each uncertain anchor of the inlet's background could cause."""
        curve = self.search.curve
        transforms = [
            Transform(curve.times, curve.distance, Release(own), self.search.finest) for own in curve.inlet_errors
        ]
        changes = [transform(parameters(self.point))[:, None] for transform in transforms]
        return [self.search.residuals.jacobian(self.curve, change) for change in changes]

    def beats(self, simpler: "Estimate") -> bool:
        """Return whether it fits better than a simpler model by more than chance, by a likelihood-ratio test.

        Chance includes an error in the background, in so far as that looks like the difference between the models.
        """
        free = len(self.constraints.free)
        added = max(1, free - len(simpler.constraints.free))
        variance = self.inflation * self.squares / (len(self.residuals) - free)
        # The shared errors add their variance along the models' difference. A half-width is 1.96 deviations.
        difference = simpler.residuals - self.residuals
        variance += (
            np.sum((difference @ self.shared_errors) ** 2) / (difference @ difference + 1e-300) / chdtri(1, 0.05)
        )
        return bool(simpler.squares - self.squares > chdtri(added, 0.05) * variance + self.squares_of_accuracy)

    def ends(self, quantity: Quantity) -> tuple[float, float]:
        """Return the interval of a quantity's coordinate. An end that is not determined is infinite."""
        centre = quantity.coordinate(self.point)
        if quantity not in self.gradients:
            return centre, centre
        distances = self._distances
        # One profile may come upon what another has missed.
        within = [found.point for found in self._profiled if found.squares < self.squares + self.rises[quantity]]
        steps = [quantity.coordinate(point) - centre for point in within]
        below, above = (max([distances[quantity, sign], *(sign * step for step in steps)]) for sign in (-1, 1))
        return (
            centre - below if below < _AT_END * self._room(quantity, -1) else -math.inf,
            centre + above if above < _AT_END * self._room(quantity, 1) else math.inf,
        )

    @cached_property
    def _distances(self) -> dict[tuple[Quantity, int], float]:
        """Return the distance from each quantity's coordinate to the end of its interval, in each direction."""
        is_linear = (
            self._skips_profiles or max(width for own, width in self.widths.items() if own.is_parameter) <= _LINEAR
        )
        distances = {}
        for quantity, width in self.widths.items():
            for sign in (-1, 1):
                can_move = quantity.entry in self.constraints.free and self._room(quantity, sign) >= 1e-3
                distances[quantity, sign] = self._profile(quantity, sign) if can_move and not is_linear else width
        return distances

    def _room(self, quantity: Quantity, sign: int) -> float:
        """Return how far a quantity's coordinate may go in one direction."""
        entry, power = quantity.powers[0]
        if not quantity.is_parameter or entry not in self.constraints.free:
            return _FARTHEST
        bounds = self.search.high if sign * power > 0 else self.search.low
        return min(_FARTHEST, abs(bounds[entry] - self.point[entry]))

    def _profile(self, quantity: Quantity, sign: int) -> float:
        """Return how far a quantity can go before the sum of squares, with the rest fitted again, has risen enough.

        The height of the profile is the square root of that rise over the rise at the end of the interval. It is
        linear in the distance for a linear model, and is interpolated between the last two points.
        """
        width = self.widths[quantity]
        rise = self.rises[quantity]
        room = self._room(quantity, sign)
        centre = quantity.coordinate(self.point)
        others = [entry for entry in self.constraints.free if entry != quantity.entry]
        rates = sign * self._rates(quantity)
        inner_distance = 0.0
        inner_height = 0.0
        point = self.point
        distance = min(width, room, 1.0)
        for probe in range(1, _PROBES + 1):
            held = self.constraints.holding(quantity, centre + sign * distance)
            start = point.copy()
            start[others] += (distance - inner_distance) * rates.clip(-3, 3)
            found = self.search.descend(self.search.embedded(start, held), held, _REFIT, self.squares + 0.05 * rise)
            self._profiled.append(found)
            height = math.sqrt(max(found.squares - self.squares, 0) / (rise + 1e-300))
            if height > _HIGH_ENOUGH and not found.converged:  # This proves nothing, so the linearised model must do.
                return max(width, distance)
            if height > _HIGH_ENOUGH:
                fraction = (1 - inner_height) / (height - inner_height)
                fraction = max(
                    fraction, math.sqrt(fraction)
                )  # A profile may bend upwards, and this errs on the wide side.
                # An end has been found, so it is kept short of the distance that would count as open.
                return min(inner_distance + (distance - inner_distance) * fraction, _AT_END**2 * room)
            if distance >= room:
                break
            rates = (found.point[others] - point[others]) / (distance - inner_distance)
            inner_distance = distance
            inner_height = height
            point = found.point
            distance = room if probe == _PROBES - 1 else min(room, distance * min(4, 1.2 / max(height, 0.1)))
        return math.inf

    def _rates(self, quantity: Quantity) -> Array:
        """Return the rates at which the other free entries follow a quantity's coordinate, in the linearised model."""
        place = self.constraints.free.index(quantity.entry)
        gradient = self.gradients[quantity]
        own = self.jacobian[:, place] / gradient[place]
        rest = np.delete(self.jacobian - np.outer(own, gradient), place, axis=1)
        return np.asarray(-np.linalg.lstsq(rest, own, rcond=1e-4)[0])
