"""Keeps the mass of a closed domain exact. The scheme conserves it, but a solver's tolerance and rounding do not."""

import numpy as np

from ..model.functions import Array
from ..runtime.parallel import WarnOnce, allreduce
from .operators import SteadyOperator

# At most this fraction of the mass is restored over a whole run. More would hide a solver that is too inaccurate.
_MOST_RESTORED = 1e-5
# The run warns once the defects that were left add up to this fraction of the mass.
_NOTICEABLE = 1e-4


class MassBalance:
    """In a closed domain, (A + shift) x = b implies that shift x and b have the same mass. This enforces that."""

    def __init__(self, space: SteadyOperator, shift: float | Array, error_accumulation: float, warn: WarnOnce) -> None:
        self.comm = space.comm
        self.one = space.one
        self.shifted = shift * space.one
        self._expected = 0.0
        self._work = np.empty(space.size)
        self._limit = _MOST_RESTORED / error_accumulation
        self._lost = 0.0
        self._warn = warn

    def expect(self, b: Array) -> None:
        """Note the mass of the right-hand side, before a solve."""
        self._expected = float(self.one @ b)

    def restore(self, x: Array) -> None:
        """Add the missing mass to x in proportion to |x|, so that small values keep their relative accuracy.

        A defect that is too large to be harmless is left, so that the mass shows the error.
        """
        size = np.abs(x, self._work)
        sums = self._expected - self.shifted @ x, self.shifted @ size
        defect, amount = allreduce(self.comm, sums) if self.comm.size > 1 else sums
        if 1e-15 * amount < abs(defect) <= self._limit * amount:
            size *= defect / amount
            x += size
        elif abs(defect) > self._limit * amount > 1e-300:
            self._lost += defect / amount
            if abs(self._lost) > _NOTICEABLE:
                self._warn(
                    f"this closed box has gained or lost {abs(self._lost):.0e} of its mass in inexact solves, and u "
                    "is off by as much. Use a smaller -ksp_rtol, or -tldg_solver direct.",
                )
