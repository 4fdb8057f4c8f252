"""The rational approximation of a kernel whose symbol is all that is known of it.

The rates r_k are the nodes of an `ExponentialSum`, and the weights in

    S(s) = w + the sum over k of w_k s / (s + r_k)

are fitted by least squares along a vertical line in the right half plane. Both sides are analytic to the right of that
line, so they agree there too, unless S is singular there. A pole of S between two nodes is represented by weights of
both signs, as in interpolation by sinc functions. That converges half as fast as the trapezoidal rule of a power law,
so the nodes must lie twice as close: the sum must be built for the square of the accuracy that is wanted.
"""

import math
from functools import cache

import numpy as np

from ...errors import InputError
from ...model.functions import Array
from ...model.kernels import GivenSymbol
from .approximations import Weights
from .exponential_sum import ExponentialSum

# A fit serves all the sums whose highest node lies in one block of this many nodes. So a run needs few fits, and a
# restart finds the same ones.
_HIGH_BLOCK = 48
# The lowest node is rounded down to a multiple of this likewise. It seldom changes, so a short block serves.
_LOW_BLOCK = 8
# The rates reach beyond the fitted range by this factor at both ends, which lets them stand for all that lies beyond.
_MARGIN = 300.0
_SAMPLES_PER_NODE = 3
# Tikhonov's regularisation keeps the weights from growing large and cancelling. Its parameter is this fraction of the
# accuracy, so that it adds little to the error.
_REGULARISATION = 1e-2
# The approximation is refused if its error is this many times its accuracy, and so reaches the tolerance of the run.
_WORST_ERROR = 10.0
_ROUNDING = 1e-10  # Rounding in the symbol may always cause an error of this size.


class FittedApproximation:
    """The `RationalApproximation` of s^`power` S(s), which must grow no faster than s and must not decay."""

    is_continuous = True
    is_steady = True
    rate_offsets = 0.0

    def __init__(self, kernel: GivenSymbol, power: int) -> None:
        self._kernel = kernel
        self._power = power
        self._fits: dict[ExponentialSum, Array] = {}

    def rates(self, exponential_sum: ExponentialSum) -> Array:
        return exponential_sum.rates

    def capacity(self) -> float:
        return math.inf

    def weights(self, exponential_sum: ExponentialSum, times: Array) -> Weights:
        low = _LOW_BLOCK * ((exponential_sum.low - 1) // _LOW_BLOCK)
        high = _HIGH_BLOCK * (exponential_sum.high // _HIGH_BLOCK + 1)
        fitted = ExponentialSum(exponential_sum.accuracy, low, high)
        if fitted not in self._fits:
            self._fits[fitted] = self._fit(fitted)
        constant, *weights = self._fits[fitted]
        table = exponential_sum.folded(low - _margin(fitted.spacing), np.array(weights)[:, None])
        table[1] += constant  # The first Chebyshev point is the rate 0, for which s / (s + r) is 1.
        return Weights(table)

    def _symbol(self, s: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._kernel.symbol(s) * s**self._power)

    def _fit(self, fitted: ExponentialSum) -> Array:
        """Return w and then the w_k, for the rates from `low` to `high` and a margin beyond. Check them too."""
        accuracy = math.sqrt(fitted.accuracy)
        margin = _margin(fitted.spacing)
        rates = np.append(0.0, fitted.nodes(fitted.low - margin, fitted.high + margin))
        slowest, fastest = fitted.nodes(fitted.low, fitted.high + 1)[[0, -1]]
        count = _SAMPLES_PER_NODE * (fitted.high - fitted.low + margin)
        # Every other point of the line is kept back for the check, as are the points on the real axis.
        line = slowest + 1j * np.geomspace(slowest / _MARGIN, fastest, 2 * count)
        s = np.append(line, np.abs(line))
        values = self._symbol(s)
        if not np.isfinite(values).all():
            raise self._refusal(f"is not finite at s = {s[~np.isfinite(values)][0]:.3g}")
        # An error counts relative to the largest value at any slower rate, since the symbol may pass through zero.
        sizes = np.maximum.accumulate(np.abs(values[: len(line)])).clip(min=1e-300)
        scales = np.interp(np.log(rates.clip(min=slowest)), np.log(np.abs(line)), sizes)
        scales *= np.maximum(1, rates / fastest)
        sizes = np.tile(sizes, 2)
        basis = s[:, None] / (s[:, None] + rates) * scales / sizes[:, None]
        used = slice(0, len(line), 2)
        matrix = np.vstack([basis[used].real, basis[used].imag, _REGULARISATION * accuracy * np.eye(len(rates))])
        wanted = (values / sizes)[used]
        # LAPACK's QR keeps the accuracy that the normal equations would lose.
        q, r = np.linalg.qr(matrix)
        weights = np.linalg.solve(r, q[: 2 * len(wanted)].T @ np.append(wanted.real, wanted.imag))
        errors = np.abs(basis @ weights - values / sizes)
        if errors.max() > max(_WORST_ERROR * accuracy, _ROUNDING):
            raise self._refusal(f"is missed by {errors.max():.1e} near |s| = {abs(s[errors.argmax()]):.3g}")
        return np.asarray(weights * scales)

    def _refusal(self, finding: str) -> InputError:
        return InputError(
            f"{self._kernel.label}: this kernel has no stable approximation by decaying exponentials: its symbol "
            f"{finding}. Its singularities must lie on or near the negative real axis, so it may neither grow nor "
            "oscillate. State such a memory as a species with an equation of its own, or try a larger -tldg_tol."
        )


@cache
def _margin(spacing: float) -> int:
    """Return the number of nodes in the margin."""
    return math.ceil(math.log(_MARGIN) / spacing)
