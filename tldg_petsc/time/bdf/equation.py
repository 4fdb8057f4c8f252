"""The equation of one adaptive step. For each species, the increment d from the last solution u satisfies

    shift * d + history + A(u + d) = F(t).

`linear.py` solves it for one species with a fixed linear operator A, and `nonlinear.py` solves every other case.
`formula_step.py` extends the latter to equations that have a formula.
"""

from collections.abc import Sequence
from typing import Protocol

from ...model.functions import Array
from ...solvers.interface import SolveTolerance


class StepEquation(Protocol):
    """A solver of that equation, which also tells the controller what it knows of A.

    It counts its solves, iterations and rebuilds in the run's `IntegratorState`.
    """

    suspects: str  # This names, for messages, the options in A that may jump in time.

    def set_step(self, solve_tolerance: SolveTolerance) -> None:
        """Take note that the species have a new step, and therefore new shifts."""

    def solve(self, t: float) -> bool:
        """Replace each species' predicted increment by the true one, and return True on success.

        This also sets each one's `solution` and `concentration`.
        """

    def response(self, loads: Sequence[Array], guesses: Sequence[Array]) -> Sequence[Array]:
        """Return (A' + shift)^-1 loads to a few digits, where A' is the Jacobian of A."""

    def rounding_loads(self) -> Sequence[Array | None]:
        """Return, for each species, a load as large as the rounding in its equation, or None if that cannot matter."""

    def outflows(self) -> Sequence[Array]:
        """Return this rank's part of each species' outflows at its `solution`, without those due to loads."""

    def fastest_rate(self, i: int) -> float:
        """Return a bound on the eigenvalues of the operator of species i, over its capacity."""

    def expected_changes(self, time: float) -> list[float]:
        """Return a lower bound on how much each species will have changed, this long after the segment's start."""

    def fastest_time_scale(self) -> float:
        """Return the time scale of the fastest mode that may grow or oscillate, or inf if all modes simply decay."""

    def max_step_for_growth(self, wanted: float) -> float:
        """Return the longest step that follows every growing mode. Any value above `wanted` may stand for inf."""

    def fault(self, failed: bool) -> str:
        """Return why the steps have collapsed, or "" if that is not known.

        The last try has either `failed` to be solved, or has only been too inaccurate.
        """
