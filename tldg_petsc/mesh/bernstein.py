"""Bernstein's polynomials on a simplex: a multinomial coefficient times powers of the barycentric coordinates."""

import itertools
import math
from functools import cache

import numpy as np

from ..model.functions import Array


@cache
def powers(dimension: int, degree: int) -> Array:
    """A row for each polynomial."""
    vertices = itertools.combinations_with_replacement(range(dimension + 1), degree)
    return np.array([np.bincount(np.array(own, int), minlength=dimension + 1) for own in vertices])


def values(points: Array, degree: int) -> Array:
    """At barycentric points, along the last axis."""
    table = powers(points.shape[-1] - 1, degree)
    raised = np.ones((degree + 1, *points.shape[::-1]))
    for power in range(degree):
        raised[power + 1] = raised[power] * points.T
    product = raised[table[:, 0], 0]
    for vertex in range(1, table.shape[1]):
        product *= raised[table[:, vertex], vertex]
    return np.asarray(product.T * _multinomials(points.shape[-1] - 1, degree))


@cache
def _multinomials(dimension: int, degree: int) -> Array:
    rows = powers(dimension, degree).tolist()
    return np.array([math.factorial(degree) / math.prod(map(math.factorial, row)) for row in rows])


def slopes(points: Array, degree: int) -> Array:
    """As [..., direction, polynomial], along the edges from vertex 0."""
    dimension = points.shape[-1] - 1
    table = powers(dimension, degree)
    partial = np.zeros((*points.shape, len(table)))
    if degree:
        lower = values(points, degree - 1)
        places = {tuple(row): i for i, row in enumerate(table.tolist())}
        for vertex, unit in enumerate(np.eye(dimension + 1, dtype=int)):
            raised = [places[tuple(row)] for row in (powers(dimension, degree - 1) + unit).tolist()]
            partial[..., vertex, raised] = degree * lower
    return np.asarray(partial[..., 1:, :] - partial[..., :1, :])


@cache
def mass(dimension: int, degree: int) -> Array:
    """The means of their products."""
    table = powers(dimension, degree)
    factorials = np.array([math.factorial(i) for i in range(2 * degree + 1)], float)
    own = _multinomials(dimension, degree)
    scale = math.factorial(dimension) / math.factorial(2 * degree + dimension)
    return np.asarray(np.outer(own, own) * factorials[table[:, None] + table].prod(axis=-1) * scale)
