"""The L2 projection of a rough function on a box, by adaptive quadrature.

Each cell is cut into small boxes, and a box is halved until the top Legendre coefficients of its samples are
negligible. Interval bounds reveal features that lie between the samples.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...mesh.reference_interval import lobatto
from ...model.functions import Array, Function
from ...runtime.parallel import MPI, allreduce, collective_errors
from ..sampling import beyond_samples, possible_error, require_finite, warn_if_unresolved
from .grid import Grid

# For each number of variables, this gives the fewest boxes along an axis at the start, the points in a box beyond the
# degree, and the relative size at which the top Legendre coefficients are negligible. The rule's error is about the
# square of that size. The first two keep the first pass to a few million evaluations.
_EFFORT = {1: (2048, 10, 1e-7), 2: (64, 6, 1e-6), 3: (12, 4, 1e-4)}
# Refinement stops after this many evaluations over all the ranks, which take a few seconds.
_BUDGET = 30_000_000
# This many points are evaluated at a time, so that the arrays stay in the cache.
_CHUNK = 200_000
# Axes that are this nearly as rough as the roughest count as tied, and the longest of them is halved. The value is no
# simple fraction, so that rounding does not decide a symmetric case.
_TIED = 0.37


class _Boxes(NamedTuple):
    """Parts of cells. Each row gives a box's local cell, and its start and its size as fractions of that cell."""

    cell: Array
    start: Array
    size: Array

    def select(self, rows: Array | slice) -> "_Boxes":
        return _Boxes(self.cell[rows], self.start[rows], self.size[rows])

    def halved(self, axis: Array) -> "_Boxes":
        """Bisect each box along the axis that `axis` names for it, and return all the new boxes."""
        half = self.size * (axis[:, None] == np.arange(self.size.shape[1])) / 2
        starts = np.concatenate([self.start, self.start + half])
        return _Boxes(np.tile(self.cell, (2, 1)), starts, np.tile(self.size - half, (2, 1)))


class _Estimates(NamedTuple):
    """What the samples of some boxes show. Each array has a row for each box."""

    integrals: Array  # These are the integrals of the function times each basis function.
    volume: Array  # This is a fraction of the domain.
    mean: Array  # This is the mean of |f| on each box.
    peak: Array  # This is the largest sample of |f| on each box.
    roughness: Array  # This is the size of the top coefficients, or zero if that is negligible.
    unseen: Array  # The function may stray this far from the range of its samples.
    axis: Array  # This is the axis to halve.


class AdaptiveRule:
    """The projection of one function along some `axes`, with its other variables `fixed`.

    It uses the Gauss-Lobatto rule, whose points include the ends, so that no jump can hide next to a box's edge.
    """

    def __init__(self, grid: Grid, function: Function, axes: list[int], fixed: dict[str, float]) -> None:
        self.grid = grid
        self.function = function
        self.axes = axes
        self.fixed = fixed
        self.pieces, extra, self.smooth = _EFFORT[len(axes)]
        count = grid.basis.degree + extra
        # An even number of points avoids a cell's centre, where a function is often singular.
        self.points, self.weights, self.tail = lobatto(count + count % 2)
        self.counts = [len(grid.cells[a]) for a in axes]
        self.starts = [grid.axes[a].edges(grid.cells[a]) for a in axes]
        self.result = np.zeros((math.prod(self.counts), grid.basis.size ** len(axes)))

    def project(self) -> Array:
        """Return the projection, with length 1 along the other axes. It is collective."""
        grid = self.grid
        comm = self.grid.comm
        d = len(self.axes)
        splits = np.array([-(-self.pieces // grid.axes[a].cells) for a in self.axes])
        cell, piece = np.divmod(np.indices(self.counts * splits).reshape(d, -1).T, splits)
        boxes = _Boxes(cell, piece / splits, np.ones(cell.shape) / splits)
        copies = comm.size // math.prod(grid.partition.pieces[a] for a in self.axes)
        budget = _BUDGET // len(self.points) ** d
        scale = 0.0
        amount = 0.0
        while True:
            estimates = self._estimate_all(boxes)
            scale = max(scale, float(allreduce(comm, estimates.peak.max(initial=0), MPI.MAX)))
            error = possible_error(estimates.roughness, estimates.unseen, scale) * estimates.volume
            rough = error > 1e-16 * scale
            count = int(allreduce(comm, rough.sum())) // copies
            budget -= 2 * count
            done = ~rough | (budget < 0)
            self._add(np.ravel_multi_index(tuple(boxes.cell[done].T), self.counts), estimates.integrals[done])
            amount += estimates.mean[done] @ estimates.volume[done]
            if count == 0:
                break
            if budget < 0:
                warn_if_unresolved(comm, self.function.label, error.sum(), amount)
                break
            boxes = boxes.select(rough).halved(estimates.axis[rough])
        result = self.result.reshape(*self.counts, *[grid.basis.size] * d)
        result = result.transpose([i + j for i in range(d) for j in (0, d)])
        result = result.reshape([n if a in self.axes else 1 for a, n in enumerate(grid.shape)])
        return grid.from_moments(result) if 0 in self.axes else result

    def _add(self, cells: Array, integrals: Array) -> None:
        """Add the integrals over some boxes to those over their cells."""
        order = np.argsort(cells, kind="stable")
        firsts = np.flatnonzero(np.diff(cells[order], prepend=-1))
        if len(firsts):
            self.result[cells[order[firsts]]] += np.add.reduceat(integrals[order], firsts)

    def _estimate_all(self, boxes: _Boxes) -> _Estimates:
        stride = max(1, _CHUNK // len(self.points) ** len(self.axes))
        with collective_errors(self.grid.comm):
            firsts = range(0, max(1, len(boxes.cell)), stride)
            parts = [self._estimate(boxes.select(slice(first, first + stride))) for first in firsts]
        return _Estimates(*(np.concatenate(column) for column in zip(*parts)))

    def _estimate(self, boxes: _Boxes) -> _Estimates:
        """Integrate the function over each box, and estimate how well the quadrature rule resolves it there."""
        grid = self.grid
        d = len(self.axes)
        n = len(self.points)
        count = len(boxes.cell)
        coordinates = {}
        rules = []
        lengths = np.empty((d, count))
        divisible = np.empty((d, count), bool)
        for i, a in enumerate(self.axes):
            axis = grid.axes[a]
            cell = boxes.cell[:, i]
            size = boxes.size[:, i]
            width = grid.widths[a][cell]
            fraction = boxes.start[:, i, None] + size[:, None] * self.points
            x = self.starts[i][cell, None] + width[:, None] * fraction
            # Step just inside, so that a jump on a cell's face is seen from the cell's own side.
            x[:, [0, -1]] += np.minimum(axis.rounding, width * size / 1000)[:, None] * [1, -1]
            coordinates[axis.name] = x
            weights = (np.sqrt(width) * size)[:, None] * self.weights
            if axis.curvature:
                weights *= axis.areas(x)
            # Most boxes have the same place in their cells, and so share the values of the basis.
            _, firsts, kinds = np.unique(boxes.start[:, i] + 1j * size, return_index=True, return_inverse=True)
            rules.append((weights, grid.basis.values(2 * fraction[firsts] - 1), kinds))
            divisible[i] = (width * size > 1024 * np.spacing(np.maximum(np.abs(x[:, 0]), np.abs(x[:, -1])))) & (
                size > 2.0**-70
            )
            lengths[i] = width * size / (axis.end - axis.start)

        shapes = [(count, *[n if j == i else 1 for j in range(d)]) for i in range(d)]
        spread = {name: x.reshape(shape) for (name, x), shape in zip(coordinates.items(), shapes)}
        values = np.broadcast_to(self.function(**self.fixed, **spread), (count, *[n] * d))
        require_finite(self.function, values)
        # With the boxes along the last axis, NumPy's reductions run over long rows.
        across = np.ascontiguousarray(np.moveaxis(values, 0, -1))
        others = tuple(range(d))
        least = across.min(axis=others)
        most = across.max(axis=others)
        peak = np.maximum(most, -least)
        mean = np.abs(across).mean(axis=others)
        tails = np.array([np.abs(np.tensordot(self.tail, across, (1, i))).max(axis=others) for i in range(d)])
        tails *= divisible
        roughness = np.where(tails.max(axis=0) > self.smooth * peak, tails.max(axis=0), 0.0)
        unseen, hiding = self._unseen(coordinates, least, most)
        candidates = np.where(roughness > 0, tails >= _TIED * roughness, hiding) & divisible
        longest = np.round(lengths / lengths.max(axis=0), 6)

        for weights, bases, kinds in rules:
            weighted = values.reshape(count, n, math.prod(values.shape[1:]) // n) * weights[..., None]
            values = weighted.transpose(0, 2, 1) @ bases[kinds]
        return _Estimates(
            integrals=values.reshape(count, self.result.shape[1]),
            volume=lengths.prod(axis=0),
            mean=mean,
            peak=peak,
            roughness=roughness,
            unseen=unseen * candidates.any(axis=0),
            axis=np.where(candidates, longest, -1).argmax(axis=0),
        )

    def _unseen(self, coordinates: dict[str, Array], least: Array, most: Array) -> tuple[Array, Array]:
        """Return how far the function may stray between the samples, and whether halving each axis can find out."""
        box: dict[str, tuple[Any, Any]] = {name: (value, value) for name, value in self.fixed.items()}
        box |= {name: (x[:, 0], x[:, -1]) for name, x in coordinates.items()}

        def excess(**narrowed: tuple[Array, Array]) -> Array:
            bounds = self.function.bounds(**box | narrowed)
            return np.zeros(len(least)) if bounds is None else beyond_samples(bounds, least, most)

        unseen = excess()
        hiding = np.ones((len(coordinates), len(least)), bool)
        if len(coordinates) > 1 and unseen.any():
            # A layer along an axis stays in sight when that axis shrinks to a point.
            hiding = np.array([excess(**{name: (x[:, 1], x[:, 1])}) < unseen / 2 for name, x in coordinates.items()])
            hiding |= ~hiding.any(axis=0)
        return unseen, hiding
