"""The scheme's flux out through each face of the box, as a linear function of the state and the boundary values."""

from collections.abc import Sequence

import numpy as np

from ...problem import Array
from .basis import outer
from .grid import Grid
from .ldg import LineOperator


class Outflow:
    """This rank's share."""

    def __init__(self, grid: Grid, operators: Sequence[LineOperator]) -> None:
        self.grid, m = grid, grid.basis.size
        faces = [(op.axis, side, weights) for op in operators for side, weights in enumerate(op.outflows)]
        self.count = len(faces)
        self._readings: list[tuple[int, tuple[slice, ...], Array]] = []  # a face, a layer of cells, and its weights
        self._of_values: dict[tuple[int, int], list[tuple[int, Array]]] = {}  # by axis and end: a face, and weights
        for face, (a, side, weights) in enumerate(faces):
            own, last = grid.cells[a], grid.axes[a].cells - 1
            across = outer([np.ones(1) if b == a else roots for b, roots in enumerate(grid.roots)])
            for cell, values in weights.items():
                values = np.moveaxis(np.array(values, ndmin=grid.dimension), -1, a) * across
                if own[0] <= cell <= own[-1]:
                    layer = slice((cell - own[0]) * m, (cell - own[0] + 1) * m)
                    self._readings.append((face, (*[slice(None)] * a, layer), values))
                elif not 0 <= cell <= last and own[0] <= side * last <= own[-1]:
                    self._of_values.setdefault((a, int(cell > 0)), []).append((face, values))

    def __call__(self, state: Array) -> Array:
        state, outflow = state.reshape(self.grid.shape), np.zeros(self.count)
        for face, layer, weights in self._readings:
            outflow[face] += np.vdot(weights, state[layer])
        return outflow

    def of_value(self, a: int, side: int, projected: Array) -> Array:
        """What a boundary value adds, given its projection along the other axes."""
        outflow = np.zeros(self.count)
        for face, weights in self._of_values.get((a, side), ()):
            outflow[face] += np.sum(weights * projected)
        return outflow
