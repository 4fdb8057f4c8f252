"""The start of a system with formulas: its constraints are solved at t = 0, and its kernels get their first values."""

from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...ldg.coefficient import EvaluationContext
from ...ldg.formula_system import FormulaOperator
from ...model.functions import Array, Function
from ...runtime.parallel import MPI, allreduce, warn
from ...solvers.jacobian import JacobianSolver
from .kernel_terms import KernelActions
from .species import SpeciesIntegrator

_MOST_ITERATIONS = 60  # Newton's method is given this many iterations, since its first guess may be far off.
_MOST_HALVINGS = 30  # Each of its steps may be halved this many times.
_ACCURACY = 1e-3  # It ends once a correction is below this fraction of the tolerance.
_ROUNDING = 1e-14  # It also ends once the residual is below this fraction of the largest terms in it.
# An operand is differentiated in t by a difference of second order, whose step is this fraction of the time of the
# first level. That is the cube root of the machine precision, which balances truncation and rounding.
_DIFFERENCE_STEP = 6e-6
# An initial state is uniform if its range is below this fraction of its size, which allows for rounding.
_UNIFORM = 1e-12
# Values are compared just within the cells, so a root may seem to miss its boundary value by this fraction of its size.
_LEAST_MISFIT = 1e-4
# A slope is compared by way of the trace of kappa, which is less accurate. Its scale is the size over the domain's.
_LEAST_MISFIT_OF_SLOPE = 1e-2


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
        self._uniform = self._uniform_states()

    def make_consistent(self, solver: JacobianSolver) -> None:
        """Give each constraint's species and each kernel its initial value."""
        self._kernels.act_at_start()
        with np.errstate(all="ignore"):
            if self._constraints:
                self._operator.held = self._held
                self._states = self._solved(solver)
                self._operator.held = []
            for i in self._constraints:
                self._integrators[i].differences.u[:] = self._states[i]
            if any(kernel.term.fixed_kernel.order >= 1 for kernel in self._kernels.by_operand.values()):
                self._set_rates()
            self._set_operands()
        self._warn_of_misfits()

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
        tolerance = _ACCURACY * self._stepping.tol * self._sizes(x)
        return tolerance[:, None], _ROUNDING * self._operator.sensitivities[:, None]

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
            tolerance, rounding = (column[:, 0] for column in self.tolerances(x - correction))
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
        return self._context.first_fault(self._operator.comm).partition(". ")[0]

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
        # A uniform initial state has no derivatives in space, whatever the boundary values are.
        self._operator.uniform = self._uniform
        operands = self._operands(0.0)
        self._operator.uniform = {}
        for kernel, operand in zip(self._kernels.by_operand.values(), operands):
            kernel.set_initial_operand(operand)
            rates = [stage.differences.u for stage in kernel.stages[1:]]
            is_finite = kernel.term.starts_empty or np.isfinite([operand, *rates]).all()
            if not allreduce(self._operator.comm, is_finite, MPI.LAND):
                raise InputError(
                    f"{kernel.term.formula.function.label}: this derivative needs its operand's value or rate at "
                    "t = 0, which is not finite. Check the initial state, or use rl, which needs neither."
                )

    def _uniform_states(self) -> dict[str, float]:
        """Return the value of each initial state that is uniform, and that no flow gives a divergence."""
        uniform = {}
        for i in self._held:
            problem = self._operator.problems[i]
            values = self._integrators[i].concentration / self._operator.one
            highest, minus_lowest = allreduce(self._operator.comm, [values.max(), -values.min()], MPI.MAX)
            if highest + minus_lowest <= _UNIFORM * abs(highest) and not (highest and problem.has_flow):
                uniform[problem.name] = float(highest)
        return uniform

    def _warn_of_misfits(self) -> None:
        """Warn if a kernel needs a derivative in space at t = 0, where the species misses its boundary conditions."""
        operator = self._operator
        terms = [term for row in operator.linearisation for term, _ in row if term.axes]
        needed = {term.species for term in terms if any(not kernel.starts_empty for kernel in term.kernels)}
        for i in self._held:
            problem = operator.problems[i]
            if problem.name not in needed - self._uniform.keys() or not isinstance(problem.initial, Function):
                continue
            size = self._sizes(self._states)[i]
            length = min(axis.end - axis.start for axis in problem.coordinates)
            of_value, of_slope = operator.initial_misfits(i)
            if of_value > max(self._stepping.tol, _LEAST_MISFIT) * size:
                finding = f"differs from the dirichlet value by {of_value:.3g}"
            elif of_slope > max(self._stepping.tol, _LEAST_MISFIT_OF_SLOPE) * size / length:
                finding = f"has a slope that differs from that of the boundary condition by {of_slope:.3g}"
            else:
                continue
            warn(
                operator.comm,
                f"{problem.initial.label} {finding} at t = 0. A kernel in the equation remembers that, so the "
                "condition is not met later either. To switch it on, write its value as where(t > 0, NEW, OLD).",
            )
