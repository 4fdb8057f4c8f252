"""The Bernstein polynomials on a simplex.

In the barycentric coordinates l_0, ..., l_d, there is one of degree k for each multi-index a whose entries sum to k:

    B_a(l) = k! / (a_0! ... a_d!) l_0^a_0 ... l_d^a_d.

Every array here has the polynomials in the order of the rows of `powers`.
"""

import itertools
import math
from functools import cache

import numpy as np

from ..model.functions import Array


@cache
def powers(dimension: int, degree: int) -> Array:
    """Return the multi-indices, as [polynomial, vertex]."""
    vertices = itertools.combinations_with_replacement(range(dimension + 1), degree)
    return np.array([np.bincount(np.array(chosen, int), minlength=dimension + 1) for chosen in vertices])


def values(points: Array, degree: int) -> Array:
    """Return the polynomials' values at barycentric points. The last axis changes from coordinates to polynomials."""
    indices = powers(points.shape[-1] - 1, degree)
    raised = np.ones((degree + 1, *points.shape[::-1]))
    for power in range(degree):
        raised[power + 1] = raised[power] * points.T
    product = raised[indices[:, 0], 0]
    for vertex in range(1, indices.shape[1]):
        product *= raised[indices[:, vertex], vertex]
    return np.asarray(product.T * _multinomials(points.shape[-1] - 1, degree))


@cache
def _multinomials(dimension: int, degree: int) -> Array:
    rows = powers(dimension, degree).tolist()
    return np.array([math.factorial(degree) / math.prod(map(math.factorial, row)) for row in rows])


def slopes(points: Array, degree: int) -> Array:
    """Return the derivatives along the edges that leave vertex 0, as [..., edge, polynomial].

    The partial derivative of B_a with respect to l_i is k B_(a - e_i), where the latter has the degree k - 1.
    """
    dimension = points.shape[-1] - 1
    indices = powers(dimension, degree)
    partial = np.zeros((*points.shape, len(indices)))
    if degree:
        lower = values(points, degree - 1)
        index_of = {tuple(row): i for i, row in enumerate(indices.tolist())}
        for vertex, unit in enumerate(np.eye(dimension + 1, dtype=int)):
            raised = [index_of[tuple(row)] for row in (powers(dimension, degree - 1) + unit).tolist()]
            partial[..., vertex, raised] = degree * lower
    return np.asarray(partial[..., 1:, :] - partial[..., :1, :])


@cache
def mass(dimension: int, degree: int) -> Array:
    """Return the exact mass matrix on a simplex of volume 1: the mean of the product of each pair of polynomials."""
    indices = powers(dimension, degree)
    factorials = np.array([math.factorial(i) for i in range(2 * degree + 1)], float)
    multinomials = _multinomials(dimension, degree)
    scale = math.factorial(dimension) / math.factorial(2 * degree + dimension)
    return np.asarray(
        np.outer(multinomials, multinomials) * factorials[indices[:, None] + indices].prod(axis=-1) * scale
    )
