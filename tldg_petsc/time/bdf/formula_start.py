"""The start of a system with formulas: its constraints are solved at t = 0, and its kernels get their first values."""

from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...ldg.coefficient import EvaluationContext
from ...ldg.formula_system import FormulaOperator
from ...model.functions import Array
from ...runtime.parallel import MPI, allreduce, raise_if_any
from ...solvers.jacobian import JacobianSolver
from .kernel_terms import KernelActions
from .species import SpeciesIntegrator

# Newton's method has this many iterations, and may halve each of its steps the second number of times.
_MOST_ITERATIONS = 60
_MOST_HALVINGS = 30
# It ends once a correction is below this fraction of the tolerance, or the residual is below the second fraction of the
# largest terms in it, which is their rounding error.
_ACCURACY = 1e-3
_ROUNDING = 1e-14
# An operand is differentiated in t by a difference of second order, whose step is this fraction of the time of the
# first level. That is the cube root of the machine precision, which balances truncation and rounding.
_DIFFERENCE_STEP = 6e-6


class Start:
    """The equations at t = 0, in which every species but the constraints is held. The unknown x is the state itself."""

    ends_at_rounding = True

    def __init__(
        self, operator: FormulaOperator, kernels: KernelActions, integrators: Sequence[SpeciesIntegrator]
    ) -> None:
        self._operator = operator
        self._kernels = kernels
        self._integrators = integrators
        self._stepping = integrators[0].stepping
        self._constraints = [i for i, problem in enumerate(operator.problems) if problem.is_constraint]
        self._held = [i for i in range(len(integrators)) if i not in self._constraints]
        self._states = np.array([own.differences.u for own in integrators])

    def make_consistent(self, solver: JacobianSolver) -> None:
        """Give each constraint's species and each kernel its initial value."""
        self._kernels.time = 0.0
        with np.errstate(all="ignore"):
            if self._constraints:
                self._operator.held = self._held
                self._states = self._solved(solver)
                self._operator.held = []
            for i in self._constraints:
                self._integrators[i].differences.u[:] = self._states[i]
            if any(problem.initial_rate is not None for problem in self._operator.problems):
                self._set_rates()
            self._set_operands()

    def _at(self, t: float, states: Array) -> tuple[EvaluationContext, Array]:
        """Give the operator the boundary values at time t. Return a context for that time, and the other loads."""
        loads = np.zeros_like(states)
        self._operator.boundary_loads[:] = 0
        for own, load, in_formula in zip(self._integrators, loads, self._operator.boundary_loads):
            own.forcing.add_at(t, load, in_formula=in_formula)
        sizes = [own.sizes(state)[0] for own, state in zip(self._integrators, states)]
        return self._operator.context(t, sizes), loads

    def residual(self, x: Array) -> Array:
        self._context, loads = self._at(0.0, x)
        residual = self._operator.apply(self._context, x) - loads
        residual[self._held] = 0.0
        return residual

    def linearise(self, x: Array) -> Array:
        self._operator.linearise(self._at(0.0, x)[0], x, [0.0] * len(x), [])
        return np.asarray(np.einsum("iin->in", self._operator.row_norms) * np.finfo(float).eps)

    def tolerances(self, x: Array) -> tuple[Array, Array]:
        return _ACCURACY * self._stepping.tol * self._sizes(x), _ROUNDING * self._operator.sensitivities

    def _sizes(self, rows: Array) -> Array:
        return np.array(self._integrators[0].sizes(*rows))

    def _solved(self, solver: JacobianSolver) -> Array:
        """Return the consistent states, by Newton's method with Deuflhard's natural monotonicity test."""
        x = self._states
        residual = self.residual(x)
        if not np.isfinite(self._sizes(residual)).all():
            raise self._failure(self._first_fault() or "their data are not finite")
        for _ in range(_MOST_ITERATIONS):
            solver.refresh(self, x)
            correction = self._correction(solver, residual)
            tolerance, rounding = self.tolerances(x - correction)
            changes = self._sizes(correction)
            if np.all(self._sizes(residual) <= rounding):
                return x
            if not np.isfinite(changes).all():
                break
            if np.all(changes <= tolerance):
                return np.asarray(x - correction)
            scales = np.maximum(self._sizes(x), changes).clip(min=1e-300)
            for halvings in range(_MOST_HALVINGS):
                length = 0.5**halvings
                residual = self.residual(x - length * correction)
                left = self._sizes(self._correction(solver, residual))
                if np.max(left / scales) <= (1 - length / 2) * np.max(changes / scales):
                    break
            x = x - length * correction
        raise self._failure("Newton's method does not converge")

    def _correction(self, solver: JacobianSolver, residual: Array) -> Array:
        correction = solver.response(residual)
        correction[self._held] = 0.0
        return correction

    def _first_fault(self) -> str:
        comm = self._operator.comm
        raise_if_any(comm, self._context.error)
        return next(filter(None, comm.allgather(self._context.fault)), "").partition(". ")[0]

    def _failure(self, reason: str) -> InputError:
        problems = [self._operator.problems[i] for i in self._constraints]
        return InputError(
            f"{' and '.join(own.equation_label for own in problems)}: the constraints cannot be solved at t = 0, since "
            f"{reason}. Check that they determine {' and '.join(own.name for own in problems)}, and give a first "
            f"guess as {problems[0].initial.label}."
        )

    def _operands(self, t: float) -> list[Array]:
        self._context = self._at(t, self._states)[0]
        terms = [own.term for own in self._kernels.by_operand.values()]
        return self._operator.operands(self._context, self._states, terms)

    def _set_rates(self) -> None:
        """Give each kernel the derivative of its operand in time, which comes from the species and from t itself."""
        operator = self._operator
        kernels = list(self._kernels.by_operand.values())
        rates = np.array(
            [
                0 * operator.one if own.initial_rate is None else space.projected(own.initial_rate)
                for own, space in zip(operator.problems, operator.spaces)
            ]
        )
        step = _DIFFERENCE_STEP * self._stepping.levels[1]
        second, first, initial = (self._operands(n * step) for n in (2, 1, 0))
        changes = operator.changes_of_operands(self._context, self._states, [own.term for own in kernels], rates)
        for kernel, change, e0, e1, e2 in zip(kernels, changes, initial, first, second):
            kernel.set_initial_rate(e0, change + (4 * (e1 - e0) - (e2 - e0)) / (2 * step))

    def _set_operands(self) -> None:
        for kernel, operand in zip(self._kernels.by_operand.values(), self._operands(0.0)):
            kernel.set_initial_operand(operand)
            is_finite = all(np.isfinite(stage.differences.u).all() for stage in kernel.stages)
            if not allreduce(self._operator.comm, is_finite, MPI.LAND):
                raise InputError(
                    f"{kernel.term.formula.function.label}: this derivative needs the value of its operand at t = 0, "
                    "which is not finite. Check the initial state, or use rl, which needs no initial value."
                )
