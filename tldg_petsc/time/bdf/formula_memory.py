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
from .transfers import empty_transfers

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
    """The characteristic equation P(s) + a Q(s) = 0 of a mode in which the species' own flux has the eigenvalue a.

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
        # A further term that starts empty is left out, since it makes u decay just as it does the errors.
        alike = [
            (weight / self.capacity, term)
            for weight, term in derivatives
            if term is leading or (term.axes == leading.axes and not any(own.starts_empty for own in term.kernels))
        ]
        self.p: Kernel = _WeightedSum(tuple(alike)) if alike else Identity()
        pointwise = [(weight, term) for weight, term in own if not term.axes]
        self._of_u = _WeightedSum(tuple([pair for pair in pointwise if pair[1].is_derivative] or pointwise))
        on_flux = [(weight, term) for weight, term in own if term.is_own_flux and term.axes == (0, 0)]
        if problem.diffuses and not problem.coupling.is_flux_in_formula:
            on_flux.append((1.0, Dependence(problem.name)))
        self._on_flux = _WeightedSum(tuple(on_flux))
        # The roots may leave the negative real axis for the imaginary one if two orders differ by more than 1.
        orders = [term.order for _, term in own]
        if on_flux or derivatives:  # The terms outside the formula have the order 0.
            orders.append(0.0)
        self.is_wave = max(orders, default=0) - min(orders, default=0) > 1
        self.has_other_kernels = len(problem.kernel_terms) > sum(len(term.kernels) for _, term in alike)

    def locus(self, kernels: KernelActions) -> Locus | None:
        """Return the discrete form of P / Q, with the pointwise terms of P alone, or None if there is none."""
        above, below = self._of_u, self._on_flux
        if not (above.terms and below.terms and any(term.kernels for _, term in (*above.terms, *below.terms))):
            return None
        return lambda h, order: above.locus(kernels, h, order) / below.locus(kernels, h, order)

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


def linearise_at_start(operator: FormulaOperator, kernels: KernelActions, long_step: float) -> None:
    """Take the first Jacobian, at the initial state. That fixes its pattern, so a solver can be built afterwards."""
    states = np.array([space.initial_state() for space in operator.spaces])
    zeros = [0.0] * len(states)
    kernels.estimate_for(long_step)
    with np.errstate(all="ignore"):
        operator.linearise(operator.context(long_step, zeros), states, zeros, empty_transfers(operator.problems))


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
