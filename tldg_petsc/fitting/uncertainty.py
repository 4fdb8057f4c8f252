"""The 95% intervals of least-squares estimates whose residuals may be correlated, and of uneven size.

Along each curve, the errors are taken as white noise plus a first-order autoregression. Each such mixture on a grid is
weighted by its restricted likelihood (REML), which allows for what the fit itself has absorbed. For a mixture with the
correlation matrix C, the estimates' covariance is the sandwich (J^T J)^-1 J^T C J (J^T J)^-1.

An error that many readings share, such as that of an estimated background, is propagated separately, and its effect is
added in quadrature.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, orth
from scipy.optimize import brentq
from scipy.special import stdtr

from ..model.functions import Array

_LEVEL = 0.95
# The grid has these fractions of the variance that are correlated.
_CORRELATED_FRACTIONS = (1.0, 0.8, 0.4, 0.1)
# It has this many lengths of correlation, from half a sample to this fraction of a curve.
_LENGTHS = 9
_LONGEST = 1 / 3
# This is the prior weight of no correlation at all.
_WHITE = 0.3
# An inflation of the variance below this factor is put down to chance.
_FELT = 1.3
# Once the Jacobian's columns are scaled, a singular value below this counts as zero.
_SINGULAR = 1e-9


@dataclass(frozen=True)
class Uncertainty:
    """The uncertainty of each quantity, by the linearised model."""

    widths: Array  # These are the intervals' half-widths, which are huge for a quantity with no effect of its own.
    rises: Array  # At the ends, the sum of squares has risen by this much, once the other parameters are fitted again.
    inflation: float  # A typical variance is this many times what independent errors would give.
    # The columns of this are independent changes in the residuals, each of which reaches about the intervals' ends.
    changes: Array


def uncertainty(
    jacobian: Array,
    residuals: Array,
    spreads: Array,
    lengths: Sequence[int],
    jacobian_error: float = 0.0,
    shared_errors: Array | None = None,
    gradients: Array | None = None,
    longest: float = _LONGEST,
) -> Uncertainty:
    """Return the uncertainty of a fit's parameters, or of the quantities that have these `gradients` as columns.

    `spreads` are the relative sizes of the errors, and are 0 for values that tell nothing. `lengths` are the numbers
    of values in the curves, and `jacobian_error` is relative. Each column of `shared_errors` is the
    change in the residuals at the end of the 95% interval of an error that they have in common. The errors may be
    correlated over the fraction `longest` of a curve.
    """
    total, free = jacobian.shape
    gradients = np.eye(free) if gradients is None else gradients
    kept = spreads > 0
    count = int(kept.sum())
    if count <= free:
        return Uncertainty(np.full(gradients.shape[1], 1e100), np.full(gradients.shape[1], 1e100), 1.0, 0 * jacobian)
    ends = np.cumsum(kept)[np.cumsum(lengths) - 1]
    norms = np.linalg.norm(jacobian[kept], axis=0).clip(min=1e-100)
    basis, values, right_vectors = np.linalg.svd(jacobian[kept] / norms, full_matrices=False)
    components = right_vectors @ (gradients / norms[:, None])
    # These quantities are part of a combination that has no effect.
    lost = np.abs(components[values <= jacobian_error]).max(axis=0, initial=0) > 0.1 * np.linalg.norm(
        components, axis=0
    )
    # This is the derivative of each estimate with respect to each residual.
    influence = basis @ (components / values.clip(min=_SINGULAR)[:, None])
    plain = np.sum(influence**2, axis=0)
    size = float(np.linalg.norm(residuals[kept]))
    spreads = spreads[kept]
    shared = np.empty((count, 0)) if shared_errors is None else shared_errors[kept]
    shared = shared[:, shared.any(axis=0)]
    # A shared error leaves a smooth pattern in the residuals, which would look like correlated noise and so be counted
    # twice. The likelihood therefore treats it as one more fitted parameter, if there are enough values for that.
    explained = basis
    if 0 < shared.shape[1] < count - free - 1:
        explained = orth(np.column_stack([basis, shared / np.linalg.norm(shared, axis=0)]), rcond=1e-6)
    standardised = residuals[kept] / (size or 1.0) / spreads
    weights = []
    variances = []
    for prior, fraction, correlation in _mixtures(longest * np.diff(ends, prepend=0).max()):
        errors = _Errors(count, ends[:-1], fraction, correlation)
        likelihood, scale = errors.restricted_likelihood(explained * (spreads.mean() / spreads[:, None]), standardised)
        weights.append(np.log(prior) + likelihood)
        variances.append(scale * errors.quadratic(influence * spreads[:, None]))
    posterior = np.exp(np.array(weights) - max(weights))
    posterior /= posterior.sum()
    widths = size * np.array([_width(posterior, own, count - free) for own in np.sqrt(variances).T])
    widths = np.hypot(widths, np.linalg.norm(shared.T @ influence, axis=0))
    widths[lost] = 1e100
    inflation = float(np.median(posterior @ np.array(variances) / plain)) * (total - free)
    rises = widths**2 / plain
    changes = np.zeros(jacobian.shape)
    changes[kept] = basis * np.sqrt(np.median(rises[~lost]) if not lost.all() else 0)
    return Uncertainty(widths, rises, inflation if inflation > _FELT else 1.0, changes)


def _mixtures(longest: float) -> list[tuple[float, float, float]]:
    """Return each mixture's prior weight, its correlated fraction, and the correlation of neighbours in that."""
    correlations = np.exp(-1 / np.geomspace(0.5, max(1, longest), _LENGTHS))
    prior = (1 - _WHITE) / (_LENGTHS * len(_CORRELATED_FRACTIONS))
    return [
        (_WHITE, 0.0, 0.0),
        *((prior, fraction, own) for fraction in _CORRELATED_FRACTIONS for own in correlations.tolist()),
    ]


class _Errors:
    """The correlation matrix C = (1 - fraction) I + fraction Q^-1, where the autoregression's Q is tridiagonal."""

    def __init__(self, count: int, starts: Array, fraction: float, correlation: float) -> None:
        links = np.full(count - 1, correlation)
        links[starts[(starts > 0) & (starts < count)] - 1] = 0
        extra = links**2 / (1 - links**2)
        self.fraction = fraction
        self.beside = -links / (1 - links**2)
        self.diagonal = 1 + np.append(extra, 0) + np.append(0, extra)
        self._q = lapack.dpttrf(self.diagonal, self.beside)[:2]
        self._qc = lapack.dpttrf((1 - fraction) * self.diagonal + fraction, (1 - fraction) * self.beside)[:2]

    def quadratic(self, columns: Array) -> Array:
        """Return c^T C c for each column c."""
        image = (1 - self.fraction) * columns + self.fraction * lapack.dpttrs(*self._q, columns)[0]
        return np.asarray(np.sum(columns * image, axis=0))

    def restricted_likelihood(self, basis: Array, residuals: Array) -> tuple[float, float]:
        """Return the logarithm of the restricted likelihood, up to a constant, and the variance that maximises it."""
        both = np.column_stack([basis, residuals])
        image = self.diagonal[:, None] * both
        image[1:] += self.beside[:, None] * both[:-1]
        image[:-1] += self.beside[:, None] * both[1:]
        products = both.T @ lapack.dpttrs(*self._qc, image)[0]
        gram = products[:-1, :-1]
        cross = products[:-1, -1]
        freedom = len(residuals) - len(gram)
        variance = max(products[-1, -1] - cross @ np.linalg.solve(gram, cross), 1e-100) / freedom
        determinants = np.log(self._qc[0] / self._q[0]).sum() + np.linalg.slogdet(gram)[1]
        return -(determinants + freedom * np.log(variance)) / 2, variance


def _width(posterior: Array, deviations: Array, freedom: int) -> float:
    """Return the half-width of the 95% interval of a mixture of Student's distributions."""
    unit = deviations.max()
    return unit * brentq(
        lambda x: posterior @ stdtr(freedom, x * unit / deviations) - (1 + _LEVEL) / 2, 0, 20, xtol=1e-7
    )
