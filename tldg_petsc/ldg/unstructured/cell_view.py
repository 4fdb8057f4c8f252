"""A mesh's cells seen one by one: their nodes, and the orthogonal modes of the polynomial in each."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...model.functions import Array
from ...runtime.parallel import allreduce
from .cells import Cells
from .measures import own_cells_at

# This is the reciprocal of the golden ratio. Its multiples, modulo 1, spread evenly over any pattern of cell numbers.
_IRRATIONAL = 0.6180339887498949


class MeshCellView:
    """The `CellView` of a mesh. It has one direction, in which a mode's degree is its total degree."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self.count = len(cells.own)

    def nodes(self, cells: Array) -> Array:
        size = self._cells.basis.size
        return np.add.outer(size * cells, np.arange(size))

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        """Return the matrix from nodal values to orthonormal modes, and the one that sums modes by their degree."""
        to_modes, degrees = self._cells.basis.orthonormal_modes()
        return to_modes, np.eye(self._cells.basis.degree + 1)[degrees]

    def mode_squares(self, values: Array) -> Array:
        to_modes, by_degree = self._modes
        squares = (values.reshape(-1, len(to_modes)) @ to_modes.T) ** 2 @ by_degree
        return np.asarray(squares.reshape(*values.shape[:-1], 1, by_degree.shape[1]))

    def radial_errors(self, cells: Array) -> Array:
        return np.zeros(len(cells))

    def touching(self, point: Sequence[float]) -> Array:
        return own_cells_at(self._cells, [point]).cells

    def along_boundary(self, boundary: int, most: int) -> Array:
        part = self._cells.part
        cells = np.flatnonzero((part.pieces[: part.owned] == boundary).any(axis=1))
        count = allreduce(self._cells.comm, len(cells))
        return np.asarray(cells[part.ids[cells] * _IRRATIONAL % 1 * count <= most])
