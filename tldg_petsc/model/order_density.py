"""A density over the orders in (0, 1), as a few orders with weights: the Gauss rule of that density."""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..errors import InputError
from .functions import Array, Function

_ORDERS = 40  # enough for s^alpha with s from 1e-100 to 1e100
_PIECES = 2048
_HALVINGS = 60
_MOST_PIECES = 10**5
_ACCURACY = 1e-14


def order_rule(density: Function) -> tuple[Array, Array]:
    """The orders and their weights."""
    points, masses = _integrated(density)
    if not masses.any():
        raise InputError(f"{density.label}: it is zero for all alpha in (0, 1). For single orders, use -tldg_alphas.")
    return _gauss_rule(points[masses > 0], masses[masses > 0])


def _integrated(density: Function) -> tuple[Array, Array]:
    """A composite rule, halved wherever Gauss's disagrees with one that looks at the ends of a piece too."""
    gauss, gauss_weights = legendre.leggauss(8)
    closed = chebyshev.chebpts2(13) * (1 - 1e-9)
    closed_weights = np.linalg.solve(legendre.legvander(closed, 12).T, 2 * np.eye(13)[0])
    middles = (np.arange(_PIECES) + 0.5) / _PIECES
    half = 0.5 / _PIECES
    points = []
    masses = []
    total = 0.0
    for halvings in range(_HALVINGS):
        x = middles[:, None] + half * gauss
        mass = _values(density, x) * half * gauss_weights
        total = total or float(mass.sum())
        check = _values(density, middles[:, None] + half * closed) @ closed_weights * half
        misfit = np.abs(check - mass.sum(axis=1))
        rough = misfit > _ACCURACY * total
        if halvings == _HALVINGS - 1 or rough.sum() > _MOST_PIECES:
            if mass[rough].sum() > 1e-6 * total:
                raise InputError(f"{density.label}: it cannot be integrated over (0, 1). Make it bounded and smooth.")
            rough[:] = False
        points.append(x[~rough].ravel())
        masses.append(mass[~rough].ravel())
        half /= 2
        middles = np.append(middles[rough] - half, middles[rough] + half)
        if not rough.any():
            break
    return np.concatenate(points), np.concatenate(masses)


def _values(density: Function, alpha: Array) -> Array:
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
    """By Lanczos's process."""
    basis = [np.sqrt(masses / masses.sum())]
    while len(basis) < _ORDERS:
        vector = points * basis[-1]
        known = np.array(basis)
        for _ in range(2):
            vector -= (known @ vector) @ known
        if np.linalg.norm(vector) < 1e-12:  # the density is as good as a few spikes
            break
        basis.append(vector / np.linalg.norm(vector))
    known = np.array(basis)
    orders, vectors = np.linalg.eigh(known * points @ known.T)
    return orders.clip(1e-300, 1), masses.sum() * vectors[0] ** 2
