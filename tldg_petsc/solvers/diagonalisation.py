"""Fast diagonalisation as a preconditioner: exact where the operator separates, and close where it nearly does."""

import math
from contextlib import ExitStack
from functools import cached_property
from typing import Any

from ..space.box.box import Box
from .interface import Setup, System
from .kronecker import KroneckerInverse
from .separable import KroneckerSum, nearest_sum

_CG_ITERATIONS = 9  # for each root of the condition number, to gain ten digits
_SKEW_ITERATIONS = 10  # for each unit of the advection that is left out


class Diagonalisation:
    def __init__(self, system: System) -> None:
        self.system = system

    def applies(self) -> bool:
        """On a line, the only axis is the banded one, so this would be the direct solver."""
        return isinstance(self.system.space, Box) and not self.system.space.bandwidth

    @cached_property
    def _nearest(self) -> KroneckerSum:
        box = self.system.space
        assert isinstance(box, Box)
        return nearest_sum(box.grid, box.operators, box.diagonal(self.system.shift))

    def cost(self) -> float:
        system, nearest = self.system, self._nearest
        dense = [length for a, length in enumerate(system.space.extents) if a != nearest.banded]
        if 48 * max(dense) ** 2 >= system.memory:  # LAPACK holds about six such matrices
            return math.inf
        eigenvectors = 0.3 * sum(length**3 for length in dense)
        transform = 5 + sum(dense) / 8
        if nearest.banded is not None:
            transform += 15
        if nearest.exact:
            return eigenvectors + system.per_unknown(system.solves * transform)
        iterations = _CG_ITERATIONS * math.sqrt(nearest.contrast) + _SKEW_ITERATIONS * nearest.skew * (1 + nearest.skew)
        return eigenvectors + system.iterating(iterations, transform + 1.3 * system.product)

    def set_up(self, pc: Any, cleanup: ExitStack) -> Setup:
        box = self.system.space
        assert isinstance(box, Box)
        inverse = KroneckerInverse(box.grid, self._nearest, cleanup)
        pc.setType("python")
        pc.setPythonContext(inverse)
        return Setup("fast diagonalisation", inverse.exact)
