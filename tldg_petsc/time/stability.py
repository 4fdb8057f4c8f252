"""The test of linear stability that both steppers use: the boundary locus method, with von Neumann's eigenvalues.

On a sequence u^n = z^-n, a stepper's terms in time give sigma(z) u^n, where sigma is its discrete symbol. So a mode of
the operator A with the eigenvalue a behaves like z^-n wherever sigma(z) = -a, and it grows if |z| < 1. The image of the
unit circle under sigma is the boundary locus. A mode grows if the locus encloses -a.

From order 3 on, BDF's locus reaches into the left half plane. It can then enclose -a for a mode that oscillates and is
only weakly damped, as in a fast flow. For an order in time above 1, it can do so even if a is real.
"""

from collections.abc import Sequence

import numpy as np

from ..ldg.interface import FourierAnalysis, FrozenCoefficients
from ..model.functions import Array
from ..runtime.parallel import collective_errors

# These angles crowd towards z = 1, where the locus hugs the imaginary axis and the slow modes lie.
_ANGLES = np.pi * np.linspace(0, 1, 97) ** 1.5


def half_circle(growth: float) -> Array:
    """Return the points z of modes that grow by the factor exp(growth) in a step. The other half is conjugate."""
    return np.exp(-1j * _ANGLES - growth)


def is_a_stable(locus: Array) -> bool:
    """Return whether the locus keeps out of the left half plane, so that no decaying mode can grow."""
    return bool(np.all(locus.real >= 0))


class StabilityTest:
    """Some eigenvalues of A, to be held against boundary loci."""

    def __init__(self, eigenvalues: Array) -> None:
        self.eigenvalues = eigenvalues
        self._moduli = np.abs(eigenvalues)
        self._angles = np.abs(np.angle(eigenvalues))

    def passes(self, locus: Array) -> bool:
        """Return whether no mode grows, given the discrete symbol on a `half_circle`.

        The locus moves away from the origin all the way round. So it encloses -a exactly if its own angle, where it
        has the modulus of a, exceeds the angle of -a.
        """
        moduli = np.maximum.accumulate(np.abs(locus))
        angles = np.interp(self._moduli, moduli, np.abs(np.unwrap(np.angle(locus))))
        return not np.any(angles + self._angles > np.pi)


def eigenvalues_in_flow(space: FourierAnalysis, varying: Sequence[FrozenCoefficients] = ()) -> Array:
    """Return the eigenvalues of A with frozen coefficients, at the places on all ranks where the flow is strongest."""
    with collective_errors(space.comm):
        eigenvalues = np.concatenate(list(space.eigenvalues(varying)))
    return np.concatenate(space.comm.allgather(eigenvalues))


def eigenvalues_of_linear_part(space: FourierAnalysis) -> Array:
    """Return `eigenvalues_in_flow` for the steady operator A. Without a flow all are real, and none is returned."""
    return np.zeros(0) if space.symmetric else eigenvalues_in_flow(space)
