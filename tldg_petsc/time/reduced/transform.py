"""The terms in time of a linear problem in the Laplace domain, for a unit capacity.

Let K be the kernel's symbol, and let r = s + lambda. Without immobile zones, lambda is the tempering, and

    K(r) (u^ - u0 / r - v / r^2) + A u^ = F^.

Only a wave has the term in v, which is its initial rate plus lambda u0.

With immobile zones of the strength beta, lambda is their rate of decay. If p is produced in them, then

    s u^ - u0 + beta K(r) (u^ - u0 / r - p^ / r) + A u^ = F^,

where the second u0 is left out if the zones start empty.
"""

from enum import Enum, auto

import numpy as np

from ...model.functions import Array
from ...model.kernels import Kernel
from ...model.problem import Problem
from ..bdf.approximations import approximate


class Role(Enum):
    """The ways in which a datum enters the equation."""

    INITIAL_STATE = auto()
    INITIAL_RATE = auto()
    LOAD = auto()
    PRODUCTION = auto()


class Transform:
    """The symbol S(s) that multiplies u^, and the factors f(s) that multiply the data on the other side.

    Attributes:
        abscissa: a real number, to the right of which all these functions of s are analytic.
        zone_capacity: what the immobile zones hold in equilibrium with u = 1. It is 0 if that is infinite.
    """

    def __init__(self, problem: Problem) -> None:
        """The problem's memory must be the same everywhere and always."""
        term = problem.exchange or problem.time_terms[0]
        assert isinstance(term.kernel, Kernel)
        self._kernel = term.kernel
        self._has_zones = problem.has_immobile_zone
        self._is_wave = term.initial_rate is not None
        self._starts_empty = term.starts_empty
        self._lambda = term.tempering
        self._beta = 1.0
        self.zone_capacity = 0.0
        if self._has_zones:
            self._lambda = _number(term.storage.decay)
            self._beta = _number(term.storage.capacity) / _number(problem.storage.capacity)
            capacity = float(approximate(term.kernel).capacity())
            self.zone_capacity = self._beta * capacity if np.isfinite(capacity) else 0.0
        self.abscissa = term.kernel.abscissa - self._lambda

    def _memory(self, s: Array) -> Array:
        """Return beta K(r) / r."""
        r = s + self._lambda
        return np.asarray(self._beta * self._kernel.symbol(r) / r)

    def symbol(self, s: Array) -> Array:
        """Return S(s)."""
        memory = self._beta * self._kernel.symbol(s + self._lambda)
        return np.asarray(s + memory if self._has_zones else memory)

    def factor(self, role: Role, s: Array) -> Array:
        """Return f(s) for a datum with this role."""
        if role is Role.LOAD:
            return np.ones_like(s)
        memory = self._memory(s)
        if role is Role.PRODUCTION:
            return memory
        if role is Role.INITIAL_RATE:
            return np.asarray(memory / (s + self._lambda))
        if self._has_zones:
            return 1 + memory * (not self._starts_empty)
        return np.asarray(memory * (1 + self._lambda / (s + self._lambda))) if self._is_wave else memory

    def immobile_from_u(self, s: Array) -> Array:
        """Return the factor of u^ in the transform of what the immobile zones hold."""
        return self._memory(s)

    def immobile_from(self, role: Role, s: Array) -> Array:
        """Return the factor of a datum in that transform. It is the part of the datum that has not left the zones."""
        if role is Role.PRODUCTION or (role is Role.INITIAL_STATE and not self._starts_empty):
            return np.asarray((self.zone_capacity - self._memory(s)) / (s + self._lambda))
        return np.zeros_like(s)


def _number(coefficient: object) -> float:
    assert isinstance(coefficient, float)
    return coefficient
