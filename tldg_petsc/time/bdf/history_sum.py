"""The memory term over a block of equal steps, from the states' responses and a spectrum's weights."""

from typing import Protocol

import numpy as np

from ...model.functions import Array
from .approximations import Weights
from .responses import Responses


class HistorySum(Protocol):
    def ahead(self, part: slice, z: Array, before: Array) -> Array:
        """For some nodes, what the states and the values before the block contribute to each of its steps."""

    def within(self, increments: Array, out: Array) -> None:
        """What the block's increments so far contribute to its next step."""

    def shift(self, step: int) -> Array | float:
        """The factor of a step's own increment."""


def history_sum_for(responses: Responses, weights: Weights, held: int) -> HistorySum:
    """So many states are `held` as vectors."""
    if weights.materials is None:
        return _Everywhere(responses, weights.table, held)
    return _ByNode(responses, weights.table, weights.materials, held)


class _Everywhere:
    def __init__(self, responses: Responses, table: Array, held: int) -> None:
        by_step = np.broadcast_to(table.T, responses.decay.shape)
        self._of_states = (responses.decay * by_step)[:, 1 : 1 + held]
        self._of_before = np.einsum("jik,jk->ji", responses.to_before, by_step)
        self._lags = by_step @ responses.to_increment.T  # by step, and by how long ago

    def ahead(self, part: slice, z: Array, before: Array) -> Array:
        return np.asarray(self._of_states @ z + self._of_before @ before)

    def within(self, increments: Array, out: Array) -> None:
        step = len(increments)
        np.dot(self._lags[step, step:0:-1].copy(), increments, out)

    def shift(self, step: int) -> float:
        return float(self._lags[step, 0])


class _ByNode:
    """Weights are held for each material, and spread over the nodes only a few at a time."""

    def __init__(self, responses: Responses, table: Array, materials: Array, held: int) -> None:
        self.table = table
        self.materials = materials
        self.responses = responses
        self.held = slice(1, 1 + held)
        self._lags = (responses.to_increment @ table).take(materials, axis=1)
        self._to_before = responses.to_before.reshape(-1, len(table))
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
            weights, of_before = weights[self.held], self._to_before @ weights
        weights *= z
        ahead = self.responses.decay[:, self.held] @ weights
        ahead += np.einsum("jin,in->jn", of_before.reshape(-1, *before.shape), before)
        return np.asarray(ahead)

    def within(self, increments: Array, out: Array) -> None:
        np.einsum("in,in->n", self._lags[len(increments) : 0 : -1], increments, out=out)

    def shift(self, step: int) -> Array:
        return np.asarray(self._lags[0])
