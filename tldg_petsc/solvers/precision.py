"""Iterative refinement, for problems in which rounding in the matrix rivals the slowest rate.

A row of A sums to nearly nothing, so rounding in its entries acts as a spurious reaction of about eps |A|. That ruins a
slow decay, or the level of u in a very conductive region. A product that is formed from differences of u is free of
this error, and its residuals correct the ordinary solve.
"""

from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import RunError
from ..model.functions import Array
from ..model.settings import Settings
from ..runtime.parallel import MPI, PETSc, WarnOnce, allreduce
from .level import LevelSolver
from .operators import SteadyOperator

EPS = float(np.finfo(float).eps)
# With uniform steps, rounding may accumulate to this relative error uncorrected, since refinement triples the cost.
_TOLERABLE = 1e-4
# Where refinement is used, it aims at this relative error over the run.
_AIM = 1e-6
# No tolerance asks for less than this, which thousands of steps accumulate from rounding alone.
_UNAVOIDABLE = 1e-11
# If the corrections cannot reach their aim, up to this many times as much is left without a warning.
_HARMLESS = 1000
# A direct solve with a smaller relative error than this is corrected without a Krylov method.
_SLIGHT = 1e-3
# Each correction gains three digits or more, so this many reach the machine precision.
_MOST_CORRECTIONS = 5
# Below this fraction of the largest solution so far, errors count as absolute.
_DECAYED = 1e-6


class Precision:
    """The choice between plain solves and iterative refinement, by how large the accumulated errors would be."""

    def __init__(self, space: SteadyOperator, solver: LevelSolver, settings: Settings, cleanup: ExitStack) -> None:
        self.space = space
        self.solver = solver
        self.cleanup = cleanup
        self.tolerable = _TOLERABLE
        self.aim = _AIM
        if settings.rounding:
            self.tolerable = settings.rounding
            self.aim = settings.rounding
        elif tolerance := solver.workload.tolerance:  # An adaptive step's error estimate must not feel the noise.
            self.tolerable = float(np.clip(tolerance, _UNAVOIDABLE, _TOLERABLE))
            self.aim = self.tolerable * _AIM / _TOLERABLE
        self._warn = WarnOnce(space.comm)
        self._built = cleanup.enter_context(ExitStack())

    @cached_property
    def _row_sums(self) -> Array:
        return self.space.row_sums()

    @cached_property
    def _product(self) -> "DifferenceProduct":
        return DifferenceProduct(self.solver.matrix, self.space.one, self.cleanup)

    def solver_for(
        self, shift: float | Array, least: float, error_accumulation: float, size: float
    ) -> "LevelSolver | IterativeRefinement":
        """Return the solver itself, or its refinement. It must have been given the shift, whose minimum is `least`."""
        solver = self.solver
        one = self.space.one
        self._built.close()
        if EPS * solver.norm / least * error_accumulation <= self.tolerable:
            return solver
        rates = shift + self._row_sums
        error, removed = _measure(solver, one, rates, shift)
        # Errors accumulate only for as long as the slowest mode lasts.
        accumulation = 1 / max(removed, 1 / error_accumulation)
        if error * accumulation <= self.tolerable:
            return solver
        allowed = self.aim / accumulation
        self._product.rates = rates
        refined = IterativeRefinement(solver, self._product, least, error, allowed, self._warn, self._built)
        try:
            refined.check(one, rates, size)
        except RunError:  # The preconditioner is too weak for GMRES.
            if error > _HARMLESS * allowed:
                raise
            return solver
        return refined


def _measure(solver: LevelSolver, one: Array, rates: Array, shift: float | Array) -> tuple[float, float]:
    """Return a solve's relative error for u = 1, and the fraction of the slowest mode that one step removes."""
    try:
        solver.b[:] = rates * one
        solver.x[:] = 0
        solver.solve(0)
        error = np.abs(solver.x / one - 1).max()
        solver.b[:] = shift * one
        solver.x[:] = 0
        solver.solve(0)
    except RunError:
        return np.inf, 0.0
    error, kept = allreduce(solver.comm, np.nan_to_num([error, (solver.x / one).max()], nan=np.inf), MPI.MAX)
    return float(error), float(1 - kept)


class DifferenceProduct:
    """The product sum_j a_ij (u_j - u_i) + (row sum) u_i for nodal values u, as the context of a PETSc Mat."""

    def __init__(self, matrix: Any, one: Array, cleanup: ExitStack) -> None:
        self.one = one
        self.rates: Array = np.zeros(0)  # These are the row sums, which are set with each shift.
        starts, columns, entries = matrix.getValuesCSR()
        reached, columns = np.unique(columns, return_inverse=True)
        self.nodal = matrix.createVecRight()
        self.gathered = PETSc.Vec().createSeq(len(reached), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(reached, comm=PETSc.COMM_SELF)
        self.gather = PETSc.Scatter().create(self.nodal, wanted, self.gathered, None)
        self._spread(one)

        rows = np.repeat(np.searchsorted(reached, np.arange(*matrix.getOwnershipRange())), np.diff(starts))
        off = np.flatnonzero(rows != columns)
        pairs = np.stack([columns[off], rows[off]], 1)
        signs = np.sign(rows[off] - columns[off])
        self.subtract = _sparse(len(reached), 2 * np.arange(len(off) + 1), np.sort(pairs), np.outer(signs, [1, -1]))
        weights = entries[off] * self.gathered.array_r[columns[off]]
        self.combine = _sparse(len(off), np.searchsorted(off, starts), np.arange(len(off)), weights)
        self.differences, self.sums = self.combine.createVecs()
        for item in (
            self.nodal,
            self.gathered,
            wanted,
            self.gather,
            self.subtract,
            self.combine,
            self.differences,
            self.sums,
        ):
            cleanup.callback(item.destroy)

    def _spread(self, values: Array) -> None:
        self.nodal.array_w[:] = values
        self.gather.scatter(self.nodal, self.gathered)

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        self._spread(x.array_r / self.one)
        self.subtract.mult(self.gathered, self.differences)
        self.combine.mult(self.differences, self.sums)
        y.array_w[:] = self.sums.array_r + self.rates * x.array_r


def _sparse(width: int, starts: Array, columns: Array, entries: Array) -> Any:
    csr = starts.astype(PETSc.IntType), columns.ravel().astype(PETSc.IntType), entries.ravel().astype(float)
    return PETSc.Mat().createAIJ((len(starts) - 1, width), csr=csr, comm=PETSc.COMM_SELF)


class _SharedPC:
    """Another KSP's preconditioner, as the context of a PC. A PC itself can belong to only one operator."""

    def __init__(self, pc: Any) -> None:
        self.pc = pc

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self.pc.apply(x, y)


class IterativeRefinement:
    """A solver that corrects a `LevelSolver`, whose relative `error` is known, until the `tolerance` is met."""

    def __init__(
        self,
        solver: LevelSolver,
        product: DifferenceProduct,
        shift: float,
        error: float,
        tolerance: float,
        warn: WarnOnce,
        cleanup: ExitStack,
    ) -> None:
        self.comm = solver.comm
        self.tolerance = tolerance
        self.b = solver.b
        self.x = solver.x
        sizes = solver.matrix.getSizes()
        self._b, self._x = (PETSc.Vec().createWithArray(v, sizes[0], comm=self.comm) for v in (self.b, self.x))
        self.product = PETSc.Mat().createPython(sizes, product, self.comm)
        self.product.setUp()
        self._residual, self._change = solver.matrix.createVecs()
        self.ksp = PETSc.KSP().create(self.comm)
        for item in (self._b, self._x, self.product, self._residual, self._change, self.ksp):
            cleanup.callback(item.destroy)
        self.ksp.setOperators(self.product)
        nearly_exact = error < _SLIGHT and not solver.iterative
        self.ksp.setType("preonly" if nearly_exact else "gmres")
        self.ksp.setPCSide(PETSc.PC.Side.LEFT)  # The norm that is tested is then that of the error.
        self.ksp.setTolerances(rtol=1e-5, atol=0, max_it=300)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(_SharedPC(solver.ksp.getPC()))
        self._left = 10 * error if nearly_exact else 1.0  # A correction leaves an error of this fraction of itself.

        self._complaint = (
            f"the problem is beyond double precision: its fastest rate is {solver.norm / shift:.0e} times the step's. "
            + ("Try -tldg_solver direct. Or lessen" if solver.iterative else "Lessen")
            + " the contrast in -tldg_kappa, widen the finest cells, or shorten the step."
        )
        self._warn = warn
        self._largest = 0.0
        # If so, the last bit of u alone drives a flux that matters.
        self._hopeless = EPS**2 * solver.norm / shift > _AIM

    def check(self, one: Array, rates: Array, size: float) -> None:
        """Solve for u = 1 and warn if that fails, since a poor preconditioner can be blind to the slowest mode."""
        self.b[:] = rates * one
        self.solve(1)
        error = allreduce(self.comm, np.abs(self.x / one - 1).max(), MPI.MAX)
        self._largest = size
        if self._hopeless or error > _HARMLESS * self.tolerance:
            self.warn()

    def warn(self) -> None:
        self._warn(f"the result may be wrong, as {self._complaint}")

    def solve(self, step: int) -> int:
        largest = PETSc.NormType.INFINITY
        self._b.stateIncrease()
        scale = self._b.norm(largest)
        if not 1e-300 < scale < np.inf:
            self.x[:] = 0 * self.b
            return 0
        self._b.scale(1 / scale)
        self.ksp.solve(self._b, self._x)
        iterations = self.ksp.getIterationNumber()
        for _ in range(_MOST_CORRECTIONS):
            self.product.mult(self._x, self._residual)
            self._residual.aypx(-1, self._b)
            self.ksp.solve(self._residual, self._change)
            iterations += self.ksp.getIterationNumber()
            self._x.axpy(1, self._change)
            size = max(self._x.norm(largest), _DECAYED * self._largest / scale, 1e-300)
            error = self._left * self._change.norm(largest) / size
            if self.ksp.getConvergedReason() < 0:  # A small correction then proves nothing.
                error = np.inf
            if error <= self.tolerance:
                break
        else:
            if not error < _SLIGHT:
                raise RunError(f"at step {step}, {self._complaint}")
            if error > _HARMLESS * self.tolerance:
                self.warn()
        self._x.scale(scale)
        self._largest = max(self._largest, self._x.norm(largest))
        return int(iterations)
