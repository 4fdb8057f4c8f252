"""The operator in space as the basis needs it: accurate products, and solves by the run's own KSP."""

from contextlib import ExitStack

import numpy as np

from ...ldg.interface import Space
from ...ldg.medium import extremes, sampled
from ...model.functions import Array
from ...model.settings import Settings
from ...solvers.interface import Workload
from ...solvers.level import LevelSolver
from ...solvers.precision import EPS, DifferenceProduct

# The solves' relative tolerance stays in this range. Below it, an iteration stalls.
_TOLERANCES = (1e-13, 1e-2)


class ShiftedOperator:
    """A + k C, where C is the capacity and k is the rate of decay in the mobile water. This package calls it A.

    Attributes:
        is_closed: whether the operator conserves mass.
        norm: a bound on the eigenvalues of A over C.
        rounding: about the error that rounding in a product makes in such an eigenvalue.
    """

    def __init__(self, space: Space, settings: Settings, ram: float, cleanup: ExitStack) -> None:
        """The preconditioner may take `ram` bytes on each rank."""
        self._space = space
        self._cleanup = cleanup
        decay = sampled(space, space.problem.storage.decay)
        self.capacity = space.medium.capacity
        self._loss = decay * self.capacity
        fastest_decay = extremes(space.comm, decay)[1]
        self.is_closed = space.closed and not fastest_decay
        arrays = np.zeros(space.size), np.zeros(space.size)
        # A tolerance in the workload tells the KSP that it is given its guess. `plan` gives the true workload.
        self.solver = LevelSolver(space, arrays, settings, Workload(1, tolerance=1.0), ram, cleanup)
        self.norm = self.solver.norm_of_a / space.medium.least_capacity + fastest_decay
        self.rounding = EPS * self.norm
        self.shift: float | None = None
        self._differences: DifferenceProduct | None = None
        self._vector, self._image = self.solver.operator.action.createVecs()
        for item in (self._vector, self._image):
            cleanup.callback(item.destroy)

    def plan(self, workload: Workload, shift: float) -> None:
        """Choose the preconditioner for this workload, and set it up for the first shift."""
        self.solver.workload = workload
        self.set_shift(shift)

    def set_shift(self, shift: float) -> None:
        if shift != self.shift:
            self.shift = shift
            self.solver.set_shift(shift * self.capacity + self._loss, _TOLERANCES[0])

    def solve(self, b: Array, tolerance: float, number: int) -> tuple[Array, int]:
        """Return (A + shift C)^-1 b and the number of iterations. The solve's `number` is for messages."""
        self.solver.krylov.set_tolerance(float(np.clip(tolerance, *_TOLERANCES)))
        self.solver.b[:] = b
        self.solver.x[:] = 0.0
        iterations = self.solver.solve(number)
        return self.solver.x.copy(), iterations

    def product(self, v: Array) -> Array:
        """Return A v. A shift must have been set."""
        assert self.shift is not None
        self._vector.array_w[:] = v
        if self._differences:
            self._differences.mult(None, self._vector, self._image)
            return np.array(self._image.array_r)
        self.solver.operator.action.mult(self._vector, self._image)
        return np.asarray(self._image.array_r - self.shift * self.capacity * v)

    def use_differences(self) -> None:
        """From now on, form the products from differences of the values, which removes nearly all their rounding."""
        self._differences = DifferenceProduct(self.solver.matrix, self._space.one, self._cleanup)
        self._differences.rates = self._space.row_sums() + self._loss
        self.rounding *= EPS
