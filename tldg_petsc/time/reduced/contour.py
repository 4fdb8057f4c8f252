"""The contour along which the small system's transform is inverted, and its quadrature rule.

It is a hyperbola of the form used by Lopez-Fernandez, Palencia and Schaedle (SIAM J. Numer. Anal. 44, 2006),

    s(x) = offset + (1 + sin(i x - delta)) / T,

whose asymptotes lean to the left by the angle delta. The trapezoidal rule in x errs by about exp(-2 pi delta / h) if
the transform is analytic as far as the hyperbola that leans twice as much. The nodes spread geometrically, so one
contour serves all times up to T.

The singularities are those of the symbol S, which lie on the real axis, and the poles at which -S(s) is an eigenvalue
of the small matrix. A flow or a wave brings those poles near to the imaginary axis. They are never computed. The
argument principle only counts them, to find the contour that leans furthest.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...model.functions import Array
from .failure import NotReducible
from .transform import Transform

# The step h makes the error of the trapezoidal rule exp(-this), which is the rounding error.
_EXPONENT = 37.0
# These are the values of 2 delta that are tried. The first keeps clear of the branch cut, which lies at pi / 2. Below
# the last, the nodes are too many.
_SECTOR_ANGLES = 1.4 / np.sqrt(2) ** np.arange(15)
# These are the values of T times the offset that are tried. Beyond 700, exp(s T) overflows. A negative offset need only
# be right to a few per cent, since a solution is followed over no more than some twenty factors of e.
_OFFSETS = np.concatenate([-np.geomspace(1e12, 1, 600), np.arange(700)])


@dataclass(frozen=True)
class Contour:
    """A hyperbola's upper half, up to the real part `offset` - `reach`. The lower half gives the conjugate terms."""

    offset: float
    final_time: float
    angle: float  # This is delta.
    reach: float
    refinement: int = 1  # The step h is divided by this.

    def points(self, x: Array) -> Array:
        return np.asarray(self.offset + (1 + np.sin(1j * x - self.angle)) / self.final_time)

    @cached_property
    def _step(self) -> float:
        return 2 * math.pi * self.angle / _EXPONENT / self.refinement

    @cached_property
    def _x(self) -> Array:
        last = math.acosh((1 + self.reach * self.final_time) / math.sin(self.angle))
        return np.arange(self._step / 2, last + self._step, self._step)

    @cached_property
    def nodes(self) -> Array:
        return self.points(self._x)

    @cached_property
    def weights(self) -> Array:
        """Return the w for which the integral of F(s) ds / (2 pi i) is the real part of the sum of w F(nodes)."""
        return np.asarray(self._step / (math.pi * self.final_time) * np.cos(1j * self._x - self.angle))

    def refined(self) -> "Contour":
        return replace(self, refinement=2 * self.refinement)


class Singularities:
    """The singularities of (S(s) + A)^-1 for a small matrix A, which a contour must pass on the right."""

    def __init__(self, transform: Transform, eigenvalues: Array, final_time: float) -> None:
        self._transform = transform
        self._eigenvalues = eigenvalues
        self._final_time = final_time

    def contour(self, offset: float, reach: float) -> Contour:
        """Return the contour with this offset that leans furthest, and so needs the fewest nodes."""
        first = 0 if self._lie_left_of(offset, _SECTOR_ANGLES[0]) else self._first_free_sector(offset)
        return Contour(offset, self._final_time, _SECTOR_ANGLES[first] / 2, reach)

    def _first_free_sector(self, offset: float) -> int:
        first = bisect_left(_SECTOR_ANGLES.tolist(), True, key=lambda sector: self._lie_left_of(offset, sector))
        if first == len(_SECTOR_ANGLES):
            raise NotReducible("the solution oscillates too often")
        return first

    def least_offset(self, at_least: float = -math.inf) -> float:
        """Return about the real part of the rightmost singularity, which is the solution's rate of growth."""
        offsets = _OFFSETS / self._final_time
        offsets = offsets[offsets >= max(at_least, self._transform.abscissa)].tolist()

        def is_free(offset: float) -> bool:
            # This hyperbola is nearly a vertical line, half way between the offset and the contour.
            return self._lie_left_of(offset - 0.5 / self._final_time, _SECTOR_ANGLES[-1])

        first = 0 if is_free(offsets[0]) else bisect_left(offsets, True, key=is_free)
        if first == len(offsets):
            raise NotReducible("the solution grows or oscillates too quickly")
        return float(offsets[first])

    def _lie_left_of(self, offset: float, angle: float) -> bool:
        """Return whether no pole lies to the right of a hyperbola, by the argument principle.

        Along its upper half, the argument of each S(s) + eigenvalue must then come to that of S(s), which lies between
        0 and 2 pi. The conjugate eigenvalues account for the lower half.
        """
        eigenvalues = self._eigenvalues
        symbols = self._transform.symbol(Contour(offset, self._final_time, angle, math.inf).points(_PATH))
        if np.any(symbols[0].real + eigenvalues.real[eigenvalues.imag == 0] <= 0):  # A real pole lies beyond it.
            return False
        last_near = np.flatnonzero(np.abs(symbols) <= 2 * np.abs(eigenvalues).max()).max(initial=0)
        symbols = symbols[: last_near + 2]
        arguments = np.unwrap(np.angle(symbols[:, None] + eigenvalues), axis=0)[-1]
        expected = np.angle(symbols[-1]) % (2 * math.pi) + np.angle(1 + eigenvalues / symbols[-1])
        return bool(abs(np.sum(arguments - expected)) < math.pi)


# The poles are counted on these x. They lie close where the hyperbola and the symbol bend, and reach |s| = 1e100 / T.
_PATH = np.concatenate([np.arange(0, 40, 0.1), np.arange(40, 230, 2.0)])
