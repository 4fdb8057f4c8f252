"""A box's cells seen one by one: their nodes, and the Legendre modes of the polynomial in each."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...model.functions import Array
from ...model.problem import Problem
from .grid import Grid
from .tensors import outer


class BoxCellView:
    """The `CellView` of a box. Its directions are the axes, and a rank numbers its cells in C order."""

    def __init__(self, grid: Grid, problem: Problem) -> None:
        self._grid = grid
        self._boundary_axes = problem.boundary_axes
        self._shape = tuple(map(len, grid.cells))
        self.count = math.prod(self._shape)
        basis = grid.basis
        # This takes nodal values to the coefficients of the Legendre polynomials that have a mean square of 1.
        self._to_modes = basis.to_legendre * basis.constant / np.sqrt(2 * np.arange(basis.size) + 1)[:, None]
        self._weights_across = outer([basis.constant**2] * (grid.dimension - 1)).ravel()

    def nodes(self, cells: Array) -> Array:
        grid = self._grid
        m = grid.basis.size
        corners = np.ravel_multi_index([m * index for index in np.unravel_index(cells, self._shape)], grid.shape)
        offsets = np.ravel_multi_index(tuple(np.indices((m,) * grid.dimension)), grid.shape)
        return np.add.outer(corners, offsets.ravel())

    def mode_squares(self, values: Array) -> Array:
        d = self._grid.dimension
        m = self._grid.basis.size
        by_axis = values.reshape(-1, *(m,) * d)
        squares = np.empty((len(by_axis), d, m))
        for a in range(d):
            modes = by_axis.swapaxes(1 + a, -1).reshape(-1, m) @ self._to_modes.T
            squares[:, a] = self._weights_across @ (modes**2).reshape(len(by_axis), m ** (d - 1), m)
        return squares.reshape(*values.shape[:-1], d, m)

    def radial_errors(self, cells: Array) -> Array:
        """Near a well the gradient is c / r^m, and its interpolant at the nodes falls short at a cell's inner edge.

        The flux is then wrong by the square of that relative shortfall, to within a factor of three as a rule.
        """
        axis = self._grid.axes[0]
        if not (axis.curvature and axis.start):
            return np.zeros(len(cells))
        along_radius = self._grid.cells[0][np.unravel_index(cells, self._shape)[0]]
        nodes = self._grid.basis.nodes
        ratios = axis.edges(along_radius)[:, None] / axis.points(along_radius, nodes).reshape(-1, len(nodes))
        shortfalls = np.prod(1 - ratios, axis=1) * (1 + (axis.curvature - 1) * ratios.sum(axis=1))
        return np.asarray(shortfalls**2)

    def touching(self, point: Sequence[float]) -> Array:
        return self._numbers([[cell for cell, _ in self._grid.locate(a, x)] for a, x in enumerate(point)])

    def along_boundary(self, boundary: int, most: int) -> Array:
        grid = self._grid
        a = self._boundary_axes[boundary]
        end = boundary % 2 * (grid.axes[a].cells - 1)
        most_on_an_axis = most ** (1 / max(1, grid.dimension - 1))
        is_taken = [
            cells == end if b == a else cells % math.ceil(axis.cells / most_on_an_axis) == 0
            for b, (axis, cells) in enumerate(zip(grid.axes, grid.cells))
        ]
        return self._numbers([np.flatnonzero(along_axis) for along_axis in is_taken])

    def _numbers(self, indices: Sequence[Any]) -> Array:
        """Return the numbers of the cells in a tensor product of this rank's indices along the axes."""
        mesh: Any = np.ix_(*indices)
        return np.ravel(np.ravel_multi_index(mesh, self._shape))
