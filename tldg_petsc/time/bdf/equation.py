"""The equation of one adaptive step. For each unknown, from u by the increment d:

shift d + (what the past recalls) + A(u + d) = F(t).
"""

from collections.abc import Sequence
from typing import Protocol

from ...model.functions import Array
from ...solvers.interface import SolveTolerance


class Equation(Protocol):
    """It counts its work in the run's `IntegratorState`."""

    suspects: str  # the options in it that may jump in time, for messages

    def fastest_rate(self, i: int) -> float:
        """That of an unknown's operator."""

    def expected(self, time: float) -> list[float]:
        """At least how much each unknown will have changed this long after the stretch's start."""

    def set_step(self, solve_tolerance: SolveTolerance) -> None:
        """The unknowns have a new step, and so new shifts."""

    def solve(self, t: float) -> bool:
        """Turn each unknown's guess into its increment, and set its `solution`. Gives whether that worked."""

    def outflows(self) -> Sequence[Array]:
        """For each unknown's `solution`, this rank's shares, less what the loads add. Before any step, for u0."""

    def response(self, loads: Sequence[Array], guesses: Sequence[Array]) -> Sequence[Array]:
        """Roughly, what such loads would add to the unknowns."""

    def quickest(self) -> float:
        """The time in which the quickest mode that may not simply decay would matter."""

    def longest(self, wanted: float) -> float:
        """A longer step than this would damp a growing mode, and its error would not show."""

    def fault(self, failed: bool) -> str:
        """Why the steps have collapsed, if it knows. The last try has `failed`, or only been too inaccurate."""
