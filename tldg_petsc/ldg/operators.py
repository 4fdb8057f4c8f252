"""Linear readings of a state, such as its values at the nodes, on the faces, or its gradient."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..model.functions import Array
from ..runtime.parallel import Comm, PETSc


class Entries(Protocol):
    """This rank's rows of a sparse matrix. They are equally long; a column of -1 is none."""

    columns: Array
    values: Array
    group: int  # so many rows in turn have the same columns


class DiscreteOperator(Entries, Protocol):
    """Such rows, which can also be applied to a state."""

    def apply(self, state: Array) -> Array: ...

    def apply_transpose(self, values: Array) -> Array:
        """The product with the transpose."""


@dataclass(eq=False)
class FixedEntries:
    """Entries that are only inserted into a Jacobian, and never applied."""

    columns: Array
    values: Array
    group: int


class DiagonalOperator:
    group = 1

    def __init__(self, comm: Comm, diagonal: Array) -> None:
        first = comm.exscan(len(diagonal)) or 0
        self.columns: Array = np.arange(first, first + len(diagonal), dtype=PETSc.IntType)[:, None]
        self.values = diagonal[:, None]
        self._diagonal = diagonal

    def apply(self, state: Array) -> Array:
        return np.asarray(self._diagonal * state)

    def apply_transpose(self, values: Array) -> Array:
        return self.apply(values)


class SparseOperator:
    def __init__(
        self, comm: Comm, columns: Array, values: Array, size: int, cleanup: ExitStack, group: int = 1
    ) -> None:
        """`size` is that of this rank's part of a state."""
        self.columns = np.ascontiguousarray(columns, PETSc.IntType)
        self.values = np.ascontiguousarray(values)
        count, width = columns.shape
        self.group = group
        whole = comm.allreduce(size)
        nonzeros = min(width, size), min(width, whole - size)
        self._matrix = PETSc.Mat().createAIJ([(count, None), (size, whole)], nnz=nonzeros, comm=comm)
        rows = np.arange(*self._matrix.getOwnershipRange(), dtype=PETSc.IntType)[:, None]
        if count:  # petsc4py 3.18 divides by the number of rows.
            self._matrix.setValuesRCV(rows, self.columns, self.values, PETSc.InsertMode.ADD_VALUES)
        self._matrix.assemble()
        self._state, self._image = self._matrix.createVecs()
        for item in (self._matrix, self._state, self._image):
            cleanup.callback(item.destroy)

    def apply(self, state: Array) -> Array:
        self._state.array_w[:] = state
        self._matrix.mult(self._state, self._image)
        return np.array(self._image.array_r)

    def apply_transpose(self, values: Array) -> Array:
        self._image.array_w[:] = values
        self._matrix.multTranspose(self._image, self._state)
        return np.array(self._state.array_r)
