"""Solves with the Jacobian of a system of species, which Newton's method and the solver of linear systems share."""

from contextlib import ExitStack, nullcontext
from typing import Any, Protocol

import numpy as np

from ..model.functions import Array
from ..model.settings import Settings
from ..runtime.parallel import MPI, allreduce
from .interface import Assembled, System, Workload
from .krylov import Krylov
from .operators import Jacobian

# The tolerance of the KSP is relative. It is loose, because a correction is itself no larger than a step's error.
_TOLERANCE = 1e-4
# A linear system is corrected at most this many times. Each correction gains about the four digits of that tolerance.
_MOST_CORRECTIONS = 5


class Equations(Protocol):
    """The equation of a step. Its arrays have a row for each species."""

    # If this is set, a residual at the level of rounding ends Newton's method, even if the tolerance is not yet met.
    ends_at_rounding: bool

    def residual(self, x: Array) -> Array:
        """Return the residual for the increment x."""

    def linearise(self, x: Array) -> Array:
        """Update the operator's matrix to the Jacobian at x, and return the shift at each node."""

    def tolerances(self, x: Array) -> tuple[Array, Array]:
        """Return the error that may be left in x, and the rounding in the residual, as columns of one per species."""


class JacobianSolver:
    """A KSP for the Jacobian. By itself, it solves a step whose equation is linear, with no Newton iteration."""

    def __init__(
        self, operator: Jacobian, settings: Settings, workload: Workload, spare_ram: float, cleanup: ExitStack
    ) -> None:
        self.operator = operator
        self.workload = workload
        self.spare_ram = spare_ram
        self.comm = operator.comm
        self.krylov = Krylov(self.comm, settings, "zero", cleanup)
        self._response, self._load = operator.matrix.createVecs()
        cleanup.callback(self._response.destroy)
        cleanup.callback(self._load.destroy)
        self._to_nodes = 1 / operator.one
        self._counts = (0, 0)

    def _rows(self, vector: Any) -> Array:
        """Return a copy of a Vec, in which the species alternate, with a row for each species."""
        return np.array(vector.array_r.reshape(-1, len(self.operator.species)).T, order="C")

    def refresh(self, equations: Equations, x: Array) -> None:
        """Take the Jacobian at x, and set the preconditioner up for it."""
        self._shifts = equations.linearise(x)
        matrix = self.operator.matrix
        system = System(
            self.operator,
            self._shifts.T.ravel(),
            Assembled(matrix, matrix),
            max(self.operator.norms),
            self.workload,
            self.spare_ram,
        )
        self.krylov.update(system, _TOLERANCE, self._adopt)

    def _adopt(self, ksp: Any) -> None:
        """Take note of a new KSP."""

    def response(self, loads: Array) -> Array:
        """Return the Jacobian's inverse applied to the loads, or NaN if that solve fails."""
        ksp = self.krylov.ksp
        self._load.array_w[:] = loads.T.ravel()
        ksp.solve(self._load, self._response)
        return self._rows(self._response) * (1 if ksp.getConvergedReason() > 0 else np.nan)

    def solve(self, equations: Equations, x: Array) -> Array | None:
        """Return the solution, given a guess x, or None if it is not found.

        A direct solver needs one solve. An iterative one measures its error over all species together, so its answer
        is refined until each species is accurate: until the residual or the correction is within the tolerance.
        """
        iterations = 0
        residual = equations.residual(x)
        for solves in range(1, _MOST_CORRECTIONS + 1):
            with self.krylov.solving() if self.krylov.late else nullcontext():
                correction = self.response(residual)
            iterations += self.krylov.ksp.getIterationNumber()
            self._counts = solves, iterations
            if not allreduce(self.comm, np.isfinite(correction).all(), MPI.LAND):
                return None
            x = x - correction
            if not self.krylov.iterative and "pc_type" not in self.krylov.settings.petsc:
                return x
            residual = equations.residual(x)
            if self._is_within_tolerance(equations, x, residual, correction):
                return x
        return None

    def _is_within_tolerance(self, equations: Equations, x: Array, residual: Array, correction: Array) -> bool:
        tolerance, rounding = (column[:, 0] for column in equations.tolerances(x))
        nodal = np.abs([residual / self._shifts, correction, residual]) * self._to_nodes
        bound, change, size = allreduce(self.comm, np.fmin(nodal.max(axis=2), np.inf), MPI.MAX)
        return bool(np.all((bound <= tolerance) | (size <= rounding)) or np.all(change <= tolerance))

    def better_guess(self, equations: Equations, x: Array) -> Array:
        """Return a guess from which a solve that has failed may succeed. In a linear equation, any will do."""
        return x

    @property
    def iterations(self) -> tuple[int, int]:
        """Return the numbers of linear solves and of the KSP's iterations in the last `solve`."""
        return self._counts

    def failure(self) -> str:
        """Return why the last solve failed, and what to try."""
        if self.krylov.ksp.getConvergedReason() < 0:
            return f"the linear solve {self.krylov.failure().rstrip('.')}"
        return "the linear solve has no accurate, finite result. Check that the data are finite, or try another solver"
