"""Fast diagonalisation as a preconditioner: exact where the operator separates, and close where it nearly does."""

import math
from contextlib import ExitStack
from functools import cached_property
from typing import Any, cast

import numpy as np

from ....solvers.interface import Setup, System
from .interface import TensorSpace
from .inverse import KroneckerInverse
from .separable import KroneckerSum, nearest_sum

_CG_ITERATIONS = 9  # for each root of the condition number, to gain ten digits
_SKEW_ITERATIONS = 10  # for each unit of the advection that is left out
_LINE_FACTORS = 150  # ns for an unknown; and its bytes
_LINE_BYTES = 300


class Diagonalisation:
    def __init__(self, system: System) -> None:
        self.system = system

    @property
    def needs_entries(self) -> bool:
        """A Krylov method makes so many products that they had better be PETSc's."""
        return not self._nearest.exact

    def applies(self) -> bool:
        """On a line, the only axis is the banded one, so this would be the direct solver."""
        return not self.system.space.species and not self.system.space.bandwidth

    @cached_property
    def _nearest(self) -> KroneckerSum:
        box = cast(TensorSpace, self.system.space)
        return nearest_sum(box.grid, box.line_operators, box.diagonal(self.system.shift), box.reaction)

    def cost(self) -> float:
        system = self.system
        nearest = self._nearest
        dense = [length for a, length in enumerate(system.space.extents) if a != nearest.banded]
        if 48 * max(dense) ** 2 >= system.memory:  # LAPACK holds about six such matrices
            return math.inf
        if nearest.banded is not None and system.per_unknown(_LINE_BYTES) > system.memory:
            return math.inf
        setting_up = 0.3 * sum(length**3 for length in dense)
        if np.ndim(system.shift):  # then the eigenvectors depend on it
            setting_up *= system.workload.shifts
        transform = 5 + sum(dense) / 8
        if nearest.banded is not None:
            transform += 15
            setting_up += (system.workload.shifts - 1) * system.per_unknown(_LINE_FACTORS)
        if nearest.exact:
            return setting_up + system.per_unknown(system.solves * transform)
        iterations = _CG_ITERATIONS * math.sqrt(nearest.contrast) + _SKEW_ITERATIONS * nearest.skew * (1 + nearest.skew)
        return setting_up + system.iterating(iterations, transform + 1.3 * system.product)

    def set_up(self, pc: Any, cleanup: ExitStack) -> Setup:
        box = cast(TensorSpace, self.system.space)
        self._inverse = inverse = KroneckerInverse(box.grid, self._nearest, cleanup)
        pc.setType("python")
        pc.setPythonContext(inverse)
        return Setup("fast diagonalisation", inverse.exact)

    def follow(self, system: System) -> bool:
        """A shift that is one number only moves the eigenvalues."""
        if np.ndim(system.shift) or np.ndim(self.system.shift):
            return False
        was_exact = self._inverse.exact
        self._inverse.set_shift(self._nearest.reaction + float(system.shift))
        return self._inverse.exact or not was_exact
