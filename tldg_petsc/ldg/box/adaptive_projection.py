"""Projection of a rough function: boxes are halved until it is resolved in each."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...mesh.reference_interval import lobatto
from ...model.functions import Array, Function
from ...runtime.parallel import MPI, allreduce, collective_errors
from ..sampling import beyond_samples, require_finite, warn_of_detail
from .grid import Grid

# By number of variables: the fewest pieces along an axis at first sight; points per piece beyond the degree; and how
# small the top Legendre coefficients must be. The rule is exact to twice their degree: it errs by their square.
_EFFORT = {1: (2048, 10, 1e-7), 2: (64, 6, 1e-6), 3: (12, 4, 1e-4)}
_BUDGET = 30_000_000  # evaluations spent on refinement, over all ranks
_CHUNK = 200_000  # evaluations at a time
# Axes this nearly as rough as the roughest count as tied, and the longest is halved. Rounding cannot tip that.
_TIED = 0.37
# The share of the integral that may lie in boxes left unresolved. Their errors are a small part of it, and cancel.
_DOUBTFUL = 0.3


class _Boxes(NamedTuple):
    """A row for each box: its local cell, and its start and size as fractions of that cell."""

    cell: Array
    start: Array
    size: Array

    def select(self, rows: Array | slice) -> "_Boxes":
        return _Boxes(self.cell[rows], self.start[rows], self.size[rows])

    def halved(self, axis: Array) -> "_Boxes":
        half = self.size * (axis[:, None] == np.arange(self.size.shape[1])) / 2
        starts = np.concatenate([self.start, self.start + half])
        return _Boxes(np.tile(self.cell, (2, 1)), starts, np.tile(self.size - half, (2, 1)))


class _Survey(NamedTuple):
    """A row for each box."""

    integrals: Array  # against the basis
    volume: Array  # as a share of the domain
    mean: Array  # of the function's size
    peak: Array
    roughness: Array  # zero if the samples resolve the function
    unseen: Array  # how far the function may stray from what the samples show
    axis: Array  # the one to halve


class AdaptiveRule:
    """The rule has points at a box's very ends, so that no jump can hide between the last point and the edge."""

    def __init__(self, grid: Grid, function: Function, axes: list[int], fixed: dict[str, float]) -> None:
        self.grid = grid
        self.function = function
        self.axes = axes
        self.fixed = fixed
        self.pieces, extra, self.smooth = _EFFORT[len(axes)]
        count = grid.basis.degree + extra
        self.points, self.weights, self.tail = lobatto(count + count % 2)  # even: a cell's centre is often special
        self.counts = [len(grid.cells[a]) for a in axes]
        self.starts = [grid.axes[a].edges(grid.cells[a]) for a in axes]
        self.result = np.zeros((math.prod(self.counts), grid.basis.size ** len(axes)))

    def project(self) -> Array:
        grid = self.grid
        comm = self.grid.comm
        d = len(self.axes)
        splits = np.array([-(-self.pieces // grid.axes[a].cells) for a in self.axes])
        cell, piece = np.divmod(np.indices(self.counts * splits).reshape(d, -1).T, splits)
        boxes = _Boxes(cell, piece / splits, np.ones(cell.shape) / splits)
        copies = comm.size // math.prod(grid.partition.pieces[a] for a in self.axes)
        budget = _BUDGET // len(self.points) ** d
        scale = amount = 0.0
        while True:
            survey = self._survey_all(boxes)
            scale = max(scale, float(allreduce(comm, survey.peak.max(initial=0), MPI.MAX)))
            unseen = np.where(survey.unseen > 0.01 * scale, survey.unseen, 0.0)
            doubt = np.maximum(survey.roughness, unseen) * survey.volume
            rough = doubt > 1e-16 * scale
            count = int(allreduce(comm, rough.sum())) // copies
            budget -= 2 * count
            done = ~rough | (budget < 0)
            self._add(np.ravel_multi_index(tuple(boxes.cell[done].T), self.counts), survey.integrals[done])
            amount += survey.mean[done] @ survey.volume[done]
            if count == 0:
                break
            if budget < 0:
                self._warn_if_doubtful(doubt.sum(), amount)
                break
            boxes = boxes.select(rough).halved(survey.axis[rough])
        result = self.result.reshape(*self.counts, *[grid.basis.size] * d)
        result = result.transpose([i + j for i in range(d) for j in (0, d)])
        result = result.reshape([n if a in self.axes else 1 for a, n in enumerate(grid.shape)])
        return grid.from_moments(result) if 0 in self.axes else result

    def _add(self, cells: Array, integrals: Array) -> None:
        order = np.argsort(cells, kind="stable")
        firsts = np.flatnonzero(np.diff(cells[order], prepend=-1))
        if len(firsts):
            self.result[cells[order[firsts]]] += np.add.reduceat(integrals[order], firsts)

    def _warn_if_doubtful(self, doubt: float, amount: float) -> None:
        doubt, amount = allreduce(self.grid.comm, [doubt, amount])
        if doubt > _DOUBTFUL * amount:
            warn_of_detail(self.grid.comm, self.function.label)

    def _survey_all(self, boxes: _Boxes) -> _Survey:
        stride = max(1, _CHUNK // len(self.points) ** len(self.axes))
        with collective_errors(self.grid.comm):
            firsts = range(0, max(1, len(boxes.cell)), stride)
            parts = [self._survey(boxes.select(slice(first, first + stride))) for first in firsts]
        return _Survey(*(np.concatenate(column) for column in zip(*parts)))

    def _survey(self, boxes: _Boxes) -> _Survey:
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
            # Most boxes lie alike in their cells.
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
        return _Survey(
            integrals=values.reshape(count, self.result.shape[1]),
            volume=lengths.prod(axis=0),
            mean=mean,
            peak=peak,
            roughness=roughness,
            unseen=unseen * candidates.any(axis=0),
            axis=np.where(candidates, longest, -1).argmax(axis=0),
        )

    def _unseen(self, coordinates: dict[str, Array], least: Array, most: Array) -> tuple[Array, Array]:
        """How far the function may stray between the samples, and for each axis whether halving it can find out."""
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
