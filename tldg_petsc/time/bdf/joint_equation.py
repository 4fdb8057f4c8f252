"""The equations of several independent systems that take the same adaptive steps, joined into one."""

from collections.abc import Sequence
from itertools import accumulate

from ...model.functions import Array
from ...solvers.interface import SolveTolerance
from .equation import StepEquation


class JointEquation:
    """A block-diagonal `StepEquation`. Its species are those of the first system, then those of the next, and so on."""

    def __init__(self, equations: Sequence[StepEquation], species_counts: Sequence[int]) -> None:
        self._equations = equations
        ends = list(accumulate(species_counts))
        self._species = [slice(end - count, end) for end, count in zip(ends, species_counts)]
        self._owners = [(equation, i) for equation, count in zip(equations, species_counts) for i in range(count)]
        self.suspects = equations[0].suspects

    def set_step(self, solve_tolerance: SolveTolerance) -> None:
        for equation in self._equations:
            equation.set_step(solve_tolerance)

    def solve(self, t: float) -> bool:
        return all(equation.solve(t) for equation in self._equations)

    def response(self, loads: Sequence[Array], guesses: Sequence[Array]) -> Sequence[Array]:
        return [
            response
            for equation, species in zip(self._equations, self._species)
            for response in equation.response(loads[species], guesses[species])
        ]

    def rounding_loads(self) -> Sequence[Array | None]:
        return [load for equation in self._equations for load in equation.rounding_loads()]

    def outflows(self) -> Sequence[Array]:
        return [outflow for equation in self._equations for outflow in equation.outflows()]

    def fastest_rate(self, i: int) -> float:
        equation, species = self._owners[i]
        return equation.fastest_rate(species)

    def expected_changes(self, time: float) -> list[float]:
        return [change for equation in self._equations for change in equation.expected_changes(time)]

    def fastest_time_scale(self) -> float:
        return min(equation.fastest_time_scale() for equation in self._equations)

    def max_step_for_growth(self, wanted: float) -> float:
        return min(equation.max_step_for_growth(wanted) for equation in self._equations)

    def fault(self, failed: bool) -> str:
        return next(filter(None, (equation.fault(failed) for equation in self._equations)), "")
