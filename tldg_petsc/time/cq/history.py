"""The sum over earlier levels, -sum(d_j v^(n-j), j >= 1), in blocks of steps.

At the start of a block, one matrix product gives the older levels' share of every step in it. Each share waits in
the row that its own level will take, so a step costs one short matrix-vector product over adjacent rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ...model.functions import Array
from .compression import BLOCK
from .weights import ConvolutionWeights

_CACHE = 50_000  # numbers that a block update works on at a time


class Archive(Protocol):
    """Where levels go when memory is full."""

    def append(self, first: int, levels: Array) -> None: ...
    def read(self, stop: int, buffer: Array) -> Iterator[Array]: ...


class History(ABC):
    """Call `recall`, then `push`, once per step."""

    rows: Array

    def __init__(self, weights: Array, block: int) -> None:
        self.count = 0  # levels pushed
        self.block = block
        self.first_row = 0
        self.position = block
        self._recent = [np.append(-weights[i:0:-1], 1.0) for i in range(block)]

    @abstractmethod
    def _begin_block(self) -> int:
        """Put the older levels' shares in `block` adjacent rows, and return the first."""

    @abstractmethod
    def resume(self, count: int) -> None:
        """Go on after `count` levels, whose vectors have been put back."""

    def recall(self, out: Array) -> None:
        if self.position == self.block:
            self.first_row = self._begin_block()
            self.position = 0
        self._recent[self.position].dot(self.rows[self.first_row : self.first_row + self.position + 1], out)

    def push(self, level: Array | float) -> None:
        self.rows[self.first_row + self.position] = level
        self.position += 1
        self.count += 1


class CompressedHistory(History):
    """A ring of recent levels, followed by one running vector for each exponential of the kernel."""

    def __init__(self, kernel: ConvolutionWeights, decay: float, size: int) -> None:
        self.window = window = len(kernel.head)
        block = BLOCK if window % BLOCK == 0 else 1
        weights = np.append(kernel.weights(window + 1, decay), np.zeros(block))
        super().__init__(weights, block)
        self.rows = np.zeros((window + len(kernel.rates), size))

        # Past the window, d_(window+1+j) = sum(gains * ratios^j). A running vector is sum(ratio^j * level).
        steps = np.arange(block)[:, None]
        rates = kernel.rates + decay
        gains = kernel.amplitudes * np.expm1(-kernel.rates) * np.exp(-decay * (window + 1))
        far = gains * np.exp(-rates * steps)
        weights[window + 1 :] = far.sum(axis=1)
        ring = weights[window + steps - np.arange(window)]  # oldest level first
        self._shares = {first: -np.hstack([np.roll(ring, first, 1), far]) for first in range(0, window, block)}
        self._absorb = np.exp(-rates * steps[::-1]).T.copy()
        self._fade = np.exp(-rates * block)[:, None]

    def _begin_block(self) -> int:
        first = self.count % self.window
        width = _CACHE // len(self.rows) + 64
        usual = np.setbufsize(256)  # with a larger buffer, NumPy copies each strided row before it adds
        for start in range(0, self.rows.shape[1], width):
            part = self.rows[:, start : start + width]
            shares = self._shares[first] @ part
            oldest = part[first : first + self.block]
            running = part[self.window :]
            if len(running):
                running *= self._fade
                running += self._absorb @ oldest
            oldest[:] = shares
        np.setbufsize(usual)
        return first

    def resume(self, count: int) -> None:
        self.count = count
        self.position = (count - 1) % self.block + 1
        self.first_row = (count - self.position) % self.window


class FullHistory(History):
    """Every level, in at most `capacity` rows of memory. The first `archived` levels are in `archive` instead."""

    def __init__(self, kernel: ConvolutionWeights, decay: float, size: int, steps: int, capacity: int) -> None:
        self.spills = capacity < steps
        block = max(1, min(48, capacity // 3 if self.spills else steps // 4))
        self.weights = kernel.weights(steps + block + 1, decay)
        super().__init__(self.weights, block)
        self.buffer = np.empty((block if self.spills else 0, size))
        self.rows = np.empty((min(steps, max(1, capacity - len(self.buffer))), size))
        self.archive: Archive | None = None
        self.archived = 0

    def _begin_block(self) -> int:
        held = self.count - self.archived
        if self.spills and held + self.block > len(self.rows):
            assert self.archive is not None
            self.archive.append(self.archived, self.rows[:held])
            self.archived = self.count
            held = 0
        shares = self.rows[held : held + self.block]
        shares[:] = 0
        self._subtract(shares, self.archived, self.rows[:held])
        if self.archive is not None and self.archived:
            for i, levels in enumerate(self.archive.read(self.archived, self.buffer)):
                self._subtract(shares, i * len(self.buffer), levels)
        return held

    def resume(self, count: int) -> None:
        self.count = count
        self.archived = count if self.spills else 0

    def _subtract(self, shares: Array, first: int, levels: Array) -> None:
        lags = self.count - first + np.arange(len(shares))[:, None] - np.arange(len(levels))
        weights = self.weights[lags]
        width = _CACHE // len(shares)
        for start in range(0, shares.shape[1], width):
            shares[:, start : start + width] -= weights @ levels[:, start : start + width]
