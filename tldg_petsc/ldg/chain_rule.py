"""The chain rule through discrete operators, by products of sparse matrices.

A nodal field that is computed from the species has the Jacobian sum over k of diag(slopes[k]) M_k. Pointwise operations
change only the slopes. A discrete operator cannot be passed through a diagonal, so it makes a new matrix M_k.

Each matrix has a row for each node, and a column for each unknown of the system, in which the species alternate. The
first few matrices select one species each, so the number of a species is also the key of its pointwise slope.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ..model.functions import Array
from ..runtime.parallel import Comm, PETSc
from .duals import Slopes
from .evaluation import Matrices
from .operators import DiscreteOperator

_ANY_PATTERN = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN


class SteadyMatrices:
    """The matrices that all the Jacobians of a run share. All ranks must ask for them alike."""

    def __init__(self, comm: Comm, size: int, count: int, matrices: Matrices, cleanup: ExitStack) -> None:
        """Each of `count` species has `size` unknowns on this rank."""
        self._comm = comm
        self._matrices = matrices
        self._cleanup = cleanup
        self._operators: dict[DiscreteOperator, tuple[Any, Any]] = {}
        nodes = (comm.exscan(size) or 0) + np.arange(size)
        pairs = [
            self._with_transpose(size, count * size, np.arange(size + 1), count * nodes + i, np.ones(size))
            for i in range(count)
        ]
        self.selections = [selection for selection, _ in pairs]
        self.insertions = [insertion for _, insertion in pairs]

    def of(self, operator: DiscreteOperator) -> tuple[Any, Any]:
        """Return an operator and its transpose, without the stored zeros that would widen every product."""
        if operator not in self._operators:
            entries = self._matrices[operator].entries
            starts, columns, values = entries.getValuesCSR()
            kept = values != 0
            starts = np.append(0, np.cumsum(kept))[starts]
            rows, width = entries.getLocalSize()
            self._operators[operator] = self._with_transpose(rows, width, starts, columns[kept], values[kept])
        return self._operators[operator]

    def _with_transpose(self, rows: int, width: int, starts: Array, columns: Array, values: Array) -> tuple[Any, Any]:
        csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), values
        matrix = PETSc.Mat().createAIJ([(rows, None), (width, None)], csr=csr, comm=self._comm)
        transpose = matrix.transpose(PETSc.Mat())
        self._cleanup.callback(matrix.destroy)
        self._cleanup.callback(transpose.destroy)
        return matrix, transpose


class ChainRule:
    """The matrices M_k of one Jacobian. They live until `cleanup` closes."""

    def __init__(self, steady: SteadyMatrices, cleanup: ExitStack) -> None:
        self._steady = steady
        self._cleanup = cleanup
        self._matrices = list(steady.selections)

    def rows_of(self, system: Any, i: int) -> Slopes:
        """Return the slopes of the field whose Jacobian is the rows of species i in a matrix of the whole system."""
        return self._new(self._steady.selections[i].matMult(system))

    def through(
        self, slopes: Slopes, trial: DiscreteOperator | None, weights: Array | None, test: DiscreteOperator | None
    ) -> Slopes:
        """Return the slopes of test^T diag(weights) trial f, given those of f. None stands for the identity."""
        if not slopes:
            return {}
        matrix = self.matrix(slopes)
        if trial:
            matrix = self._kept(self._steady.of(trial)[0].matMult(matrix))
        if weights is not None:
            _scale_rows(matrix, weights)
        if test:
            matrix = self._steady.of(test)[1].matMult(matrix)
        return self._new(matrix)

    def matrix(self, slopes: Slopes) -> Any:
        """Return the Jacobian of a field as a new Mat. Its pattern depends only on the keys of the slopes."""
        parts = [self._kept(self._matrices[key].copy()) for key in slopes]
        for part, slope in zip(parts, slopes.values()):
            _scale_rows(part, np.nan_to_num(slope))
        return _summed(parts)

    def system(self, rows: list[Slopes]) -> Any:
        """Return the Jacobian of the whole system, given the slopes of each species' equation."""
        insertions = self._steady.insertions
        return _summed([self._kept(own.matMult(self.matrix(slopes))) for own, slopes in zip(insertions, rows)])

    def _new(self, matrix: Any) -> Slopes:
        self._matrices.append(self._kept(matrix))
        return {len(self._matrices) - 1: 1.0}

    def _kept(self, matrix: Any) -> Any:
        self._cleanup.callback(matrix.destroy)  # A second call of `destroy` does nothing.
        return matrix


def _scale_rows(matrix: Any, factors: Array | float) -> None:
    vector = matrix.createVecLeft()
    vector.array_w[:] = factors
    matrix.diagonalScale(vector, None)
    vector.destroy()


def _summed(matrices: list[Any]) -> Any:
    """Add the other matrices to the first, and return that."""
    total, *others = matrices
    for other in others:
        total.axpy(1.0, other, _ANY_PATTERN)
        other.destroy()
    return total
