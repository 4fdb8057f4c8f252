"""The equation of one adaptive step. For each integrator, from u by the increment d:

shift d + (what the past recalls) + A(u + d) = F(t).
"""

from collections.abc import Sequence
from typing import Protocol

from ...model.functions import Array
from ...solvers.interface import SolveTolerance


class StepEquation(Protocol):
    """It counts its work in the run's `IntegratorState`."""

    suspects: str  # the options in it that may jump in time, for messages

    def fastest_rate(self, i: int) -> float:
        """That of an integrator's operator."""

    def expected_changes(self, time: float) -> list[float]:
        """At least how much each integrator will have changed this long after the segment's start."""

    def set_step(self, solve_tolerance: SolveTolerance) -> None:
        """The integrators have a new step, and so new shifts."""

    def solve(self, t: float) -> bool:
        """Turn each integrator's guess into its increment, and set its `solution`. Gives whether that worked."""

    def outflows(self) -> Sequence[Array]:
        """For each integrator's `solution`, this rank's shares, less what the loads add. Before any step, for u0."""

    def response(self, loads: Sequence[Array], guesses: Sequence[Array]) -> Sequence[Array]:
        """Roughly, what such loads would add to the integrators."""

    def fastest_time_scale(self) -> float:
        """The time in which the quickest mode that may not simply decay would matter."""

    def max_step_for_growth(self, wanted: float) -> float:
        """A longer step than this would damp a growing mode, and its error would not show."""

    def fault(self, failed: bool) -> str:
        """Why the steps have collapsed, if it knows. The last try has `failed`, or only been too inaccurate."""
