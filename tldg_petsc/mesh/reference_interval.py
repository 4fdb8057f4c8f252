"""Quadrature and polynomials on the reference interval [-1, 1], from which a box's cells are built.

The basis of degree k consists of the Lagrange polynomials at the k + 1 Gauss points, scaled to be orthonormal. So the
mass matrix is the identity, and multiplication by a coefficient that is sampled at those points is diagonal. An unknown
therefore couples only to those on the grid lines through it, however kappa varies.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ..model.functions import Array


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Return the Gauss-Legendre points in [-1, 1], and their weights, scaled to sum to 1."""
    points, weights = legendre.leggauss(count)
    return points, weights / 2


@cache
def lobatto(count: int) -> tuple[Array, Array, Array]:
    """Return the Gauss-Lobatto points on [0, 1], their weights, and a matrix of two rows.

    The matrix takes values at the points to the two highest Legendre coefficients of their interpolant. Those show how
    well the points resolve a function.
    """
    inner = legendre.Legendre.basis(count - 1).deriv().roots().real  # NumPy 2.5 gives the roots a complex type.
    points = np.concatenate([[-1], inner, [1]])
    to_legendre = np.linalg.inv(legendre.legvander(points, count - 1))
    return (points + 1) / 2, to_legendre[0], to_legendre[-2:]


class Basis:
    """The k + 1 basis functions of degree k, orthonormal on a cell of width 1. For a width h, divide them by sqrt(h).

    `left` and `right` are their values at the two ends. `derivative` is the matrix that takes a polynomial's
    coefficients to those of its derivative, on a cell of width 1.
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.size = degree + 1
        self.nodes, weights = gauss(self.size)
        self.constant = np.sqrt(weights)  # These are the coefficients of the function 1.
        # Column j holds the coefficients of basis function j in the standard Legendre polynomials.
        self.to_legendre = (2 * np.arange(self.size) + 1)[:, None] * legendre.legvander(self.nodes, degree).T
        self.to_legendre *= self.constant
        self.left, self.right = self.values(np.array([-1.0, 1.0]))
        slopes = legendre.legval(self.nodes, legendre.legder(self.to_legendre)).T
        self.derivative = 2 * self.constant[:, None] * slopes

    def values(self, points: Array) -> Array:
        """Return the basis functions' values at points in [-1, 1], along a new last axis."""
        return legendre.legvander(points, self.degree) @ self.to_legendre


@cache
def basis_of(degree: int) -> Basis:
    return Basis(degree)
