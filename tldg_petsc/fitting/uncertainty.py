"""95% intervals of least-squares estimates whose residuals may be correlated, and of uneven size.

The errors are taken as white noise plus a first-order autoregression, along each curve. Over a grid of such mixtures,
each is weighted by its restricted likelihood, which allows for what the fit itself has absorbed. For each, the
estimates' covariance is the sandwich (J'J)^-1 J'CJ (J'J)^-1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import brentq
from scipy.special import stdtr

from ..model.functions import Array

_LEVEL = 0.95
_SHARES = (1.0, 0.8, 0.4, 0.1)  # of the variance, that is correlated
_LENGTHS = 9  # of the correlation, from half a sample to a third of a curve
_WHITE = 0.3  # the prior weight of no correlation at all
_FELT = 1.3  # the least inflation that is not put down to chance
_SINGULAR = 1e-9  # of the Jacobian's largest singular value, once its columns are scaled


@dataclass(frozen=True)
class Uncertainty:
    """For each parameter, by the linearised model."""

    widths: Array  # half of the interval; huge where the parameter has no effect of its own
    rises: Array  # of the sum of squares at its ends, when the others are fitted again
    inflation: float  # of a typical variance, over that of independent residuals


def uncertainty(
    jacobian: Array, residuals: Array, spreads: Array, lengths: Sequence[int], noise: float = 0.0
) -> Uncertainty:
    """`spreads` are the errors' relative sizes, `lengths` those of the curves, and `noise` the Jacobian's error."""
    count, free = jacobian.shape
    norms = np.linalg.norm(jacobian, axis=0).clip(min=1e-100)
    basis, values, turns = np.linalg.svd(jacobian / norms, full_matrices=False)
    lost = np.abs(turns[values <= noise]).max(axis=0, initial=0) > 0.1  # in a combination that has no effect
    influence = basis @ (turns / values.clip(min=_SINGULAR)[:, None]) / norms  # of each residual on each estimate
    plain = np.sum(influence**2, axis=0)
    size = float(np.linalg.norm(residuals))
    if count <= free:
        return Uncertainty(np.full(free, 1e100), np.full(free, 1e100), 1.0)
    residuals = residuals / (size or 1.0)
    starts = np.cumsum(lengths)[:-1]
    weights = []
    variances = []
    for prior, share, correlation in _mixtures(max(lengths)):
        errors = _Errors(count, starts, share, correlation)
        likelihood, scale = errors.restricted_likelihood(
            basis * (spreads.mean() / spreads[:, None]), residuals / spreads
        )
        weights.append(np.log(prior) + likelihood)
        variances.append(scale * errors.quadratic(influence * spreads[:, None]))
    shares = np.exp(np.array(weights) - max(weights))
    shares /= shares.sum()
    widths = size * np.array([_width(shares, own, count - free) for own in np.sqrt(variances).T])
    widths[lost] = 1e100
    inflation = float(np.median(shares @ np.array(variances) / plain)) * (count - free)
    return Uncertainty(widths, widths**2 / plain, inflation if inflation > _FELT else 1.0)


def _mixtures(length: int) -> list[tuple[float, float, float]]:
    """Each one's prior weight, correlated share, and correlation of neighbours in that share."""
    correlations = np.exp(-1 / np.geomspace(0.5, max(1, length / 3), _LENGTHS))
    prior = (1 - _WHITE) / (_LENGTHS * len(_SHARES))
    return [(_WHITE, 0.0, 0.0), *((prior, share, own) for share in _SHARES for own in correlations.tolist())]


class _Errors:
    """The correlation matrix C = (1 - share) I + share Q^-1, where Q is tridiagonal."""

    def __init__(self, count: int, starts: Array, share: float, correlation: float) -> None:
        links = np.full(count - 1, correlation)
        links[starts[(starts > 0) & (starts < count)] - 1] = 0
        extra = links**2 / (1 - links**2)
        self.share = share
        self.beside = -links / (1 - links**2)
        self.diagonal = 1 + np.append(extra, 0) + np.append(0, extra)
        self._q = lapack.dpttrf(self.diagonal, self.beside)[:2]
        self._qc = lapack.dpttrf((1 - share) * self.diagonal + share, (1 - share) * self.beside)[:2]

    def quadratic(self, columns: Array) -> Array:
        """The diagonal of columns' C columns."""
        image = (1 - self.share) * columns + self.share * lapack.dpttrs(*self._q, columns)[0]
        return np.asarray(np.sum(columns * image, axis=0))

    def restricted_likelihood(self, basis: Array, residuals: Array) -> tuple[float, float]:
        """Its logarithm, less a constant; and the variance that goes with it."""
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


def _width(shares: Array, deviations: Array, freedom: int) -> float:
    """Of a mixture of Student's distributions."""
    unit = deviations.max()
    return unit * brentq(lambda x: shares @ stdtr(freedom, x * unit / deviations) - (1 + _LEVEL) / 2, 0, 20, xtol=1e-7)
