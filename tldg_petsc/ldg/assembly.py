"""The matrix of a weak form's terms, as dense blocks that are ready for PETSc's MatSetValues.

A term (T, f) whose values have the slope s with respect to an operator R adds T^T diag(s) R to the matrix.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..model.functions import Array
from ..runtime.parallel import PETSc
from .operators import DiscreteOperator
from .weak_form import Term

LARGEST_ENTRY = 1e150  # A solver squares the entries of a matrix, so larger ones would overflow.
_ENTRIES_AT_A_TIME = 2**21  # This many entries, which take 16 MB, are formed before they are inserted.

# For each test operator T, this lists the slopes s, each with its operator R.
_Products = dict[DiscreteOperator, list[tuple[Array, DiscreteOperator]]]


class ElementMatrices(NamedTuple):
    """Dense blocks of the derivative with respect to one species. PETSc ignores a negative row or column."""

    species: int
    rows: Array  # This is [block, row].
    columns: Array  # This is [block, column].
    values: Array  # This is [block, row, column].

    def add_to(self, matrix: Any, row_species: int = 0, species_count: int = 1) -> None:
        """Add the blocks to a matrix in which `species_count` species alternate at each node."""
        rows = np.ascontiguousarray(self.rows * species_count + row_species, PETSc.IntType)
        columns = np.ascontiguousarray(self.columns * species_count + self.species, PETSc.IntType)
        values = np.ascontiguousarray(self.values).reshape(len(rows), -1)
        matrix.setValuesRCV(rows, columns, values, PETSc.InsertMode.ADD_VALUES)


def element_matrices(terms: Iterable[Term]) -> Iterator[ElementMatrices]:
    """Yield the blocks of the terms' matrix.

    Inserting an entry costs more than computing it, so products with the same rows and columns are summed first.
    """
    alike: dict[tuple[int, int, int], _Products] = defaultdict(lambda: defaultdict(list))
    for operator, values in terms:
        for (reading, species), slope in values.slopes.items():
            is_aligned = operator.group == reading.group
            test = operator if is_aligned else operator.ungrouped
            trial = reading if is_aligned else reading.ungrouped
            slopes = np.broadcast_to(slope, len(test.values))
            alike[id(test.columns), id(trial.columns), species][test].append((slopes, trial))
    for (_, _, species), products in alike.items():
        yield from _summed(products, species)


def _summed(products: _Products, species: int) -> Iterator[ElementMatrices]:
    """Yield the sum of products that all have the same rows and the same columns, a few blocks at a time."""
    first_test, ((_, first_trial), *_) = next(iter(products.items()))
    rows = first_test.columns
    columns = first_trial.columns
    stride = max(1, _ENTRIES_AT_A_TIME // (rows.shape[1] * columns.shape[1]))
    for first in range(0, len(rows), stride):
        lefts = []
        rights = []
        for test, trials in products.items():
            part = slice(first * test.group, (first + stride) * test.group)
            weighted = reduce(np.add, (slopes[part, None] * trial.values[part] for slopes, trial in trials))
            lefts.append(test.values[part].reshape(-1, test.group, rows.shape[1]))
            rights.append(np.reshape(weighted, (-1, test.group, columns.shape[1])))
        left = np.concatenate(lefts, axis=1).swapaxes(1, 2)
        right = np.concatenate(rights, axis=1)
        # For single rows, NumPy's broadcast product is several times as fast as its matrix product.
        values = left @ right if right.shape[1] > 1 else left * right
        yield ElementMatrices(species, rows[first : first + stride], columns[first : first + stride], values)
