"""The cells of a stored box, and fields at points in them."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre

from ..errors import InputError
from ..model.functions import AXES, Array

_TILE = 2**16  # numbers read at a time


class BoxCells:
    def __init__(self, edges: Sequence[Array], degree: int, own: Sequence[Array] | None = None) -> None:
        """In memory, a rank holds only its `own` cells along each axis."""
        self.edges = edges
        self.degree = degree
        self.shape = tuple(len(own) - 1 for own in edges)
        self.bounds = np.array([own[[0, -1]] for own in edges])
        self.corner = np.array([cells[0] for cells in own] if own else [0] * len(edges))[:, None]
        self.held = np.array(list(map(len, own)) if own else self.shape)[:, None]

    def evaluate(self, points: Array, read: Callable[[tuple[slice, ...]], Array], derivative: int | None) -> Array:
        """Zero in the cells of other ranks."""
        d = len(self.edges)
        held = self.held
        cells = np.empty(points.T.shape, dtype=int)
        factors = []
        for a, (edges, x) in enumerate(zip(self.edges, points.T)):
            cells[a], reference = locate(edges, x, AXES[a])
            factors.append(legendre.legvander(reference, self.degree))
            if a == derivative:
                slopes = legendre.legval(reference, legendre.legder(np.eye(self.degree + 1))).T
                factors[a] = slopes * 2 / np.diff(edges)[cells[a], None]
        cells -= self.corner
        values = np.zeros(len(points))
        own = np.flatnonzero(np.all((cells >= 0) & (cells < held), axis=0))
        # Read tile by tile, and of each tile only the box around its points.
        side = max(1, round(_TILE ** (1 / d)) // (self.degree + 1))
        tiles = np.ravel_multi_index(tuple(cells[:, own] // side), tuple(held[:, 0] // side + 1))
        for group in grouped(own, tiles):
            low = cells[:, group].min(axis=1)
            high = cells[:, group].max(axis=1) + 1
            found = read(tuple(map(slice, low, high)))[tuple(cells[:, group] - low[:, None])]
            for factor in factors:
                found = np.einsum("pi...,pi->p...", found, factor[group])
            values[group] = found
        return values


def grouped(items: Array, keys: Array) -> list[Array]:
    if not items.size:
        return []
    order = np.argsort(keys, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(keys[order])) + 1)


def locate(edges: Array, x: Array, name: str) -> tuple[Array, Array]:
    """The cell of each coordinate, the lower one on a face, and its position there in [-1, 1]."""
    rounding = 4 * np.spacing(np.abs(edges[[0, -1]]).max())
    outside = ~((x >= edges[0] - rounding) & (x <= edges[-1] + rounding))
    if outside.any():
        raise InputError(f"{name} = {x[outside][0]:g} is outside the domain. Stay in [{edges[0]:g}, {edges[-1]:g}].")
    widths = np.diff(edges)
    cells = np.searchsorted(edges[1:-1] + np.minimum(rounding, 1e-6 * widths[1:]), x)
    return cells, 2 * (x - edges[cells]) / widths[cells] - 1
