"""What every stepper offers. It knows vectors and "solve with this shift", and nothing of cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..model.functions import Array
from .cq.history import History
from .cq.weights import ConvolutionWeights


class TimeLevel(NamedTuple):
    """One level, as it is recorded."""

    n: int
    u: Array  # reused for the next level
    iterations: int
    stepper_series: tuple[float, ...]  # this rank's shares of the stepper's own series


@dataclass(frozen=True)
class State:
    """All that a uniform stepper remembers. A checkpoint reads and writes it in place."""

    history: History
    fit: (
        ConvolutionWeights | None
    )  # the compressed kernel that the history's vectors belong to; None if they are plain levels


class Saved(NamedTuple):
    """All that an adaptive stepper remembers."""

    numbers: dict[str, Array]  # among them `steps`, and the next `level`
    rows: list[Array]  # of vectors


class Restartable(Protocol):
    def save(self) -> Saved | None:
        """None before the first step."""

    def restore(self, numbers: dict[str, Array]) -> list[Array]:
        """Take the numbers back, and give the rows, to be filled."""


class Stepper(Protocol):
    stepper_series: tuple[str, ...]  # the names of its own series

    def resume(self, stepper_series: dict[str, Array]) -> None:
        """Go on from a state that has been put back, given its own series up to there."""

    def levels(self) -> Iterator[TimeLevel | None]:
        """Each level not yet computed, from level 0 on; and None after a step, where the run may pause."""

    def raise_errors(self) -> None:
        """Raise on all ranks what a user's function has raised on any. Steps themselves do not stop to confer."""
