"""The kernels within a formula under adaptive steps. Each acts on a field E, which is the value of its operand.

A kernel keeps backward differences and auxiliary variables of E, just as the terms in time of a named model do of u. It
is a chain of at most two stages, and each stage is affine in its input within a step. With r = s + lambda,

    an order a in (0, 1]    r^a                   is one convolution;
    an order a in (1, 2]    r^(a - 1) r           is a convolution of the derivative, which needs the initial rate;
    an integral             r^(1 - a) r^-1        is a convolution of the antiderivative.

A term that starts empty takes E to be zero before t = 0, so that its first step carries the jump to E(0).
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...ldg.interface import Vectors
from ...model.functions import Array
from ...model.kernels import Derivative, GivenSymbol, Integral, PowerLaw, VaryingPowerLaw
from ...model.settings import AdaptiveSteps
from ...model.terms import Term
from ...runtime.parallel import MPI, Comm, allreduce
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
    """One factor of a kernel: a convolution, or an antiderivative.

    Its `differences` are the backward differences of a convolution's input, or of the antiderivative itself.

    After `start`, each step calls `set_step` if its length or order is new, then `predict`, then the stage itself for
    each trial, and at last `accept`.
    """

    @property
    def differences(self) -> BackwardDifferences: ...

    @property
    def vectors(self) -> int:
        """Return the number of vectors that the stage holds."""

    def start(self, h: float, horizon: float) -> None:
        """Prepare for a first step of length h, and for a first output after the time `horizon`."""

    def set_step(self, t: float, h: float, order: int) -> None:
        """Go on from the time t with steps of this length and order."""

    def predict(self, t: float, end: float) -> None:
        """Compute the history term of the step from t to `end`."""

    def __call__(self, values: Array, increment: Array | None) -> tuple[Array, Array | float]:
        """Try the step that ends with this input. Return the output and its derivative with respect to the input."""

    def accept(self) -> None:
        """Make the last trial part of the past."""

    def locus(self, h: float, order: int) -> Array:
        """Return the discrete symbol on the unit circle."""

    def save(self) -> tuple[list[float], list[Array]]:
        """Return the numbers and the blocks of vectors that a checkpoint stores."""

    def restore(self, t: float, numbers: list[float]) -> list[Array]:
        """Take those numbers, and return the blocks that the stored vectors are to be read into."""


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


class Antiderivative:
    """The solution y of y' + lambda y = E - `offset` that starts from zero, by BDF.

    Attributes:
        expected: the size that y will soon reach, or 0 if its error need not be tested.
    """

    def __init__(self, tempering: float, size: int) -> None:
        self.differences = RollingDifferences(np.zeros(size))
        self.offset = np.zeros(size)
        self.expected = 0.0
        self.vectors = 2 + len(self.differences.rows)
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
        self.differences.integrate(values - self.offset, self._h, self._order, self._tempering)
        gain = 1 / (bdf_weights(self._order)[-1] / self._h + self._tempering)
        return self.differences.u + self.differences.next, float(gain)

    def accept(self) -> None:
        self.differences.accept()

    def locus(self, h: float, order: int) -> Array:
        return 1 / discrete_derivative(self._tempering, h, order)

    def save(self) -> tuple[list[float], list[Array]]:
        # The two zeros pad the row to the length of a convolution's.
        rows = [self.differences.u[None], self.differences.last(KEPT), self.offset[None]]
        return [self.expected, 0, 0, self._h, self._order], rows

    def restore(self, t: float, numbers: list[float]) -> list[Array]:
        self.expected, _, _, self._h, order = numbers
        self._order = int(order)
        return self.save()[1]


class KernelTerm:
    """One kernel in a formula, with all that it remembers.

    Attributes:
        stages: the operators that are applied in turn to the operand.
        events: those of an order that varies in time.
        initial_value: the value of the term at t = 0, where an equation needs that.
        last_estimated: the operand that `estimate` was last given.
    """

    def __init__(self, term: Term, space: Vectors, stepping: AdaptiveSteps, accuracy: float) -> None:
        self.term = term
        self.events: list[Events] = []
        self.initial_value = np.zeros(space.size)
        self.last_estimated = np.zeros(space.size)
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
            self.stages = [Antiderivative(term.tempering, space.size)]
            if kernel.power < 1:
                self.stages.append(self._convolution(approximate(PowerLaw.caputo([1 - kernel.power], 1.0, 0.0))))
        elif isinstance(kernel, PowerLaw) and kernel.order > 1:
            self.stages = [self._convolution(_ORDINARY), self._convolution(approximate(kernel.over_s()))]
        else:
            self.stages = [self._convolution(_ORDINARY if isinstance(kernel, Derivative) else approximate(kernel))]

    def _convolution(self, approximation: RationalApproximation) -> _Convolution:
        # A fit needs the nodes of a sum for the square of its accuracy, as `symbol_fit.py` explains.
        is_fitted = isinstance(approximation, FittedApproximation)
        accuracy = max(self._accuracy, _FINEST_FIT) ** 2 if is_fitted else self._accuracy
        return _Convolution(approximation, self.term.tempering, self._size, accuracy)

    def _of_given_symbol(self, kernel: GivenSymbol) -> list[Stage]:
        """Return the stages of a symbol. A factor s or 1 / s leaves the rest with an order between 0 and 1."""
        if kernel.order > 1 + _ORDER_SLACK:
            return [self._convolution(_ORDINARY), self._convolution(FittedApproximation(kernel, -1))]
        if kernel.order < -_ORDER_SLACK:
            return [Antiderivative(0.0, self._size), self._convolution(FittedApproximation(kernel, 1))]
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
            self._subtracted[:] = operand

    @property
    def _subtracted(self) -> Array:
        """Return what the first stage subtracts from its input. For a convolution, that is the last step's input."""
        first = self.stages[0]
        return first.offset if isinstance(first, Antiderivative) else first.differences.u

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
        self.last_estimated = operand
        return gain * (operand - self._subtracted), gain

    def locus(self, h: float, order: int) -> Array:
        """Return the discrete symbol on the unit circle."""
        return np.prod([stage.locus(h, order) for stage in self.stages], axis=0)


class KernelActions:
    """The `KernelAction` of all the formulas of a system. It acts at t = 0, within a step, or as an estimate.

    Attributes:
        increments: the nodal increments of the species over the step, where they are those of u itself.
    """

    def __init__(self, terms: Sequence[KernelTerm]) -> None:
        self.by_operand = {own.term.formula: own for own in terms}
        self.increments: dict[str, Array] = {}
        self.is_in_step = False
        self._is_first_step = True
        self._estimated_step = 0.0

    def act_at_start(self) -> None:
        """Let each kernel give its value at t = 0."""
        self.estimate_for(0.0)

    def estimate_for(self, h: float) -> None:
        """Let each kernel give a rough value for one step of this length."""
        self.is_in_step = False
        self._estimated_step = h

    def note_expected_integrals(self, time: float, comm: Comm) -> None:
        """Set the `expected` size of each antiderivative whose operand E depends on t itself.

        That size is `time` times the largest |E|, as `estimate` last saw it. The errors of the first steps are
        measured against it.
        """
        for kernel in self.by_operand.values():
            first = kernel.stages[0]
            if isinstance(first, Antiderivative) and "t" in kernel.term.formula.function.variables:
                size = allreduce(comm, np.fmin(np.abs(kernel.last_estimated).max(), np.inf), MPI.MAX)
                first.expected = time * size if math.isfinite(size) else 0.0

    def act_in_step(self, is_first: bool) -> None:
        """Let each kernel try the step that has been set."""
        self.is_in_step = True
        self._is_first_step = is_first

    def __call__(self, term: Term, operand: Array) -> tuple[Array, Array | float]:
        kernel = self.by_operand[term.formula]
        if self.is_in_step:
            jumps = term.starts_empty and self._is_first_step  # Its operand then rises from zero, and not from u0.
            return kernel(operand, None if jumps else self.increments.get(term.formula.species))
        return kernel.estimate(operand, self._estimated_step) if self._estimated_step else (kernel.initial_value, 0.0)
