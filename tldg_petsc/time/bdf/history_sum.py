"""The weighted sum of the auxiliary variables, which is the memory term, at each step of a block of equal steps.

The sum has three parts: that of all before the block, that of the block's earlier increments, and `shift` times the
step's own increment. The first is computed for the whole block at once, by a matrix product.
"""

from typing import Protocol

import numpy as np

from ...model.functions import Array
from .approximations import Weights
from .responses import Responses


class HistorySum(Protocol):
    """The three parts, for given responses and weights."""

    def ahead(self, part: slice, z: Array, before: Array) -> Array:
        """Return, for a `part` of the nodes, what the variables z and the past values contribute to each step."""

    def within(self, increments: Array, out: Array) -> None:
        """Write to `out` what the block's increments so far contribute to its next step."""

    def shift(self, step: int) -> Array | float:
        """Return the factor of a step's own increment."""


def history_sum_for(responses: Responses, weights: Weights, held: int) -> HistorySum:
    """Return the sum for these weights. The first `held` variables are stored, and the others forget within a step."""
    if weights.materials is None:
        return _Everywhere(responses, weights.table, held)
    return _ByNode(responses, weights.table, weights.materials, held)


class _Everywhere:
    """The sum for weights that are the same at all nodes, but may differ from step to step."""

    def __init__(self, responses: Responses, table: Array, held: int) -> None:
        by_step = np.broadcast_to(table.T, responses.decay.shape)
        self._of_variables = (responses.decay * by_step)[:, 1 : 1 + held]
        self._of_before = np.einsum("jik,jk->ji", responses.to_before, by_step)
        self._lags = by_step @ responses.to_increment.T  # The indices are the step and the age of the increment.

    def ahead(self, part: slice, z: Array, before: Array) -> Array:
        return np.asarray(self._of_variables @ z + self._of_before @ before)

    def within(self, increments: Array, out: Array) -> None:
        step = len(increments)
        np.dot(self._lags[step, step:0:-1].copy(), increments, out)

    def shift(self, step: int) -> float:
        return float(self._lags[step, 0])


class _ByNode:
    """The sum for weights that differ between materials. To save RAM, they are spread over a few nodes at a time."""

    def __init__(self, responses: Responses, table: Array, materials: Array, held: int) -> None:
        self.table = table
        self.materials = materials
        self.responses = responses
        self.held = slice(1, 1 + held)
        self._lags = (responses.to_increment @ table).take(materials, axis=1)
        self._to_before = responses.to_before.reshape(-1, len(table))
        # With few materials, it is cheaper to multiply once for each material than once for each node.
        self._few = table.shape[1] < len(materials) / 8
        if self._few:
            self._to_before = self._to_before @ table

    def ahead(self, part: slice, z: Array, before: Array) -> Array:
        materials = self.materials[part]
        if self._few:
            weights = self.table[self.held].take(materials, 1)
            of_before = self._to_before.take(materials, 1)
        else:
            weights = self.table.take(materials, 1)
            of_before = self._to_before @ weights
            weights = weights[self.held]
        weights *= z
        ahead = self.responses.decay[:, self.held] @ weights
        ahead += np.einsum("jin,in->jn", of_before.reshape(-1, *before.shape), before)
        return np.asarray(ahead)

    def within(self, increments: Array, out: Array) -> None:
        np.einsum("in,in->n", self._lags[len(increments) : 0 : -1], increments, out=out)

    def shift(self, step: int) -> Array:
        return np.asarray(self._lags[0])
