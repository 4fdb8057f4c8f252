"""Fast diagonalisation for a Jacobian: each species by itself, with its varying coefficients averaged."""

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
from .inverse import KroneckerInverse
from .separable import KroneckerSum, nearest_sum

_ITERATIONS = 4  # for each root of the contrast, to gain the few digits that Newton's method needs
_VARYING = 100  # the contrast that is reckoned with where kappa or the velocity varies


class BySpecies:
    needs_entries = True

    def __init__(self, system: System) -> None:
        self.system = system

    def applies(self) -> bool:
        space = self.system.space
        return bool(space.species) and not space.bandwidth

    @property
    def _coupled(self) -> SystemOperator:
        return cast(SystemOperator, self.system.space)

    def _nearest(self, i: int) -> tuple[Grid, KroneckerSum]:
        box = cast(TensorSpace, self._coupled.spaces[i])
        varying = self._coupled.problems[i].varying
        grid = box.grid_with(varying.steady_kappa) if varying else box.grid
        shift = self._shift(i)
        return grid, nearest_sum(grid, line_operators(grid), np.full((1,) * grid.dimension, shift), np.zeros(1))

    def _mean(self, values: Any) -> float:
        return float(allreduce(self._coupled.comm, np.sum(values)) / self._coupled.spaces[0].global_size)

    def _shift(self, i: int) -> float:
        coupled = self._coupled
        own = np.broadcast_to(self.system.shift, coupled.size)[i :: len(coupled.spaces)]
        return self._mean(own + np.maximum(coupled.local[i, i], 0))

    def _scale(self, i: int) -> float:
        """The mean of what multiplies the steady kappa."""
        varying = self._coupled.varying.get(i)
        factors = [
            self._mean(self._coupled.frozen[i][a][1] / along.direction.kappa)
            for a, along in (varying.axes if varying else {}).items()
            if along.kappa
        ]
        return max(1e-100, float(np.mean(factors))) if factors else 1.0

    def cost(self) -> float:
        system = self.system
        coupled = self._coupled
        if 48 * len(coupled.spaces) * max(coupled.extents) ** 2 >= system.memory:
            return math.inf
        contrast = max(n.contrast * (1 + n.skew) ** 4 for _, n in map(self._nearest, range(len(coupled.spaces))))
        contrast *= 1 + coupled.local_rates[1] / self._mean(np.broadcast_to(system.shift, coupled.size))
        if any(along.kappa or along.velocity for terms in coupled.varying.values() for along in terms.axes.values()):
            contrast *= _VARYING
        each = 10 + sum(coupled.extents) / 8 + 1.3 * system.product
        return system.per_unknown(system.solves * _ITERATIONS * math.sqrt(contrast) * each)

    def set_up(self, pc: Any, cleanup: ExitStack) -> Setup:
        self._inverses = [KroneckerInverse(*self._nearest(i), cleanup) for i in range(len(self._coupled.spaces))]
        self.follow(self.system)
        pc.setType("python")
        pc.setPythonContext(self)
        return Setup("fast diagonalisation, by species", exact=False)

    def follow(self, system: System) -> bool:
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
