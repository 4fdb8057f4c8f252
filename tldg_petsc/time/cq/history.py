"""The history term of convolution quadrature, which is minus the sum over 1 <= j < n of d_j v^(n-j).

It is computed in blocks of steps. At the start of a block, one matrix product gives the older levels' part of the sum
for every step in it. Each such part waits in the row that its own level will later take. A step then costs only one
short matrix-vector product over adjacent rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ...model.functions import Array
from .compression import BLOCK
from .weights import ConvolutionWeights

# An update works on this many numbers at a time. They take 400 kB, and so stay in a core's cache.
_CACHE = 50_000


class Archive(Protocol):
    """A file for the levels that do not fit in RAM."""

    def append(self, first: int, levels: Array) -> None:
        """Store these levels, which begin with the level `first`."""

    def read(self, stop: int, buffer: Array) -> Iterator[Array]:
        """Yield the first `stop` levels, a bufferful at a time."""


class History(ABC):
    """The earlier levels v^j. Each step calls `convolve`, and then `push`."""

    rows: Array

    def __init__(self, weights: Array, block: int) -> None:
        self.count = 0  # This many levels have been pushed.
        self.block = block
        self.first_row = 0
        self.position = block
        self._recent = [np.append(-weights[i:0:-1], 1.0) for i in range(block)]

    @abstractmethod
    def _begin_block(self) -> int:
        """Put the older levels' parts of the sums in `block` adjacent rows, and return the first of those rows."""

    @abstractmethod
    def resume(self, count: int) -> None:
        """Go on after `count` levels, whose vectors have been put back."""

    def convolve(self, out: Array) -> None:
        """Write the history term of the next step to `out`."""
        if self.position == self.block:
            self.first_row = self._begin_block()
            self.position = 0
        self._recent[self.position].dot(self.rows[self.first_row : self.first_row + self.position + 1], out)

    def push(self, level: Array | float) -> None:
        """Add the level that the step has given."""
        self.rows[self.first_row + self.position] = level
        self.position += 1
        self.count += 1


class CompressedHistory(History):
    """A ring buffer of the recent levels, followed by one running vector for each exponential in the weights."""

    def __init__(self, convolution: ConvolutionWeights, decay: float, size: int) -> None:
        window = len(convolution.head)
        self.window = window
        block = BLOCK if window % BLOCK == 0 else 1
        weights = np.append(convolution.weights(window + 1, decay), np.zeros(block))
        super().__init__(weights, block)
        self.rows = np.zeros((window + len(convolution.rates), size))

        # Past the window, d_(window+1+j) = sum(gains * ratios^j). A running vector is sum(ratio^j * level).
        steps = np.arange(block)[:, None]
        rates = convolution.rates + decay
        gains = convolution.amplitudes * np.expm1(-convolution.rates) * np.exp(-decay * (window + 1))
        far = gains * np.exp(-rates * steps)
        weights[window + 1 :] = far.sum(axis=1)
        ring = weights[window + steps - np.arange(window)]  # The oldest level comes first.
        self._block_weights = {first: -np.hstack([np.roll(ring, first, 1), far]) for first in range(0, window, block)}
        self._absorb = np.exp(-rates * steps[::-1]).T.copy()
        self._decay = np.exp(-rates * block)[:, None]

    def _begin_block(self) -> int:
        first = self.count % self.window
        width = _CACHE // len(self.rows) + 64
        usual = np.setbufsize(256)  # With a larger buffer, NumPy copies each strided row before it adds.
        for start in range(0, self.rows.shape[1], width):
            part = self.rows[:, start : start + width]
            partial_sums = self._block_weights[first] @ part
            oldest = part[first : first + self.block]
            running = part[self.window :]
            if len(running):
                running *= self._decay
                running += self._absorb @ oldest
            oldest[:] = partial_sums
        np.setbufsize(usual)
        return first

    def resume(self, count: int) -> None:
        self.count = count
        self.position = (count - 1) % self.block + 1
        self.first_row = (count - self.position) % self.window


class FullHistory(History):
    """Every level, as in the paper. At most `capacity` are in RAM, and the first `archived` are in the `archive`."""

    def __init__(self, convolution: ConvolutionWeights, decay: float, size: int, steps: int, capacity: int) -> None:
        self.spills = capacity < steps
        block = max(1, min(48, capacity // 3 if self.spills else steps // 4))
        self.weights = convolution.weights(steps + block + 1, decay)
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
        partial_sums = self.rows[held : held + self.block]
        partial_sums[:] = 0
        self._subtract(partial_sums, self.archived, self.rows[:held])
        if self.archive is not None and self.archived:
            for i, levels in enumerate(self.archive.read(self.archived, self.buffer)):
                self._subtract(partial_sums, i * len(self.buffer), levels)
        return held

    def resume(self, count: int) -> None:
        self.count = count
        self.archived = count if self.spills else 0

    def _subtract(self, partial_sums: Array, first: int, levels: Array) -> None:
        lags = self.count - first + np.arange(len(partial_sums))[:, None] - np.arange(len(levels))
        weights = self.weights[lags]
        width = _CACHE // len(partial_sums)
        for start in range(0, partial_sums.shape[1], width):
            partial_sums[:, start : start + width] -= weights @ levels[:, start : start + width]
