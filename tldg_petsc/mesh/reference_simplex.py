"""Lagrange's polynomials on the reference simplex, and quadrature there. Weights sum to 1.

The nodes are Vioreanu and Rokhlin's, whose weights are positive and exact to degree 2k - 2 or more. So they can
stand for the mass matrix at no loss of order, and the basis is nodal and orthonormal, as on a box.
"""

from functools import cache
from typing import Any, NamedTuple

import modepy
import numpy as np

from ..model.functions import Array
from . import bernstein
from .reference_interval import gauss
from .shapes import on_face

_MOST_EXACT = {2: 50, 3: 15}  # of the tabulated rules


class Rule(NamedTuple):
    points: Array  # barycentric
    weights: Array


def _barycentric(rule: Any) -> Rule:
    places = (rule.nodes.T + 1) / 2
    return Rule(np.column_stack([1 - places.sum(axis=1), places]), rule.weights / rule.weights.sum())


@cache
def quadrature(dimension: int, degree: int) -> Rule:
    if dimension == 1:
        points, weights = gauss(degree // 2 + 1)
        return Rule(np.column_stack([1 - points, 1 + points]) / 2, weights)
    return _barycentric(modepy.XiaoGimbutasSimplexQuadrature(min(max(degree, 1), _MOST_EXACT[dimension]), dimension))


@cache
def _nodes(dimension: int, degree: int) -> Rule:
    if dimension == 1 or not degree:
        return quadrature(dimension, 2 * degree)
    rule = modepy.VioreanuRokhlinSimplexQuadrature(degree, dimension)
    return _barycentric(rule) if rule.exact_to >= 2 * degree - 2 else _made_exact(_barycentric(rule), 2 * degree - 2)


def _made_exact(rule: Rule, degree: int) -> Rule:
    """A rule nearby that is exact to this degree, by Gauss and Newton's method."""
    points = rule.points.copy()
    weights = rule.weights.copy()
    for _ in range(30):
        values = bernstein.values(points, degree)
        moves = (weights[:, None, None] * bernstein.slopes(points, degree)).reshape(-1, values.shape[1])
        jacobian = np.vstack([weights[:, None] * values, 0.1 * moves]).T
        step = np.linalg.lstsq(jacobian, 1 / values.shape[1] - weights @ values, rcond=None)[0]
        step /= max(1, 5 * np.abs(step).max())
        weights *= 1 + step[: len(weights)]
        points[:, 1:] += 0.1 * step[len(weights) :].reshape(len(weights), -1)
        points[:, 0] = 1 - points[:, 1:].sum(axis=1)
    return Rule(points, weights)


class Simplex:
    def __init__(self, dimension: int, degree: int) -> None:
        self.dimension = dimension
        self.degree = degree
        self.nodes, self.weights = _nodes(dimension, degree)
        self.size = len(self.weights)
        self.to_bernstein = np.linalg.inv(bernstein.values(self.nodes, degree))  # from values at the nodes
        self.mass = self.to_bernstein.T @ bernstein.mass(dimension, degree) @ self.to_bernstein

    def values(self, points: Array) -> Array:
        """Along a new last axis, in place of the barycentric one."""
        return bernstein.values(points, self.degree) @ self.to_bernstein

    def slopes(self, points: Array) -> Array:
        """As [..., direction, function]."""
        return bernstein.slopes(points, self.degree) @ self.to_bernstein

    def on_faces(self, points: Array) -> Array:
        """A face's barycentric points, on each face in turn."""
        return np.array([on_face(points, face) for face in range(self.dimension + 1)])
