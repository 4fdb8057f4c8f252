"""Polynomials on the reference cell [-1, 1].

The solver's basis is Lagrange's at the k+1 Gauss points, scaled to be orthonormal. The mass matrix is the identity,
and a coefficient field is diagonal, so an unknown couples only along the grid lines through it, whatever kappa is.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ..model.functions import Array


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss points in [-1, 1], with weights that sum to 1."""
    points, weights = legendre.leggauss(count)
    return points, weights / 2


@cache
def lobatto(count: int) -> tuple[Array, Array, Array]:
    """Gauss-Lobatto points and weights on [0, 1], and the rows that give the top two Legendre coefficients."""
    inner = legendre.Legendre.basis(count - 1).deriv().roots().real  # NumPy 2.5 gives them a complex type
    points = np.concatenate([[-1], inner, [1]])
    to_legendre = np.linalg.inv(legendre.legvander(points, count - 1))
    return (points + 1) / 2, to_legendre[0], to_legendre[-2:]


class Basis:
    """The k+1 functions, orthonormal on a cell of width 1. On a cell of width h, divide them by sqrt(h)."""

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.size = degree + 1
        self.nodes, weights = gauss(self.size)
        self.constant = np.sqrt(weights)  # the coefficients of the function 1
        # Column j holds basis function j in the standard Legendre polynomials.
        self.to_legendre = (2 * np.arange(self.size) + 1)[:, None] * legendre.legvander(self.nodes, degree).T
        self.to_legendre *= self.constant
        self.left, self.right = self.values(np.array([-1.0, 1.0]))
        slopes = legendre.legval(self.nodes, legendre.legder(self.to_legendre)).T
        self.derivative = 2 * self.constant[:, None] * slopes

    def values(self, points: Array) -> Array:
        """The functions at reference points, along a new last axis."""
        return legendre.legvander(points, self.degree) @ self.to_legendre


@cache
def basis_of(degree: int) -> Basis:
    return Basis(degree)
