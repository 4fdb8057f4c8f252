"""The functions of time g_j of a problem's data, and the rates at which they change before each level."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ...expressions.jumps import SAME_TIME
from ...ldg.interface import Vectors
from ...model.functions import Array, Function
from ...model.settings import AdaptiveSteps
from ...model.tabulated import Tabulated
from ...runtime.parallel import on_root
from ..bdf.events import detect_events
from .contour import Contour
from .convolution import Convolution
from .pieces import PiecewisePolynomial, first_levels_after, interpolate

# The levels are computed in batches of this many. A basis is tested on one batch, so a short run computes it only once.
BATCH = 256
# A contour is cut off where the rest of it would change a level by this fraction of the tolerance.
_TRUNCATION = 1e-3
# A datum that has died away is followed down to this fraction of what it has delivered.
_DECAYED = 1e-12
# A change counts for the choice of the shifts if it is at least this fraction of the largest before the same level.
_SIZEABLE = 0.3
# Each sequence of `sample_times` has this many members. After a jump, they lie at these fractions of the next wait.
_SAMPLES = 32
_EARLY_FRACTIONS = 0.5 ** np.arange(7)


class TimeFactors:
    """The data as piecewise polynomials, on every rank.

    Attributes:
        fastest_rate: about the reciprocal of the shortest time in which any datum changes much, just before a level.
        reach: a rate beyond which no change matters at the tolerance. The contours go that far.
        test_times: the times of the levels on which a basis is tested.
    """

    def __init__(self, functions: Sequence[Function | None], space: Vectors, stepping: AdaptiveSteps) -> None:
        """A function that is None stands for an impulse at t = 0, which is how an initial state enters."""
        self.stepping = stepping
        self.polynomials = [_polynomial(function, space, stepping) for function in functions]
        self._truncation = max(_TRUNCATION * stepping.tol, 1e-14)
        fastest_rates, self.reach = on_root(space.comm, self._rates)
        self.fastest_rate = float(fastest_rates.max())
        self.test_times = stepping.levels[1:][_tested_levels(fastest_rates)]
        # These are kept for the last two contours, since each test of a basis needs them, and each trial of a fit.
        self._convolutions: dict[Contour, list[Convolution]] = {}
        self._latest: dict[Contour, tuple[Array, list[Array]]] = {}

    def _rates(self) -> tuple[Array, float]:
        """Return the `fastest_rate` for each level, and the `reach`.

        At s = -rho, s Z(s, t) is the integral of exp(-rho (t - tau)) dg(tau). That is the change in g over about the
        time 1 / rho before t.
        """
        times = self.stepping.levels[1:]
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

    def sample_times(self) -> tuple[Array, Array]:
        """Return times that sample the whole run as steps would, and for each its `TakenStep.elapsed_fraction`.

        They include some of the pieces' edges, which crowd where the data change, and a sequence after some jumps.
        """
        levels = self.stepping.levels
        starts = np.unique([0.0, *(time for g in self.polynomials for time in g.jumps)])
        first_levels = first_levels_after(starts, self.stepping)
        after_jumps = _thinned(starts) + np.outer(_EARLY_FRACTIONS, _thinned(first_levels - starts))
        edges = [_thinned(g.edges[1:]) for g in self.polynomials]
        spread = [spacing(levels[1], levels[-1], _SAMPLES) for spacing in (np.linspace, np.geomspace)]
        times = np.unique(np.concatenate([after_jumps.ravel(), *edges, *spread]).clip(max=levels[-1]))
        since = starts[np.searchsorted(starts, times) - 1]
        return times, (times - since) / (levels[np.searchsorted(levels, times)] - since)

    def values(self, times: Array) -> Array:
        """Return the g_j as [time, datum]."""
        return np.reshape([g(times) for g in self.polynomials], (-1, len(times))).T

    def convolved(self, contour: Contour, times: Array) -> list[Array]:
        """Return Z at a contour's nodes as [time, node], for each datum. See the module `convolution`."""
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


def _polynomial(function: Function | None, space: Vectors, stepping: AdaptiveSteps) -> PiecewisePolynomial:
    end = stepping.final_time
    if function is None:
        return PiecewisePolynomial.constant(0.0, end, impulse=1.0)
    if not function.variables:
        return PiecewisePolynomial.constant(float(function()), end)
    if isinstance(function, Tabulated):
        return PiecewisePolynomial.of_table(function, end)
    events = detect_events(function, space, stepping, is_load=True)
    return on_root(space.comm, partial(interpolate, function, events, stepping))


def _thinned(values: Array) -> Array:
    return np.asarray(values[:: math.ceil(len(values) / _SAMPLES)])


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
