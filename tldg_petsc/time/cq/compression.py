"""Compresses the convolution weights. Beyond a short window, their partial sums are fitted by a few exponentials.

The rates come from a singular value decomposition of the branch cut's integral, and the amplitudes from least squares.
"""

import numpy as np

from ...errors import InputError
from ...model.functions import Array
from .weights import FAR, BranchCut, ConvolutionWeights, exact_weights

# The running vectors are updated once in this many steps, by a matrix product. Each window is a multiple of it.
BLOCK = 16


def compress(alpha: float, order: int, mu: float, horizon: int, tolerance: float) -> ConvolutionWeights:
    """Return weights whose partial sums err by at most `tolerance` (|a_j| + the mean of |a|), up to the `horizon`."""
    exact = exact_weights(alpha, order, mu, FAR)
    if alpha == 1:
        return exact
    target = _Target(alpha, exact, BranchCut(alpha, order, mu, max(horizon, 2 * FAR)), horizon)
    best = None
    closest = np.inf
    # Real exponentials fit what a window leaves of BDF's complex roots badly, so a longer one may hold fewer vectors.
    for window in range(BLOCK, 10 * BLOCK + 1, BLOCK):
        error, convolution = target.smallest_fit(window, tolerance)
        closest = min(closest, error)
        if error <= tolerance and (best is None or convolution.vectors < best.vectors):
            best = convolution
        elif best is not None:
            break
    if best is None:
        raise InputError(
            f"-tldg_history_tol {tolerance:g} cannot be reached: the best fit of the weights errs by {closest:.1e}. "
            "Ask for less accuracy, or use -tldg_history full."
        )
    return best


class _Target:
    """The true partial sums, at every lag up to FAR, and beyond it at 40 lags for each factor of e."""

    def __init__(self, alpha: float, exact: ConvolutionWeights, cut: BranchCut, horizon: int) -> None:
        self.alpha = alpha
        self.head = exact.head
        self.decay = cut.decay if cut.rates.size else 0.2  # Without a cut nearby, the sums decay faster than this.
        if self.decay:  # Beyond this lag, the sums and their fit have both vanished.
            horizon = int(min(horizon, 60 / self.decay))
        horizon = max(horizon, 2 * FAR)
        far = np.unique(np.geomspace(FAR, horizon, 40 * int(np.log(horizon / FAR) + 1)).round())
        self.lags = np.concatenate([np.arange(FAR), far])
        self.sums = np.concatenate([exact.head, cut.sums(far) * np.exp(-self.decay * far)])
        mean = np.abs(self.sums) @ np.gradient(self.lags) / horizon
        self.scale = np.abs(self.sums) + mean * np.exp(-min(self.decay, 0.03) * self.lags)
        # The far sums vary smoothly, so the fit takes every other one, and is checked on all.
        self.fitted = (self.lags < 100) | (np.arange(len(self.lags)) % 2 == 0) | (self.lags == horizon)

    def smallest_fit(self, window: int, tolerance: float) -> tuple[float, ConvolutionWeights]:
        """Return the error and the weights of the fit with the fewest exponentials that meets the tolerance, if any."""
        roots, modes = self._dominant_modes(window)
        low = -1
        high = min(modes.shape[1], int(8 + np.log(40 * self.lags[-1] / window) * -np.log(tolerance) / 7))
        found = self._fit(window, roots[:, None] * modes[:, :high])
        while found[0] <= tolerance and high - low > 1:
            middle = (low + high) // 2
            trial = self._fit(window, roots[:, None] * modes[:, :middle])
            if trial[0] <= tolerance:
                high = middle
                found = trial
            else:
                low = middle
        return found

    def _dominant_modes(self, window: int) -> tuple[Array, Array]:
        """Return the roots of a fine set of rates, and the combinations of those that matter most beyond the window.

        Projecting the rates on the first K combinations gives K rates that act as a Gauss rule for the branch cut.
        """
        rates = np.exp(np.arange(np.log(40 / window), np.log(1e-7 / self.lags[-1]), -0.2))
        density = rates ** (self.alpha + 1) / (self.decay + rates)
        density[-1] /= -np.expm1(-0.2 * (self.alpha + (self.decay > rates[-1])))
        samples = np.sqrt(density)[:, None] * np.exp(-np.outer(rates, np.geomspace(window, self.lags[-1], 90) / 2))
        return np.sqrt(rates), np.linalg.svd(samples / np.linalg.norm(samples, axis=0), full_matrices=False)[0]

    def _fit(self, window: int, projected_roots: Array) -> tuple[float, ConvolutionWeights]:
        """Return the error, including that of rounding, and the weights of the fit with these projected rates."""
        rates = self.decay + np.linalg.svd(projected_roots, compute_uv=False) ** 2
        scale = self.scale[window:]
        rows = self.fitted[window:]
        basis = np.exp(-np.outer(self.lags[window:] - window, rates)) / scale[:, None]
        norms = np.linalg.norm(basis, axis=0)
        target = self.sums[window:] / scale
        amplitudes = np.linalg.lstsq(basis[rows] / norms, target[rows], rcond=None)[0] / norms
        rounding = np.finfo(float).eps * (basis @ np.abs(amplitudes))
        error = np.abs(basis @ amplitudes - target) + rounding
        return float(error.max()), ConvolutionWeights(self.head[:window], rates, amplitudes)
