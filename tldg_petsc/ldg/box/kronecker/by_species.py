"""Fast diagonalisation as a preconditioner for the Jacobian of a nonlinear or coupled problem.

It is block diagonal by species. Each block is the nearest Kronecker sum, with the varying coefficients averaged.
"""

import math
from contextlib import ExitStack
from typing import Any, cast

import numpy as np

from ....runtime.parallel import allreduce
from ....solvers.interface import Setup, System
from ...system import SystemOperator
from ..assembly import line_operators
from ..grid import Grid
from .interface import TensorSpace
from .inverse import KroneckerInverse, bytes_to_diagonalise
from .separable import KroneckerSum, nearest_sum

# The few digits that Newton's method needs take about this many iterations, times the root of the contrast.
_ITERATIONS = 4
# An isotherm, or a kappa or a velocity that varies with t or u, is assumed to have this contrast.
_VARYING = 100


class BySpecies:
    """A preconditioner that ignores the coupling between species, and inverts an approximation of each one's block.

    PETSc calls this object's `apply` method through a PC of the type `python`.
    """

    needs_entries = True

    def __init__(self, system: System) -> None:
        self.system = system

    def applies(self) -> bool:
        space = self.system.space
        return bool(space.species) and not space.bandwidth

    @property
    def _operator(self) -> SystemOperator:
        return cast(SystemOperator, self.system.space)

    def _nearest(self, i: int) -> tuple[Grid, KroneckerSum]:
        """Return the grid of species i with its steady kappa, and the Kronecker sum that is nearest to its block."""
        box = cast(TensorSpace, self._operator.spaces[i])
        varying = self._operator.problems[i].varying
        grid = box.grid_with(varying.steady_kappa) if varying else box.grid
        shift = self._shift(i)
        return grid, nearest_sum(grid, line_operators(grid), np.full((1,) * grid.dimension, shift), np.zeros(1))

    def _mean(self, values: Any) -> float:
        return float(allreduce(self._operator.comm, np.sum(values)) / self._operator.spaces[0].global_size)

    def _shift(self, i: int) -> float:
        """Return the mean of the shift of species i, plus that of its rate of decay."""
        operator = self._operator
        own = np.broadcast_to(self.system.shift, operator.size)[i :: len(operator.spaces)]
        return self._mean(own + np.maximum(operator.local[i, i], 0))

    def _scale(self, i: int) -> float:
        """Return the mean of the factor that multiplies the steady kappa of species i."""
        operator = self._operator
        varying = operator.problems[i].varying
        factors = [
            self._mean(operator.frozen[i][a].kappa / operator.varying[i].operators.kappa[a, a])
            for a, b in (varying.kappa if varying else ())
            if a == b
        ]
        slope = self._mean(np.broadcast_to(operator.slopes[i] * operator.flux_factors[i], operator.spaces[i].size))
        return max(1e-100, slope * float(np.mean(factors or [1.0])))

    def cost(self) -> float:
        system = self.system
        operator = self._operator
        if len(operator.spaces) * bytes_to_diagonalise(max(operator.extents)) >= system.spare_ram:
            return math.inf
        contrast = max(n.contrast * (1 + n.skew) ** 4 for _, n in map(self._nearest, range(len(operator.spaces))))
        contrast *= 1 + operator.local_rates[1] / self._mean(np.broadcast_to(system.shift, operator.size))
        varies = any(own.varying and (own.varying.kappa or own.varying.velocity) for own in operator.problems)
        contrast *= operator.anisotropy
        if varies or operator.isotherms:
            contrast *= _VARYING
        each = 10 + sum(operator.extents) / 8 + 1.3 * system.product
        return system.per_unknown(system.solves * _ITERATIONS * math.sqrt(contrast) * each)

    def set_up(self, pc: Any, cleanup: ExitStack) -> Setup:
        self._inverses = [KroneckerInverse(*self._nearest(i), cleanup) for i in range(len(self._operator.spaces))]
        self.update(self.system)
        pc.setType("python")
        pc.setPythonContext(self)
        return Setup("fast diagonalisation, by species", exact=False)

    def update(self, system: System) -> bool:
        self.system = system
        self._scales = [self._scale(i) for i in range(len(self._inverses))]
        for i, (inverse, scale) in enumerate(zip(self._inverses, self._scales)):
            inverse.set_shift(self._shift(i) / scale)
        return True

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        loads = x.array_r
        solutions = y.array_w
        count = len(self._inverses)
        for i, (inverse, scale) in enumerate(zip(self._inverses, self._scales)):
            inverse.solve(loads[i::count] / scale, solutions[i::count])
