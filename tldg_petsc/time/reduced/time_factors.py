"""The functions of time g_j of a problem's data, and the rates at which they change before each level."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ...expressions.jumps import SAME_TIME
from ...ldg.interface import Vectors
from ...model.functions import Array, Function
from ...model.settings import AdaptiveSteps, Settings
from ...model.tabulated import Tabulated
from ...runtime.parallel import Comm, on_root
from ..bdf.events import detect_events
from .contour import Contour
from .convolution import Convolution
from .payoff import most_nodes_that_pay
from .pieces import PiecewisePolynomial, first_levels_after, interpolate

# The levels are computed in batches of this many. A basis is tested on one batch, so a short run computes it only once.
BATCH = 256
# A contour is cut off where the rest of it would change a level by this fraction of the tolerance. It is so small
# because the error lies in the cells at a boundary, where a flux magnifies it by the reciprocal of their width.
_TRUNCATION = 1e-6
# A datum that has died away is followed down to this fraction of what it has delivered.
_DECAYED = 1e-12
# A change counts for the choice of the shifts if it is at least this fraction of the largest before the same level.
_SIZEABLE = 0.3
# Each sequence of times between the levels has up to this many members.
_SAMPLES = 32
# The solution is too rough to judge the cells by before this fraction of the time from a jump to the next level.
_EARLIEST_FRACTION = 0.01


class TimeFactors:
    """The data as piecewise polynomials, on every rank.

    Attributes:
        fastest_rate: about the reciprocal of the shortest time in which any datum changes much, just before a level.
        reach: a rate beyond which no change matters at the tolerance. The contours go that far.
        test_times: the times at which a basis is tested. They are levels and, in a flow or a wave, some others too.
        max_nodes: the number of a contour's nodes beyond which steps would be quicker.
    """

    def __init__(
        self,
        polynomials: Sequence[PiecewisePolynomial],
        settings: Settings,
        stepping: AdaptiveSteps,
        time_scale: float,
        comm: Comm,
    ) -> None:
        """The `time_scale` is 1 / omega for the fastest oscillation that can outlast the gap between two levels."""
        self.polynomials = polynomials
        self.stepping = stepping
        self.time_scale = time_scale
        self.max_nodes = most_nodes_that_pay(settings, [g.coefficients.shape for g in polynomials])
        self._truncation = max(_TRUNCATION * stepping.tol, 1e-14)
        self._starts = np.unique([0.0, *(time for g in polynomials for time in g.jumps)])
        levels = stepping.levels[1:]
        between = self._times_between_levels(time_scale) if time_scale < math.inf else np.zeros(0)
        times = np.union1d(levels, between)
        fastest_rates, self.reach = on_root(comm, partial(self._rates, times))
        self.fastest_rate = float(fastest_rates.max())
        self.test_times = np.union1d(levels[_tested_levels(fastest_rates[np.searchsorted(times, levels)])], between)
        # These are kept for the last two contours, since each test of a basis needs them, and each trial of a fit.
        self._convolutions: dict[Contour, list[Convolution]] = {}
        self._latest: dict[Contour, tuple[Array, list[Array]]] = {}

    def _rates(self, times: Array) -> tuple[Array, float]:
        """Return the `fastest_rate` for each of these times, and the `reach`.

        At s = -rho, s Z(s, t) is the integral of exp(-rho (t - tau)) dg(tau). That is the change in g over about the
        time 1 / rho before t.
        """
        count = math.ceil(2 * math.log10(times[-1] / times[0] / (SAME_TIME * self._truncation)))
        rates = np.sqrt(10) ** np.arange(count) / times[-1]
        fastest = np.full(len(times), rates[0])
        reach = rates[0]
        for g in self.polynomials:
            convolution = Convolution(g, -rates)
            for first in range(0, len(times), 16 * BATCH):
                rows = slice(first, first + 16 * BATCH)
                changes = np.abs(convolution(times[rows])) * rates
                largest = changes.max(axis=1, keepdims=True)
                present = np.abs(g.up_to(*g.locate(times[rows]))).sum(axis=1, keepdims=True)
                matters = changes > self._truncation * np.maximum(present, _DECAYED * largest)
                reach = max(reach, np.max(rates * matters))
                fastest[rows] = np.maximum(fastest[rows], np.max(rates * (changes > _SIZEABLE * largest), axis=1))
        return fastest, float(np.sqrt(10) * reach)  # That is the first of the rates at which nothing matters.

    def reach_for(self, offset: float) -> float:
        """Return how far a contour with this offset must go.

        A negative offset moves the pole of g(t) / s, which leaves a term like offset g(t) / s^2 in Z.
        """
        is_impulsive = not any(g.coefficients.any() for g in self.polynomials)
        return self.reach if is_impulsive else max(self.reach, -offset / self._truncation)

    def _times_between_levels(self, earliest: float) -> Array:
        """Return times that sample the whole run as steps would, each at least this long after the start or a jump.

        They are spread evenly and geometrically, follow some of the jumps, and lie where the data are steepest.
        """
        end = self.stepping.final_time
        starts = self._starts[:: math.ceil(len(self._starts) / _SAMPLES)]
        waits = first_levels_after(starts, self.stepping) - starts
        after_starts = np.outer(0.5 ** np.arange(1, _SAMPLES), waits)
        growing = np.geomspace(self.stepping.levels[1], end, _SAMPLES)
        steepest = [_ends_of_steep_pieces(g) for g in self.polynomials]
        evenly = np.linspace(0, end, _SAMPLES + 1)[1:]
        times = np.unique(np.concatenate([(starts + after_starts).ravel(), evenly, growing, *steepest]).clip(max=end))
        return np.asarray(times[times - self._last_starts(times) >= earliest])

    def _last_starts(self, times: Array) -> Array:
        return np.asarray(self._starts[np.searchsorted(self._starts[1:], times * (1 - 2 * SAME_TIME))])

    def sample_times(self) -> tuple[Array, Array]:
        """Return times that stand for the ends of steps, and for each its `TakenStep.elapsed_fraction`."""
        levels = self.stepping.levels
        times = self._times_between_levels(0.0)
        starts = self._last_starts(times)
        fractions = (times - starts) / (levels[np.searchsorted(levels, times)] - starts)
        is_kept = fractions >= _EARLIEST_FRACTION
        return times[is_kept], fractions[is_kept]

    def values(self, times: Array) -> Array:
        """Return the values g_j(t), with a row for each of the times and a column for each datum j."""
        return np.reshape([g(times) for g in self.polynomials], (-1, len(times))).T

    def cheapest_for(self, contour: Contour) -> Contour:
        """Return a contour whose convolutions are known already, if it can replace this one, or else this one.

        A contour that leans less is further from the poles, so it is valid too. It must not have many more nodes.
        """
        known = (own for own in self._latest if own.offset == contour.offset and own.angle <= contour.angle)
        return next((own for own in known if len(own.nodes) <= 2 * len(contour.nodes)), contour)

    def convolved(self, contour: Contour, times: Array) -> list[Array]:
        """Return each datum's Z(s, t) of the module `convolution`, with a row for each time and a column for each s."""
        if contour not in self._convolutions:
            for old in list(self._convolutions)[:-1]:
                del self._convolutions[old], self._latest[old]
            self._convolutions[contour] = [Convolution(g, contour.nodes) for g in self.polynomials]
        if contour not in self._latest or not np.array_equal(times, self._latest[contour][0]):
            self._latest[contour] = times, self._convolve(contour, times)
        return self._latest[contour][1]

    def _convolve(self, contour: Contour, times: Array) -> list[Array]:
        convolved = [convolution(times) for convolution in self._convolutions[contour]]
        if contour.offset < 0:  # The pole of the term g(t) / s must stay to the left of the contour, so it is moved.
            moved = 1 / (contour.nodes - contour.offset) - 1 / contour.nodes
            convolved = [own + np.outer(values, moved) for own, values in zip(convolved, self.values(times).T)]
        return convolved


def polynomial_of(function: Function | None, space: Vectors, stepping: AdaptiveSteps) -> PiecewisePolynomial:
    """Return a datum's g on every rank. None stands for an impulse at t = 0, which is how an initial state enters."""
    end = stepping.final_time
    if function is None:
        return PiecewisePolynomial.constant(0.0, end, impulse=1.0)
    if not function.variables:
        return PiecewisePolynomial.constant(float(function()), end)
    if isinstance(function, Tabulated):
        return PiecewisePolynomial.of_table(function, end)
    events = detect_events(function, space, stepping, is_load=True)
    return on_root(space.comm, partial(interpolate, function, events, stepping))


def _ends_of_steep_pieces(g: PiecewisePolynomial) -> Array:
    """Return the end of the piece with the largest mean |slope|, in each of some groups of consecutive pieces."""
    slopes = np.abs(g.coefficients[:, 1:]).sum(axis=1) / np.diff(g.edges)
    groups = np.array_split(np.arange(len(slopes)), min(len(slopes), _SAMPLES))
    return np.asarray(g.edges[[1 + group[slopes[group].argmax()] for group in groups]])


def _tested_levels(fastest_rates: Array) -> Array:
    """Return the indices of up to `BATCH` levels, given the fastest rate of change before each level.

    Of many levels, a third are spread evenly and a third geometrically. The others are the hardest in even groups.
    """
    count = len(fastest_rates)
    if count <= BATCH:
        return np.arange(count)
    even = np.linspace(0, count - 1, BATCH // 3).astype(int)
    geometric = np.geomspace(1, count, BATCH // 3).astype(int) - 1
    hardest = [first + fastest_rates[first:stop].argmax() for first, stop in pairwise(even)]
    return np.unique(np.concatenate([even, geometric, hardest]))
