"""Measurements of a state on a box: its moments, its values at points, and its distance from a function."""

import math
from collections.abc import Sequence

import numpy as np

from ...mesh.reference_interval import gauss
from ...model.functions import Array, Function
from ...model.geometry import cell_volumes
from ...runtime.norms import joined_norms, local_norm
from ...runtime.parallel import collective_errors
from ..moments import statistics
from .grid import Grid, node_metric
from .tensors import along, outer, per_cell


class Moments:
    """This rank's part of the integrals of u times powers of the coordinates, which are taken about `origin`."""

    def __init__(self, grid: Grid) -> None:
        self.origin = np.array([(axis.start + axis.end) / 2 for axis in grid.axes])
        lengths = [cell_volumes(np.array(axis.start), np.array(axis.end), axis.curvature) for axis in grid.axes]
        self.volume = float(np.prod(lengths))
        points, weights = gauss(grid.basis.size + 2)
        rule = grid.basis.values(points) * weights[:, None]
        self.factors = []
        for axis, cells, widths, origin in zip(grid.axes, grid.cells, grid.widths, self.origin):
            x = axis.points(cells, points).reshape(len(cells), -1)
            scale = np.sqrt(widths[:, None] / node_metric(axis, cells, grid.basis))
            self.factors.append(
                np.array([((x - origin) ** p * axis.areas(x) @ rule * scale).ravel() for p in range(3)])
            )
        self.count = 3**grid.dimension

    def __call__(self, state: Array) -> Array:
        """Return the integral for every product of the powers 0 to 2 of the coordinates, as a flat array."""
        state = self.factors[0].dot(state.reshape(self.factors[0].shape[1], -1))
        for factor in self.factors[1:]:
            state = factor @ state.reshape(-1, factor.shape[1], state.shape[-1] // factor.shape[1])
        return state.ravel()

    def summarise(self, sums: Array, norms: Array) -> tuple[Array, Array, Array]:
        """Return the mass, and each axis's centre and variance, given a row of summed moments for each level."""
        strides = 3 ** np.arange(len(self.origin))[::-1]
        return statistics(sums[:, 0], sums[:, strides], sums[:, 2 * strides], norms, self.origin, self.volume)


class Probes:
    """The values at some points. On a face, they are taken from below. A point on another rank gives zero."""

    def __init__(self, grid: Grid, points: Sequence[Sequence[float]]) -> None:
        m = grid.basis.size
        self.indices = np.zeros((len(points), m**grid.dimension), dtype=np.intp)
        self.weights = np.zeros(self.indices.shape)
        for row, point in enumerate(points):
            nodes = []
            values = []
            for a, x in enumerate(point):
                for cell, reference in grid.locate(a, x)[:1]:
                    if reference > -1 or grid.cells[a][cell] == 0:
                        nodes.append(cell * m + np.arange(m))
                        scale = grid.basis.constant / grid.roots[a][nodes[-1]]
                        values.append(grid.basis.values(np.array([reference]))[0] * scale)
            if len(nodes) == grid.dimension:
                self.indices[row] = np.ravel_multi_index(np.ix_(*nodes), grid.shape).ravel()
                self.weights[row] = outer(values).ravel()

    def __call__(self, state: Array) -> Array:
        """Return the value at each point."""
        return np.einsum("pi,pi->p", state[self.indices], self.weights)


def distance(grid: Grid, state: Array, exact: Function, t: float) -> tuple[float, float]:
    """Return the L2 norms of `state` minus `exact`, and of `exact`."""
    points, weights = gauss(grid.basis.size + 3)
    values = grid.basis.values(points) * np.sqrt(weights)[:, None]
    m = grid.basis.size
    roots = [np.outer(np.sqrt(widths), np.sqrt(weights)) for widths in grid.widths]
    metric = np.sqrt(grid.axes[0].areas(grid.axes[0].points(grid.cells[0], points))).reshape(-1, len(points))
    norms = np.zeros(2)
    state = grid.plain(state)
    slab = max(1, 50_000 * len(grid.cells[0]) // grid.size)
    with collective_errors(grid.comm):
        for first in range(0, len(grid.cells[0]), slab):
            ours = state[first * m : (first + slab) * m]
            for a in range(grid.dimension):
                ours = per_cell(values, ours, a)
            cells = [grid.cells[0][first : first + slab], *grid.cells[1:]]
            theirs = grid.sample(exact, cells, [points] * grid.dimension, t=t)
            theirs = theirs * outer([roots[0][first : first + slab].ravel(), *(root.ravel() for root in roots[1:])])
            weight = along(metric[first : first + slab], 0, grid.dimension)
            norms = np.hypot(norms, [local_norm(weight * (ours - theirs)), local_norm(weight * theirs)])
    error, size = joined_norms(grid.comm, norms)
    return float(error), float(size)


def refine(grid: Grid, state: Array, fine: Grid) -> Array:
    """Return a state, exactly, on a grid whose cells are this one's or their halves, with a degree no lower."""
    values = grid.plain(state)
    m = grid.basis.size
    for a in range(grid.dimension):
        x = fine.axes[a].points(fine.cells[a], fine.basis.nodes).reshape(len(grid.cells[a]), -1)
        widths = grid.widths[a][:, None]
        reference = 2 * (x - grid.axes[a].edges(grid.cells[a])[:, None]) / widths - 1
        if len(fine.cells[a]) == len(grid.cells[a]):  # The nodes of a very thin cell would lose digits in x.
            reference = np.broadcast_to(fine.basis.nodes, x.shape)
        matrices = grid.basis.values(reference) * (fine.roots[a].reshape(x.shape) / np.sqrt(widths))[..., None]
        before = values.shape[:a]
        after = values.shape[a + 1 :]
        values = (matrices @ values.reshape(*before, -1, m, math.prod(after))).reshape(*before, -1, *after)
    return values.ravel()
