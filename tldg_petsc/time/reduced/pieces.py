"""A function of time as a piecewise polynomial, whose convolution with an exponential is known exactly.

A table is piecewise linear already. Any other function is interpolated at the Gauss points of pieces that begin at its
jumps and its peaks. A piece is halved until its polynomial also has the right values at both its ends, which is where
such an interpolant errs most.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre

from ...expressions.jumps import SAME_TIME
from ...expressions.signal import values_at
from ...model.functions import Array, Function
from ...model.settings import AdaptiveSteps
from ...model.tabulated import Tabulated
from ...solvers.precision import EPS
from ..bdf.breakpoints import Breakpoints
from ..bdf.events import Events
from .failure import NotReducible

# At this degree, a piece spans about one radian of a sine at the default tolerance. A higher one would make the
# coefficients of the powers ill-conditioned.
_DEGREE = 7
# The polynomials err by this fraction of the tolerance. It is small, because several loads may nearly cancel.
_ACCURACY = 1e-3
# Unless -tldg_atol is given, g counts as zero where t |g(t)| is below this fraction of its largest value up to the time
# 2 t. So the foot of a pulse is followed as far down as adaptive steps follow it, and not to underflow.
_FAINT = 1e-20
_UNDERFLOW = 1e-290
# The values and the modes of a piece are taken to have up to this many rounding errors.
_ROUNDINGS = 16
_MOST_PIECES = 10**6
# This many halvings of the first piece reach the range of underflow, as a source like t^-0.95 needs.
_MOST_HALVINGS = 900
# A burst is sought at these fractions of the time from a jump to the next level, over thirty decades.
_BURST_FRACTIONS = 0.25 ** np.arange(50)

_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(_DEGREE + 1)
# The checks lie inside the ends by this fraction of a piece, since the function may be undefined at an end.
_INSET = 1e-9
_CHECK_POINTS = np.array([-1.0, 1.0]) * (1 - 2 * _INSET)
_FRACTIONS = (1 + np.append(_GAUSS_POINTS, _CHECK_POINTS)) / 2
_TO_MODES = legendre.legvander(_GAUSS_POINTS, _DEGREE) * _GAUSS_WEIGHTS[:, None] * (np.arange(_DEGREE + 1) + 0.5)
_AT_CHECKS = legendre.legvander(_CHECK_POINTS, _DEGREE).T


@dataclass(frozen=True)
class PiecewisePolynomial:
    """The function g(t) for 0 <= t <= T, plus `impulse` times Dirac's delta at t = 0.

    On the piece i, g is the sum over p of coefficients[i, p] x^p, where x goes from 0 to 1 between two of the `edges`.
    """

    edges: Array
    coefficients: Array
    impulse: float = 0.0
    jumps: Sequence[float] = ()  # These are the times at which g is known to jump.

    @classmethod
    def constant(cls, value: float, end: float, impulse: float = 0.0) -> "PiecewisePolynomial":
        return cls(np.array([0.0, end]), np.array([[value]]), impulse)

    @classmethod
    def of_table(cls, table: Tabulated, end: float) -> "PiecewisePolynomial":
        edges = np.union1d([0.0, end], table.times.clip(0, end))
        values = table(t=edges)
        return cls(
            edges, np.column_stack([values[:-1], np.diff(values)]), jumps=[after for _, after in table.switches(end)]
        )

    def locate(self, times: Array) -> tuple[Array, Array]:
        """Return the piece that holds each positive time, and its x there. A time at a jump lies before the jump."""
        pieces = np.searchsorted(self.edges[1:-1], times * (1 - 2 * SAME_TIME))
        starts = self.edges[pieces]
        return pieces, np.minimum(1.0, (times - starts) / (self.edges[pieces + 1] - starts))

    def up_to(self, pieces: Array, x: Array) -> Array:
        """Return the coefficients of the first parts of these pieces, each as a piece of its own that ends at x."""
        return np.asarray(self.coefficients[pieces] * x[:, None] ** np.arange(self.coefficients.shape[1]))

    def __call__(self, times: Array) -> Array:
        return np.asarray(self.up_to(*self.locate(times)).sum(axis=1))


def first_levels_after(jumps: Array, stepping: AdaptiveSteps) -> Array:
    """Return the time of the first level after each jump. A level that is at a jump, but for rounding, is before it."""
    levels = stepping.levels
    return np.asarray(levels[np.searchsorted(levels[:-1], jumps * (1 + 2 * SAME_TIME), "right")])


def interpolate(function: Function, events: Events, stepping: AdaptiveSteps) -> PiecewisePolynomial:
    """Return the piecewise polynomial that matches a function of t, relative to the function's size on each piece."""
    accuracy = max(_ACCURACY * stepping.tol, 2 * _ROUNDINGS * EPS)
    pieces = _first_pieces(function, events, stepping, accuracy)
    finished_starts: list[Array] = []
    finished_modes = []
    for _ in range(_MOST_HALVINGS):
        starts = pieces["start"]
        lengths = pieces["end"] - starts
        times = starts[:, None] + lengths[:, None] * _FRACTIONS
        values = values_at(function, times.ravel()).reshape(times.shape)
        inner, at_checks = np.split(values, [_DEGREE + 1], axis=1)
        if not np.isfinite(inner).all():
            raise NotReducible(f"{function.label} is not finite")
        modes = (inner - inner[:, :1]) @ _TO_MODES  # In this way a constant has no rounding in its modes.
        modes[:, 0] += inner[:, 0]
        sizes = np.abs(inner).max(axis=1)
        errors = np.abs(modes @ _AT_CHECKS - at_checks).max(axis=1)
        if not finished_starts:
            pieces["first_length"] = lengths
            pieces["first_mass"] = lengths * sizes
            sample_times = np.append(events.times, pieces["end"])
            delivered = np.append(events.times * events.sizes, pieces["first_mass"]) * (stepping.atol is None)

        is_shortest = lengths < SAME_TIME * pieces["end"]
        is_faint = np.abs(values).max(axis=1) < _UNDERFLOW + _faint_values(starts, sample_times, delivered)
        # At a singularity no polynomial fits, but the piece becomes so short that it delivers nothing.
        is_short = is_shortest | (lengths <= accuracy * pieces["first_length"])
        is_negligible = is_short & (lengths * sizes <= accuracy * pieces["first_mass"])
        # The error on a smooth function falls 256-fold with each halving, whereas noise stays as it is.
        is_noise = (
            (errors > pieces["error"] / 8) & (errors <= _ROUNDINGS * _rounding(function, times, events)) & (starts > 0)
        )
        is_done = (errors <= accuracy * sizes) | is_faint | is_negligible | is_noise
        modes[is_faint[:, None] | (np.abs(modes) < _ROUNDINGS / 2 * EPS * sizes[:, None])] = 0.0
        finished_starts.append(starts[is_done])
        finished_modes.append(modes[is_done])

        if is_done.all():
            joined = _joined(np.concatenate(finished_starts), np.concatenate(finished_modes), stepping.final_time)
            return replace(joined, jumps=[after for _, after in events.jumps])
        if is_shortest[~is_done].any() or len(pieces) + sum(map(len, finished_starts)) > _MOST_PIECES:
            break
        pieces["error"] = errors
        pieces = _halved(pieces[~is_done])
    raise NotReducible(f"{function.label} is too rough for polynomials in time")


def _first_pieces(function: Function, events: Events, stepping: AdaptiveSteps, accuracy: float) -> Array:
    """Return records of the pieces before any is halved. A half inherits the other fields from its first piece."""
    end = stepping.final_time
    starts, ends = np.transpose(Breakpoints([events], stepping, []).segments)
    # After the start or a jump, the function may grow from nothing, and each level needs its own relative accuracy.
    # So the pieces grow geometrically from the first level there, or from any burst that comes earlier.
    waits = _burst_times(function, starts, np.minimum(first_levels_after(starts, stepping), ends) - starts, accuracy)
    growing = starts + waits * 4.0 ** np.arange(np.log(end / waits.min()) / np.log(4))[:, None]
    peaks = events.peaks
    if end > _MOST_PIECES * stepping.max_dt:
        raise NotReducible("-tldg_max_dt is too short")
    even = np.arange(0, end, min(end, stepping.max_dt))
    cuts = np.concatenate([growing[growing < ends], peaks.times - peaks.widths, peaks.times + peaks.widths, even])
    segments = np.searchsorted(starts[1:], cuts, "right")
    is_inside = (starts[segments] * (1 + SAME_TIME) < cuts) & (cuts < ends[segments] * (1 - SAME_TIME))
    cuts = np.unique(cuts[is_inside])
    cuts = cuts[np.diff(cuts, prepend=0) > SAME_TIME * cuts]

    fields = ("start", "end", "first_length", "first_mass", "error")
    pieces = np.zeros(len(starts) + len(cuts), [(name, float) for name in fields])
    pieces["start"] = np.sort(np.append(starts, cuts))
    pieces["end"] = np.sort(np.append(ends, cuts))
    pieces["error"] = np.inf
    return pieces


def _burst_times(function: Function, starts: Array, waits: Array, accuracy: float) -> Array:
    """Return the time within which the function has a burst after each start, or else the wait for the first level.

    The check of a piece sees g only from the fraction `_INSET` of its length on. There is a burst at an earlier time
    tau if tau times the departure of g from that value is not negligible beside the largest tau |g|.
    """
    ahead = np.outer(_BURST_FRACTIONS, waits)
    values = np.nan_to_num(values_at(function, (starts + ahead).ravel()).reshape(ahead.shape), posinf=0, neginf=0)
    is_unseen = _BURST_FRACTIONS < _INSET
    changes = np.abs(values - values[is_unseen.argmax() - 1]) * ahead
    matters = is_unseen[:, None] & (changes > accuracy * np.max(np.abs(values) * ahead, axis=0))
    return np.asarray(np.where(matters & (ahead > SAME_TIME * starts), ahead, waits).min(axis=0))


def _faint_values(starts: Array, times: Array, delivered: Array) -> Array:
    """Return the values below which g counts as zero from these starts on, given samples of t |g| at some times."""
    order = np.argsort(times)
    largest = np.append(0.0, np.maximum.accumulate(delivered[order]))
    return np.asarray(_FAINT * largest[np.searchsorted(times[order], 2 * starts)] / starts.clip(min=_UNDERFLOW))


def _halved(pieces: Array) -> Array:
    middles = (pieces["start"] + pieces["end"]) / 2
    halves = np.repeat(pieces, 2)
    halves["end"][::2] = middles
    halves["start"][1::2] = middles
    return halves


def _rounding(function: Function, times: Array, events: Events) -> Array | float:
    """Return the usual rounding error on each piece. A Python function may be a difference of its largest values."""
    rounding = function.rounding(t=times)
    if rounding is None:
        return EPS * float(events.sizes.max())
    return np.asarray(np.median(np.broadcast_to(rounding, times.shape), axis=1))


def _joined(starts: Array, modes: Array, end: float) -> PiecewisePolynomial:
    """Return the pieces in order, with their Legendre modes turned into powers up to the highest that occurs."""
    order = np.argsort(starts)
    # A piece that only continues a constant is dropped. Beside a pulse in a formula, that may be nearly all of them.
    is_constant = ~modes[order, 1:].any(axis=1)
    order = order[np.append(True, ~(is_constant[1:] & is_constant[:-1] & (np.diff(modes[order, 0]) == 0)))]
    count = 1 + np.flatnonzero(modes.any(axis=0)).max(initial=0)
    to_powers = np.zeros((count, count))
    for degree in range(count):
        to_powers[degree, : degree + 1] = Legendre.basis(degree, domain=[0, 1]).convert(kind=Polynomial).coef
    return PiecewisePolynomial(np.append(starts[order], end), modes[order, :count] @ to_powers)
