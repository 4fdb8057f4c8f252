"""What the error control must know of a species whose terms in time are all within its formula.

The kernels themselves are in `kernel_terms.py`. This module reads off the linearised equation which of them lead, so
that the steps can be judged as those of a named model are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...ldg.formula_system import FormulaOperator
from ...ldg.interface import Space
from ...model.dependence import Dependence
from ...model.functions import Array
from ...model.kernels import Identity, Kernel, PowerLaw
from ...runtime.parallel import allreduce
from .approximations import approximate
from .differences import KEPT
from .kernel_terms import KernelActions, KernelTerm
from .memory import Memory
from .memory_term import MemoryTerm
from .stability import Locus

_NOTHING = approximate(PowerLaw.caputo([1.0], 0.0, 0.0))


@dataclass(frozen=True)
class _WeightedSum(Kernel):
    """The kernel of some terms of a linearisation, each with a typical magnitude of its coefficient."""

    terms: tuple[tuple[float, Dependence], ...]

    def symbol(self, s: Any) -> Any:
        return sum(weight * term.symbol(s) for weight, term in self.terms)

    def locus(self, kernels: KernelActions, h: float, order: int) -> Array:
        """Return the discrete symbol on the unit circle."""
        return sum(  # type: ignore[return-value]
            weight * np.prod([kernels.by_operand[own.formula].locus(h, order) for own in term.kernels], axis=0)
            for weight, term in self.terms
        )


class ModeEquation:
    """The equation P(s) + a Q(s) = 0 for the rates s of a mode in which the species' own flux has the eigenvalue a.

    P has the species' derivatives in time, and is divided by the `capacity`, which is the coefficient of the highest.
    Q has the kernels on the own flux.
    """

    def __init__(self, operator: FormulaOperator, i: int) -> None:
        """The operator must have been linearised."""
        problem = operator.problems[i]
        linearisation = operator.linearisation[i]
        sums = allreduce(operator.comm, np.array([np.abs(values).sum() for _, values in linearisation]))
        # A coefficient may vanish at the start, as in u du/dt. Any weight then serves.
        weights = [float(total) / operator.spaces[i].global_size or 1.0 for total in sums]
        own = [(weight, term) for weight, (term, _) in zip(weights, linearisation) if term.species == problem.name]
        derivatives = [pair for pair in own if pair[1].is_derivative]
        self.capacity, leading = max(
            derivatives, key=lambda pair: (pair[1].order, -len(pair[1].axes)), default=(np.inf, Dependence(""))
        )
        alike = [(weight / self.capacity, term) for weight, term in derivatives if term.axes == leading.axes]
        self.p: Kernel = _WeightedSum(tuple(alike)) if alike else Identity()
        self._of_u = _WeightedSum(tuple((weight, term) for weight, term in own if not term.axes))
        on_flux = [(weight, term) for weight, term in own if term.is_own_flux and term.axes == (0, 0)]
        if problem.diffuses and not problem.coupling.is_flux_in_formula:
            on_flux.append((1.0, Dependence(problem.name)))
        self._on_flux = _WeightedSum(tuple(on_flux))
        orders = [term.order for _, term in own] + [0.0] * bool(on_flux or derivatives)
        self.is_wave = max(orders, default=0) - min(orders, default=0) > 1
        self.has_other_kernels = len(problem.kernel_terms) > sum(len(term.kernels) for _, term in alike)

    def locus(self, kernels: KernelActions) -> Locus | None:
        """Return the discrete form of P / Q, without the capacity, or None if the equation has no such form."""
        of_u = _WeightedSum(tuple(pair for pair in self._of_u.terms if pair[1].is_derivative)).terms or self._of_u.terms
        if not (of_u and self._on_flux.terms and any(term.kernels for _, term in (*of_u, *self._on_flux.terms))):
            return None
        return lambda h, order: _WeightedSum(of_u).locus(kernels, h, order) / self._on_flux.locus(kernels, h, order)

    def memory(self) -> Memory:
        """Return a memory that adds nothing to the equation, and by which its steps are judged."""
        return Memory(
            approximation=_NOTHING,
            capacity=0.0,
            least_capacity=self.capacity,
            decay=0.0,
            zones=None,
            reference_kernels=(self.p,),
            reference_approximation=_NOTHING,
            tempering=0.0,
            initial_rate=None,
            is_wave=self.is_wave,
            accumulates_fully=self.has_other_kernels,
        )


def mode_equations(operator: FormulaOperator, kernels: KernelActions, long_step: float) -> dict[int, ModeEquation]:
    """Linearise the operator at the initial state. Return the equation of each species that has no `time_terms`."""
    states = np.array([space.initial_state() for space in operator.spaces])
    kernels.time = long_step
    with np.errstate(all="ignore"):
        operator.linearise(operator.context(long_step, [0.0] * len(states)), states, [0.0] * len(states), [])
    modes = {i: ModeEquation(operator, i) for i, problem in enumerate(operator.problems) if not problem.time_terms}
    for i, mode in modes.items():
        operator.capacities[i] = mode.capacity
    return modes


class FormulaMemoryTerm(MemoryTerm):
    """The last values of such a species, together with the kernels in its formula, which it advances with them."""

    def __init__(self, memory: Memory, space: Space, tol: float, kernels: Sequence[KernelTerm]) -> None:
        super().__init__(memory, space, tol, None)
        self.stages = [stage for kernel in kernels for stage in kernel.stages]
        rate = space.problem.initial_rate
        self._initial_rate = None if rate is None else space.projected(rate)

    @property
    def vectors(self) -> int:
        return super().vectors + sum(stage.vectors for stage in self.stages)

    def start(self, h: float, time_to_output: float) -> None:
        super().start(h, time_to_output)
        for stage in self.stages:
            stage.start(h, time_to_output)
        if self._initial_rate is not None:  # The first step is predicted from these increments.
            self.differences.last(KEPT)[:] = h * self._initial_rate

    def set_step(self, t: float, h: float, order: int, delay: float) -> None:
        super().set_step(t, h, order, delay)
        for stage in self.stages:
            stage.set_step(t, h, order)

    def delay_for(self, time_to_output: float) -> float:
        """Return 0, so that the step alone decides which rates count as instantaneous.

        Treating more of them so smooths u only if the kernel acts on u. On a flux, it would make u jump.
        """
        return 0.0

    def history_term(self, t: float, end: float, out: Array) -> None:
        super().history_term(t, end, out)
        for stage in self.stages:
            stage.predict(t, end)

    def accept(self, x: Array, u: Array) -> None:
        super().accept(x, u)
        for stage in self.stages:
            stage.accept()
