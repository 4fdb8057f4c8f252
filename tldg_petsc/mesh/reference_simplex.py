"""Quadrature and Lagrange polynomials on the reference simplex. The weights of every rule sum to 1.

The nodes for degree k are those of Vioreanu and Rokhlin. They also form a quadrature rule, which has positive weights
and is exact to degree 2k - 2 or more. So the weights can replace the mass matrix (mass lumping) without lowering
the rate of convergence. The nodal basis is then orthogonal, as it is on a box.
"""

from functools import cache
from typing import Any, NamedTuple

import modepy
import numpy as np

from ..model.functions import Array
from . import bernstein
from .reference_interval import gauss
from .shapes import on_face

# In each dimension, modepy tabulates Xiao and Gimbutas's rules up to this degree.
_MAX_RULE_DEGREE = {2: 50, 3: 15}

# These control the Gauss-Newton iteration in `_made_exact`. It runs once and is cheap, so it has no test to stop early.
_GAUSS_NEWTON_ITERATIONS = 30
_POINT_SCALE = 0.1  # Moving a point by this much counts as much as doubling a weight, so the points move little.
_STEP_DAMPING = 5  # No step changes a weight by more than one part in this many, so the weights stay positive.


class Rule(NamedTuple):
    """A quadrature rule that gives the mean over a simplex."""

    points: Array  # These are in barycentric coordinates.
    weights: Array


def _barycentric(rule: Any) -> Rule:
    """Convert one of modepy's rules, whose coordinates run from -1 to 1."""
    places = (rule.nodes.T + 1) / 2
    return Rule(np.column_stack([1 - places.sum(axis=1), places]), rule.weights / rule.weights.sum())


@cache
def quadrature(dimension: int, degree: int) -> Rule:
    """Return a rule that is exact to the given degree, or the best tabulated one if the degree is beyond them all."""
    if dimension == 1:
        points, weights = gauss(degree // 2 + 1)
        return Rule(np.column_stack([1 - points, 1 + points]) / 2, weights)
    tabulated_degree = min(max(degree, 1), _MAX_RULE_DEGREE[dimension])
    return _barycentric(modepy.XiaoGimbutasSimplexQuadrature(tabulated_degree, dimension))


@cache
def _nodes(dimension: int, degree: int) -> Rule:
    """Return the interpolation nodes for polynomials of the given degree, with their quadrature weights."""
    if dimension == 1 or not degree:
        return quadrature(dimension, 2 * degree)
    rule = modepy.VioreanuRokhlinSimplexQuadrature(degree, dimension)
    return _barycentric(rule) if rule.exact_to >= 2 * degree - 2 else _made_exact(_barycentric(rule), 2 * degree - 2)


def _made_exact(rule: Rule, degree: int) -> Rule:
    """Return a rule close to the given one that is exact to the given degree.

    The Gauss-Newton method adjusts the points and weights until the rule gives each Bernstein polynomial its true
    mean, which is 1 over the number of those polynomials. Tetrahedra of degree 5 need this.
    """
    points = rule.points.copy()
    weights = rule.weights.copy()
    for _ in range(_GAUSS_NEWTON_ITERATIONS):
        values = bernstein.values(points, degree)
        point_derivatives = (weights[:, None, None] * bernstein.slopes(points, degree)).reshape(-1, values.shape[1])
        jacobian = np.vstack([weights[:, None] * values, _POINT_SCALE * point_derivatives]).T
        residual = 1 / values.shape[1] - weights @ values
        step = np.linalg.lstsq(jacobian, residual, rcond=None)[0]
        step /= max(1, _STEP_DAMPING * np.abs(step).max())
        weights *= 1 + step[: len(weights)]
        points[:, 1:] += _POINT_SCALE * step[len(weights) :].reshape(len(weights), -1)
        points[:, 0] = 1 - points[:, 1:].sum(axis=1)
    return Rule(points, weights)


class Simplex:
    """The Lagrange basis of a given degree on the reference triangle or tetrahedron.

    `to_bernstein` takes values at the nodes to Bernstein coefficients. `mass` is the exact mass matrix on a simplex of
    volume 1, which the `weights` approximate by a diagonal one.
    """

    def __init__(self, dimension: int, degree: int) -> None:
        self.dimension = dimension
        self.degree = degree
        self.nodes, self.weights = _nodes(dimension, degree)
        self.size = len(self.weights)
        self.to_bernstein = np.linalg.inv(bernstein.values(self.nodes, degree))
        self.mass = self.to_bernstein.T @ bernstein.mass(dimension, degree) @ self.to_bernstein

    def values(self, points: Array) -> Array:
        """Return the basis functions' values at barycentric points, as [..., function]."""
        return bernstein.values(points, self.degree) @ self.to_bernstein

    def slopes(self, points: Array) -> Array:
        """Return their derivatives along the edges that leave vertex 0, as [..., edge, function]."""
        return bernstein.slopes(points, self.degree) @ self.to_bernstein

    def orthonormal_modes(self) -> tuple[Array, Array]:
        """Return the matrix that takes nodal values to the coefficients of orthonormal polynomials, and their degrees.

        The polynomials come from the monomials, in order of their total degree, by a QR factorisation.
        """
        exponents = bernstein.powers(self.dimension, self.degree)[:, 1:]
        exponents = exponents[np.argsort(exponents.sum(axis=1), kind="stable")]
        centred = self.nodes[:, None, 1:] - 1 / (self.dimension + 1)
        root_of_mass = np.linalg.cholesky(self.mass).T
        orthonormal = np.linalg.qr(root_of_mass @ np.prod(centred**exponents, axis=-1))[0]
        return orthonormal.T @ root_of_mass, exponents.sum(axis=1)

    def on_faces(self, points: Array) -> Array:
        """Map points from a face's barycentric coordinates onto every face, as [face, point, coordinate]."""
        return np.array([on_face(points, face) for face in range(self.dimension + 1)])
