"""The kernels within a formula under adaptive steps. Each acts on a field E, which is the value of its operand.

A kernel keeps backward differences and auxiliary variables of E, just as the terms in time of a named model do of u. It
is a chain of at most two stages, and each stage is affine in its input within a step. With r = s + lambda,

    an order a in (0, 1]    r^a                   is one convolution;
    an order a in (1, 2]    r^(a - 1) r           is a convolution of the derivative, which needs the initial rate;
    an integral             r^(1 - a) r^-1        is a convolution of the antiderivative.

A term that starts empty takes E to be zero before t = 0, so that its first step carries the jump to E(0).
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...ldg.interface import Vectors
from ...model.functions import Array
from ...model.kernels import Derivative, GivenSymbol, Integral, PowerLaw, VaryingPowerLaw
from ...model.settings import AdaptiveSteps
from ...model.terms import Term
from .approximations import RationalApproximation, approximate
from .auxiliary_variables import AuxiliaryVariables
from .differences import KEPT, BackwardDifferences, RollingDifferences, bdf_weights
from .events import Events
from .stability import discrete_derivative, discrete_symbol
from .symbol_fit import FittedApproximation
from .varying_power_law import SampledPowerLaw

# The order of a given symbol is found numerically. If it is within this of 0 or of 1, it counts as that.
_ORDER_SLACK = 0.02
# Below this accuracy, rounding spoils the fit of a given symbol.
_FINEST_FIT = 1e-11
_ORDINARY = approximate(PowerLaw.caputo([1.0], 1.0, 0.0))


class Stage(Protocol):
    """An operator in time. Its `differences` hold the past that it needs of its input or of its output."""

    @property
    def differences(self) -> BackwardDifferences: ...

    @property
    def vectors(self) -> int: ...

    def start(self, h: float, horizon: float) -> None: ...

    def set_step(self, t: float, h: float, order: int) -> None: ...

    def predict(self, t: float, end: float) -> None: ...

    def __call__(self, values: Array, increment: Array | None) -> tuple[Array, Array | float]:
        """Try the step that ends with this input. Return the output and its derivative with respect to the input."""

    def accept(self) -> None: ...

    def locus(self, h: float, order: int) -> Array:
        """Return the discrete symbol on the unit circle."""

    def save(self) -> tuple[list[float], list[Array]]: ...

    def restore(self, t: float, numbers: list[float]) -> list[Array]: ...


class _Convolution:
    """A kernel of an order up to 1, as a sum of exponentials."""

    def __init__(self, approximation: RationalApproximation, tempering: float, size: int, accuracy: float) -> None:
        self.differences = BackwardDifferences(np.zeros(size))
        self._variables = AuxiliaryVariables(approximation, tempering, self.differences, accuracy)
        self._history = np.zeros(size)
        self._tried = np.zeros(size)

    @property
    def vectors(self) -> int:
        return 3 + len(self.differences.rows) + self._variables.vectors

    def start(self, h: float, horizon: float) -> None:
        self._variables.start(h, horizon)

    def set_step(self, t: float, h: float, order: int) -> None:
        ratio = h / self._variables.h
        self._variables.set_step(t, h, order, self._variables.equilibrium_rate(h))
        self.differences.rescale(ratio, order)

    def predict(self, t: float, end: float) -> None:
        self._variables.history_term(t, end, self._history)

    def __call__(self, values: Array, increment: Array | None) -> tuple[Array, Array | float]:
        self._tried = values
        self.differences.next[:] = values - self.differences.u if increment is None else increment
        return self._history + self._variables.shift * self.differences.next, self._variables.shift

    def accept(self) -> None:
        self.differences.push(self._tried)
        if len(self.differences.recent) == self._variables.block:
            self._end_block()

    def _end_block(self) -> None:
        self._variables.end_block()
        self.differences.rewind()

    def locus(self, h: float, order: int) -> Array:
        variables = self._variables
        approximation = variables.approximation
        if not approximation.is_steady or variables.weights.materials is not None:
            approximation = _ORDINARY  # Of all the orders that may occur, 1 is the least stable.
        return discrete_symbol(approximation, variables.tempering, h, order, variables.accuracy)

    def save(self) -> tuple[list[float], list[Array]]:
        self._end_block()
        numbers, rows = self._variables.save()
        return numbers, [self.differences.u[None], self.differences.last(KEPT), *rows]

    def restore(self, t: float, numbers: list[float]) -> list[Array]:
        return [self.differences.u[None], self.differences.last(KEPT), *self._variables.restore(t, numbers)]


class _Antiderivative:
    """The solution y of y' + lambda y = E that starts from zero, by BDF."""

    def __init__(self, tempering: float, size: int) -> None:
        self.differences = RollingDifferences(np.zeros(size))
        self.vectors = 1 + len(self.differences.rows)
        self._tempering = tempering
        self._h = 0.0
        self._order = 1

    def start(self, h: float, horizon: float) -> None:
        self._h = h

    def set_step(self, t: float, h: float, order: int) -> None:
        self.differences.rescale(h / self._h, order)
        self._h = h
        self._order = order

    def predict(self, t: float, end: float) -> None:
        """Do nothing, since the few past increments are summed in each try."""

    def __call__(self, values: Array, increment: Array | None) -> tuple[Array, Array | float]:
        self.differences.integrate(values, self._h, self._order, self._tempering)
        gain = 1 / (bdf_weights(self._order)[-1] / self._h + self._tempering)
        return self.differences.u + self.differences.next, float(gain)

    def accept(self) -> None:
        self.differences.accept()

    def locus(self, h: float, order: int) -> Array:
        return 1 / discrete_derivative(self._tempering, h, order)

    def save(self) -> tuple[list[float], list[Array]]:
        return [0, 0, 0, self._h, self._order], [self.differences.u[None], self.differences.last(KEPT)]

    def restore(self, t: float, numbers: list[float]) -> list[Array]:
        *_, self._h, order = numbers
        self._order = int(order)
        return self.save()[1]


class KernelTerm:
    """One kernel in a formula, with all that it remembers.

    Attributes:
        stages: the operators that are applied in turn to the operand.
        events: those of an order that varies in time.
        initial_value: the value of the term at t = 0, where an equation needs that.
    """

    def __init__(self, term: Term, space: Vectors, stepping: AdaptiveSteps, accuracy: float) -> None:
        self.term = term
        self.events: list[Events] = []
        self.initial_value = np.zeros(space.size)
        self._size = space.size
        self._accuracy = accuracy
        kernel = term.kernel
        self.stages: list[Stage]
        if isinstance(kernel, VaryingPowerLaw):
            law = SampledPowerLaw(kernel, space, stepping)
            self.events = law.events
            self.stages = [self._convolution(law.approximation)]
        elif isinstance(kernel, GivenSymbol):
            self.stages = self._of_given_symbol(kernel)
        elif isinstance(kernel, Integral):
            rest = [self._convolution(approximate(PowerLaw.caputo([1 - kernel.power], 1.0, 0.0)))]
            self.stages = [_Antiderivative(term.tempering, space.size), *rest[: kernel.power < 1]]
        elif isinstance(kernel, PowerLaw) and kernel.order > 1:
            self.stages = [self._convolution(_ORDINARY), self._convolution(approximate(kernel.over_s()))]
        else:
            self.stages = [self._convolution(_ORDINARY if isinstance(kernel, Derivative) else approximate(kernel))]

    def _convolution(self, approximation: RationalApproximation) -> _Convolution:
        is_fitted = isinstance(approximation, FittedApproximation)
        accuracy = max(self._accuracy, _FINEST_FIT) ** 2 if is_fitted else self._accuracy
        return _Convolution(approximation, self.term.tempering, self._size, accuracy)

    def _of_given_symbol(self, kernel: GivenSymbol) -> list[Stage]:
        """Return the stages of a symbol. A factor s or 1 / s leaves the rest with an order between 0 and 1."""
        if kernel.order > 1 + _ORDER_SLACK:
            return [self._convolution(_ORDINARY), self._convolution(FittedApproximation(kernel, -1))]
        if kernel.order < -_ORDER_SLACK:
            return [self._convolution(FittedApproximation(kernel, 1)), _Antiderivative(0.0, self._size)]
        return [self._convolution(FittedApproximation(kernel, 0))]

    def set_initial_rate(self, operand: Array, rate: Array) -> None:
        """Take the operand and its derivative at t = 0, which an order of 1 or above may need."""
        kernel = self.term.fixed_kernel
        derivative = rate + self.term.tempering * operand
        if isinstance(kernel, PowerLaw) and kernel.order > 1:
            self.stages[1].differences.u[:] = derivative
        elif kernel.order == 1:
            self.initial_value = derivative

    def set_initial_operand(self, operand: Array) -> None:
        if not self.term.starts_empty:
            self.stages[0].differences.u[:] = operand

    def __call__(self, operand: Array, increment: Array | None) -> tuple[Array, Array | float]:
        """Try the step that ends with this operand. Return the term, and its derivative with respect to the operand.

        If the operand's `increment` is known, it is more accurate than a difference, which a short step would magnify.
        """
        gain: Array | float = 1.0
        for stage in self.stages:
            operand, own = stage(operand, increment)
            increment = None
            gain = gain * own
        return operand, gain

    def estimate(self, operand: Array, time: float) -> tuple[Array, float]:
        """Return roughly what `__call__` would for one step of this length, without the history."""
        gain = float(self.term.fixed_kernel.symbol(1 / time + self.term.tempering))
        before = 0.0 if isinstance(self.term.kernel, Integral) else self.stages[0].differences.u
        return gain * (operand - before), gain

    def locus(self, h: float, order: int) -> Array:
        """Return the discrete symbol on the unit circle."""
        return np.prod([stage.locus(h, order) for stage in self.stages], axis=0)


class KernelActions:
    """The `KernelAction` of all the formulas of a system.

    Attributes:
        time: None within a step. Otherwise the kernels are estimated for one step of this length, or, if it is 0, have
            their values at t = 0.
        increments: the nodal increments of the species over the step, where they are those of u itself.
        is_first_step: whether the step begins at t = 0, where the operand of a term that starts empty jumps.
    """

    def __init__(self, terms: Sequence[KernelTerm]) -> None:
        self.by_operand = {own.term.formula: own for own in terms}
        self.time: float | None = 0.0
        self.increments: dict[str, Array] = {}
        self.is_first_step = True

    def __call__(self, term: Term, operand: Array) -> tuple[Array, Array | float]:
        kernel = self.by_operand[term.formula]
        if self.time is None:
            jumps = term.starts_empty and self.is_first_step
            return kernel(operand, None if jumps else self.increments.get(term.formula.species))
        return kernel.estimate(operand, self.time) if self.time else (kernel.initial_value, 0.0)
