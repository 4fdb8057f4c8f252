"""The matrix-free product with A, on a box whose grid lines along each axis all have the same operator."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from ...model.functions import Array
from ...runtime.parallel import MPI, PETSc, allreduce
from .assembly import neighbours
from .grid import Grid
from .lines import REACH, LineOperator
from .tensors import along

# This many numbers, which take 2 MB, are multiplied at a time, so that the temporary arrays stay small.
_AT_A_TIME = 2**18


class LineProduct:
    """A as a Kronecker sum of one sparse matrix for each axis, plus the reaction."""

    def __init__(self, grid: Grid, operators: Sequence[LineOperator], reaction: Array, cleanup: ExitStack) -> None:
        self.grid = grid
        self.reaction = reaction
        self._axes = [_Along(grid, operator, cleanup) for operator in operators]
        sums = sum(along(own.row_sums, a, grid.dimension) for a, own in enumerate(self._axes))
        self.norm = float(allreduce(grid.comm, np.max(sums + np.abs(reaction)), MPI.MAX))

    def apply(self, state: Any, shift: float | Array, out: Array) -> None:
        """Write (A + shift) times a state, which is a PETSc Vec, to `out`."""
        shape = self.grid.shape
        diagonal = self.reaction + (np.reshape(shift, shape) if np.ndim(shift) else shift)
        np.multiply(diagonal, state.array_r.reshape(shape), out.reshape(shape))
        for own in self._axes:
            own.add(state, out.reshape(shape))


class _Along:
    """The operator along one axis, and the exchange of the halo that it needs."""

    def __init__(self, grid: Grid, operator: LineOperator, cleanup: ExitStack) -> None:
        self.a = operator.axis
        self.shape = grid.shape
        m = grid.basis.size
        count = len(grid.cells[self.a])
        width = (2 * REACH + 1) * m
        blocks = operator.blocks.reshape(count * m, width)
        self.row_sums = np.abs(blocks).sum(axis=1)
        # Its columns are the rank's own nodes, with REACH cells more on either side.
        columns = np.repeat(np.arange(count) * m, m)[:, None] + np.arange(width)
        starts = np.arange(count * m + 1) * width
        self.matrix = csr_matrix((blocks.flatten(), columns.ravel(), starts), (count * m, (count + 2 * REACH) * m))
        self.matrix.eliminate_zeros()
        indices = grid.layout.indices(grid.comm.rank)
        beside = np.r_[-REACH:0, count : count + REACH]
        indices[self.a] = neighbours(grid.cells[self.a][:1], grid.axes[self.a].cells, m, beside).ravel()
        wanted = PETSc.IS().createGeneral(
            grid.layout.number(indices).ravel().astype(PETSc.IntType), comm=PETSc.COMM_SELF
        )
        self.halo = PETSc.Vec().createSeq(wanted.getSize(), comm=PETSc.COMM_SELF)
        self._wanted = wanted
        self._cleanup = cleanup
        self._scatter: Any = None
        for item in (wanted, self.halo):
            cleanup.callback(item.destroy)

    def add(self, state: Any, out: Array) -> None:
        """Add the operator's product with the state to `out`."""
        if self._scatter is None:
            self._scatter = PETSc.Scatter().create(state, self._wanted, self.halo, None)
            self._cleanup.callback(self._scatter.destroy)
        self._scatter.scatter(state, self.halo)
        a = self.a
        own = np.moveaxis(state.array_r.reshape(self.shape), a, 0)
        out = np.moveaxis(out, a, 0)
        halo = np.moveaxis(self.halo.array_r.reshape(*self.shape[:a], -1, *self.shape[a + 1 :]), a, 0)
        below, above = np.split(halo, 2)
        stride = max(1, _AT_A_TIME * own.shape[1] // math.prod(self.shape))
        for first in range(0, own.shape[1], stride):
            part = slice(None), slice(first, first + stride)
            lines = np.concatenate([below[part], own[part], above[part]])
            out[part] += (self.matrix @ lines.reshape(len(lines), -1)).reshape(out[part].shape)
