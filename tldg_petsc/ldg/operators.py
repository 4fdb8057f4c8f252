"""Discrete operators: linear maps from a state to values at points, such as the gradient or the traces on the faces.

An operator acts on the state u and on the vector g, which holds the boundary values at the quadrature points of this
rank's boundary faces. A space gives only the operator's entries. `OperatorMatrix` applies them.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.functions import Array
from ..runtime.parallel import Comm, PETSc


class BoundaryEntries(NamedTuple):
    """The entries of an operator that act on g, in coordinate format."""

    rows: Array = np.zeros(0, int)
    columns: Array = np.zeros(0, int)
    values: Array = np.zeros(0)

    def apply(self, g: Array, row_count: int) -> Array:
        return np.bincount(self.rows, self.values * g[self.columns], row_count)

    def apply_transpose(self, values: Array, column_count: int) -> Array:
        return np.bincount(self.columns, self.values * values[self.rows], column_count)


@dataclass(eq=False)
class DiscreteOperator:
    """Some rows of a sparse matrix, all equally long, in blocks of `group` rows that share their columns.

    Operators are compared by identity. Those that hold the very same array of `columns` are assembled together.
    """

    columns: Array  # This is [block, entry], in PETSc's global numbering. A column of -1 stands for no entry.
    values: Array  # This is [row, entry].
    group: int = 1
    boundary: BoundaryEntries = BoundaryEntries()  # noqa: RUF009, since a tuple cannot be changed

    @cached_property
    def ungrouped(self) -> "DiscreteOperator":
        """Return the same operator, with a block for each row."""
        if self.group == 1:
            return self
        return DiscreteOperator(np.repeat(self.columns, self.group, axis=0), self.values, 1, self.boundary)

    def __sub__(self, other: "DiscreteOperator") -> "DiscreteOperator":
        """Return the difference of two operators that have the same blocks of rows."""
        negated = other.boundary._replace(values=-other.boundary.values)
        boundary = BoundaryEntries(*map(np.concatenate, zip(self.boundary, negated)))
        if self.columns is other.columns:
            return DiscreteOperator(self.columns, self.values - other.values, self.group, boundary)
        columns = np.hstack([self.columns, other.columns])
        return DiscreteOperator(columns, np.hstack([self.values, -other.values]), self.group, boundary)

    def matrix(self, comm: Comm, size: int, cleanup: ExitStack) -> "OperatorMatrix | DiagonalOperator":
        """Return an object that applies this operator to states with `size` entries on this rank. It is collective."""
        return OperatorMatrix(self, comm, size, cleanup)


class DiagonalOperator(DiscreteOperator):
    """An operator that scales each of this rank's unknowns, and so needs no communication."""

    def __init__(self, comm: Comm, diagonal: Array) -> None:
        first = comm.exscan(len(diagonal)) or 0
        super().__init__(np.arange(first, first + len(diagonal), dtype=PETSc.IntType)[:, None], diagonal[:, None])
        self._diagonal = diagonal

    def matrix(self, comm: Comm, size: int, cleanup: ExitStack) -> "DiagonalOperator":
        return self

    def apply(self, state: Array, g: Array | None = None) -> Array:
        return np.asarray(self._diagonal * state)

    def apply_transpose(self, values: Array) -> Array:
        return self.apply(values)


class OperatorMatrix:
    """A discrete operator as a PETSc Mat, which fetches the unknowns of other ranks."""

    def __init__(self, operator: DiscreteOperator, comm: Comm, size: int, cleanup: ExitStack) -> None:
        self._boundary = operator.boundary
        count, width = operator.values.shape
        global_size = comm.allreduce(size)
        nonzeros = min(width, size), min(width, global_size - size)
        self.entries = PETSc.Mat().createAIJ([(count, None), (size, global_size)], nnz=nonzeros, comm=comm)
        if count:  # petsc4py 3.18 divides by the number of rows.
            rows = np.arange(*self.entries.getOwnershipRange(), dtype=PETSc.IntType).reshape(-1, operator.group)
            columns = np.ascontiguousarray(operator.columns, PETSc.IntType)
            values = np.ascontiguousarray(operator.values).reshape(len(rows), -1)
            self.entries.setValuesRCV(rows, columns, values, PETSc.InsertMode.ADD_VALUES)
        self.entries.assemble()
        self._state, self._image = self.entries.createVecs()
        for item in (self.entries, self._state, self._image):
            cleanup.callback(item.destroy)

    def apply(self, state: Array, g: Array | None = None) -> Array:
        """Return the operator's values for this state, and for the boundary values g, which are zero by default."""
        self._state.array_w[:] = state
        self.entries.mult(self._state, self._image)
        image = np.array(self._image.array_r)
        if g is not None and len(self._boundary.rows):
            image += self._boundary.apply(g, len(image))
        return image

    def apply_transpose(self, values: Array) -> Array:
        """Return the state that tests these values with each basis function."""
        self._image.array_w[:] = values
        self.entries.multTranspose(self._image, self._state)
        return np.array(self._state.array_r)
