"""The numerical flux out through each face of the box, which is linear in the state and the boundary values."""

from collections.abc import Sequence

import numpy as np

from ...model.functions import Array
from .grid import Grid
from .lines import LineOperator
from .tensors import outer


class Outflow:
    """This rank's part of each outflow."""

    def __init__(self, grid: Grid, operators: Sequence[LineOperator]) -> None:
        self.grid = grid
        m = grid.basis.size
        faces = [(op.axis, side, weights) for op in operators for side, weights in enumerate(op.outflows)]
        self.count = len(faces)
        readings: list[list[tuple[Array, Array]]] = [[(np.zeros(0, int), np.zeros(0))] for _ in faces]
        # For each axis and end, this lists the outflows that its value enters, each with weights.
        self._of_values: dict[tuple[int, int], list[tuple[int, Array]]] = {}
        for face, (a, side, weights) in enumerate(faces):
            own = grid.cells[a]
            last = grid.axes[a].cells - 1
            across = outer([np.ones(1) if b == a else roots for b, roots in enumerate(grid.roots)])
            for cell, values in weights.items():
                values = np.moveaxis(np.array(values, ndmin=grid.dimension), -1, a) * across
                if own[0] <= cell <= own[-1]:
                    layer = [
                        (cell - own[0]) * m + np.arange(m) if b == a else np.arange(n) for b, n in enumerate(grid.shape)
                    ]
                    readings[face].append((np.ravel_multi_index(np.ix_(*layer), grid.shape).ravel(), values.ravel()))
                elif not 0 <= cell <= last and own[0] <= side * last <= own[-1]:
                    self._of_values.setdefault((a, int(cell > 0)), []).append((face, values))
        # For each outflow, these are the unknowns that it reads, and their weights.
        self._readings = [tuple(map(np.concatenate, zip(*own))) for own in readings]

    def __call__(self, state: Array) -> Array:
        """Return this rank's part of the flux out through each face of the box, for boundary values of zero."""
        return np.array([weights.dot(state[places]) for places, weights in self._readings])

    def of_value(self, a: int, side: int, projected: Array) -> Array:
        """Return what a boundary value adds to the outflows, given its projection along the other axes."""
        outflow = np.zeros(self.count)
        for face, weights in self._of_values.get((a, side), ()):
            outflow[face] += np.sum(weights * projected)
        return outflow
