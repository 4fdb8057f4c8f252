"""The quadrature of a distributed-order derivative, whose symbol is the integral of w(alpha) s^alpha over (0, 1).

The integral is replaced by the Gauss rule whose weight function is the density w, so that it becomes a sum of a few
Caputo derivatives. That rule is found by the discretised Stieltjes procedure in Lanczos's form: w is first replaced by
many point masses, from an adaptive composite rule, and these are then reduced to a few.
"""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..errors import InputError
from .functions import Array, Function

# The Gauss rule has at most this many orders, which is enough to integrate s^alpha for s from 1e-100 to 1e100.
_MAX_ORDERS = 40

# The composite rule starts from this many equal intervals. More would find a narrower peak, and take longer.
_INITIAL_INTERVALS = 2048

# An interval is halved until two rules agree on it to this fraction of the whole integral, which is near rounding.
_TOLERANCE = 1e-14

# The halving stops after this many rounds, or once this many intervals are unresolved. These limits bound the work on a
# density that is singular or noisy.
_MAX_HALVINGS = 60
_MAX_INTERVALS = 10**5

# The density is then refused if the unresolved intervals hold more than this fraction of its integral. A smaller value
# would refuse milder singularities, and a larger one would accept larger errors.
_MAX_UNRESOLVED_FRACTION = 1e-6

# Each interval has a Gauss-Legendre rule, and a Clenshaw-Curtis rule of similar degree to check it.
_GAUSS_POINTS = 8
_CHECK_POINTS = 13
_CHECK_INSET = 1e-9  # The check's points move inwards by this fraction, so a jump exactly at an end is not sampled.

# Lanczos's process has broken down if a new vector is shorter than this, since little but rounding is left of it.
_BREAKDOWN_NORM = 1e-12


def order_rule(density: Function) -> tuple[Array, Array]:
    """Return the orders and weights of the Gauss rule for a density, which is a function of alpha."""
    points, masses = _point_masses(density)
    if not masses.any():
        raise InputError(f"{density.label}: it is zero for all alpha in (0, 1). For single orders, use -tldg_alphas.")
    return _gauss_rule(points[masses > 0], masses[masses > 0])


def _point_masses(density: Function) -> tuple[Array, Array]:
    """Return the points of an adaptive composite Gauss rule on (0, 1), and the density's mass at each of them.

    An interval is halved if its Gauss rule disagrees with a Clenshaw-Curtis rule. The latter has points at the ends
    too, so it notices a jump beyond the outermost Gauss point.
    """
    gauss_points, gauss_weights = legendre.leggauss(_GAUSS_POINTS)
    check_points = chebyshev.chebpts2(_CHECK_POINTS) * (1 - _CHECK_INSET)
    legendre_integrals = 2 * np.eye(_CHECK_POINTS)[0]
    check_weights = np.linalg.solve(legendre.legvander(check_points, _CHECK_POINTS - 1).T, legendre_integrals)
    midpoints = (np.arange(_INITIAL_INTERVALS) + 0.5) / _INITIAL_INTERVALS
    half_width = 0.5 / _INITIAL_INTERVALS
    points = []
    masses = []
    total = 0.0
    for halvings in range(_MAX_HALVINGS):
        x = midpoints[:, None] + half_width * gauss_points
        mass = _values(density, x) * half_width * gauss_weights
        total = total or float(mass.sum())  # The first estimate that is not zero sets the scale.
        check = _values(density, midpoints[:, None] + half_width * check_points) @ check_weights * half_width
        misfit = np.abs(check - mass.sum(axis=1))
        unresolved = misfit > _TOLERANCE * total
        if halvings == _MAX_HALVINGS - 1 or unresolved.sum() > _MAX_INTERVALS:
            if mass[unresolved].sum() > _MAX_UNRESOLVED_FRACTION * total:
                raise InputError(f"{density.label}: it cannot be integrated over (0, 1). Make it bounded and smooth.")
            unresolved[:] = False
        points.append(x[~unresolved].ravel())
        masses.append(mass[~unresolved].ravel())
        half_width /= 2
        midpoints = np.append(midpoints[unresolved] - half_width, midpoints[unresolved] + half_width)
        if not unresolved.any():
            break
    return np.concatenate(points), np.concatenate(masses)


def _values(density: Function, alpha: Array) -> Array:
    """Return the density at orders kept strictly inside (0, 1). Refuse it if it is negative or not finite."""
    alpha = alpha.clip(1e-300, 1 - 2e-16)
    values = np.broadcast_to(density(alpha=alpha), alpha.shape)
    bad = ~((values >= 0) & (values < np.inf))
    if bad.any():
        raise InputError(
            f"{density.label}: it is {values[bad][0]:g} at alpha = {alpha[bad][0]:.4g}. "
            "Make it finite, and nowhere negative."
        )
    return values


def _gauss_rule(points: Array, masses: Array) -> tuple[Array, Array]:
    """Return the nodes and weights of the Gauss rule for some point masses, by the method of Golub and Welsch.

    Lanczos's process on diag(points) gives the Jacobi matrix of the masses' orthogonal polynomials. Its eigenvalues are
    the nodes, and the squares of its eigenvectors' first entries are proportional to the weights.
    """
    basis = [np.sqrt(masses / masses.sum())]
    while len(basis) < _MAX_ORDERS:
        vector = points * basis[-1]
        known = np.array(basis)
        for _ in range(2):  # A second pass of Gram-Schmidt restores the orthogonality that rounding loses.
            vector -= (known @ vector) @ known
        if np.linalg.norm(vector) < _BREAKDOWN_NORM:  # The density is in effect a few spikes, which need no more.
            break
        basis.append(vector / np.linalg.norm(vector))
    known = np.array(basis)
    orders, vectors = np.linalg.eigh(known * points @ known.T)
    return orders.clip(1e-300, 1), masses.sum() * vectors[0] ** 2
