"""Keeping the mass of a closed box exactly, which the scheme does and a solver's tolerance or rounding does not."""

import numpy as np

from ..parallel import total
from ..problem import Array, Problem
from .grid import Grid


def is_closed(problem: Problem) -> bool:
    """Whether the mass changes only by what the data put in, so that the columns of A sum to zero."""
    return problem.reaction.is_zero and all(
        boundary.kind in ("periodic", "flux") or (boundary.kind == "neumann" and axis.velocity.is_zero)
        for axis in problem.axes
        for boundary in axis.boundaries
    )


class MassBalance:
    """In a closed box, (A + shift) x = b implies mass(x) = mass(b) / shift."""

    def __init__(self, grid: Grid, shift: float) -> None:
        self.comm, self.shift, self.one = grid.comm, shift, grid.constant().ravel()
        self._expected, self._work = 0.0, np.empty(grid.size)

    def expect(self, b: Array) -> None:
        self._expected = self.one @ b / self.shift

    def restore(self, x: Array) -> None:
        """Spread the defect in proportion to |x|, so that small values keep their relative accuracy."""
        size = np.abs(x, self._work)
        sums = self._expected - self.one @ x, self.one @ size
        defect, amount = total(self.comm, sums) if self.comm.size > 1 else sums
        if 1e-15 * amount < abs(defect) < amount:
            size *= defect / amount
            x += size
