"""The equation of a step for a system with formulas. Their kernels are within the operator, so that it is

    shift * d + history + A(u + d) = F(t),

where the shift and the history are zero for a species whose terms in time are all in its formula.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...ldg.formula_system import FormulaOperator
from ...ldg.fourier_analysis import oscillating_eigenvalues, require_forward_diffusion
from ...model.functions import Array
from ...runtime.parallel import MPI, allreduce
from ...solvers.jacobian import JacobianSolver
from .formula_memory import ModeEquation
from .formula_start import Start
from .growth import noise_pattern
from .kernel_terms import KernelActions
from .nonlinear import NonlinearStep
from .species import SpeciesIntegrator
from .stability import StabilityRegion, wave_eigenvalues

_EPS = float(np.finfo(float).eps)
# A residual is a sum of a few dozen terms, so rounding may leave this fraction of the sum of their magnitudes.
_ROUNDING = 16 * _EPS
# A species that changes by more than this multiple of its size must grow, whereas a smaller change may be a decay.
_GROWTH = 2.0


class FormulaStep(NonlinearStep):
    """The equations for each species' change over one step. Newton's method solves them unless they are linear."""

    operator: FormulaOperator
    # A constraint may fix its species as a small difference of large terms, which no iteration makes more accurate.
    ends_at_rounding = True

    def __init__(
        self,
        operator: FormulaOperator,
        solver: JacobianSolver,
        integrators: Sequence[SpeciesIntegrator],
        kernels: KernelActions,
        modes: dict[int, ModeEquation],
    ) -> None:
        """`modes` has an entry for each species whose terms in time are in its formula."""
        self._kernels = kernels
        self._modes = modes
        self._evaluated: Array = np.zeros(0)  # These are the increments of the last residual, if it still holds.
        super().__init__(operator, solver, integrators)
        labels = [problem.equation_label for problem in operator.problems if problem.formula]
        self.suspects = " and ".join(dict.fromkeys(filter(None, [*labels, self.suspects])))
        self._oscillating: Array = np.zeros(0)
        self._noise = noise_pattern(operator)
        self._flux_norms = list(operator.flux_norms)

    def prepare(self, long_step: float) -> None:
        """Make the start consistent, and check the equation there."""
        Start(self.operator, self._kernels, self.integrators).make_consistent(self.solver)
        self._kernels.estimate_for(long_step)
        super().prepare(long_step)
        require_forward_diffusion(self.operator, self.integrators[0].stepping.levels[1])
        self._oscillating = oscillating_eigenvalues(self.operator)
        # A formula may make a mode grow, as in Cahn-Hilliard. But Arnoldi's process takes oscillation for growth too.
        self._may_grow_unseen |= not len(self._oscillating)
        for i in range(len(self.integrators)) if len(self._oscillating) else self._modes:
            self.integrators[i].limits.stability = self._stability_region(i, self._in_flow(i))

    def expected_changes(self, time: float) -> list[float]:
        """Return the size that one linearised step of this length gives each species, or 0 unless that is a growth.

        Richardson's iteration alone overrates it, since it takes no account of the constraints.
        """
        self._kernels.estimate_for(time)
        bounds = super().expected_changes(time)
        zeros = np.zeros_like(self._u)
        with np.errstate(all="ignore"):
            self.solver.refresh(self, zeros)
            self._is_stale = True
            changes = self.solver.response(self.residual(zeros))
        self._kernels.note_expected_integrals(time, self.comm)
        sizes = [own.sizes(change, u) for own, change, u in zip(self.integrators, changes, self._u)]
        return [min(bound, change) if change > _GROWTH * size else 0.0 for bound, (change, size) in zip(bounds, sizes)]

    def _shift_for_estimate(self, i: int, time: float) -> Array | float:
        if i not in self._modes:
            return super()._shift_for_estimate(i, time)
        memory = self.integrators[i].memory
        return memory.least_capacity * memory.symbol_at_time(time) if math.isfinite(memory.least_capacity) else 1e-300

    def _add_forcing(self, t: float, is_estimate: bool) -> None:
        self.operator.boundary_loads[:] = 0
        for own, known, in_formula in zip(self.integrators, self._right_side, self.operator.boundary_loads):
            if is_estimate:
                own.forcing.add_at(t, known, in_formula=in_formula)
            else:
                own.forcing.add(t, known, in_formula)

    def solve(self, t: float) -> bool:
        self._kernels.act_in_step(is_first=not self.state.steps)
        if not super().solve(t):
            return False
        # The kernels keep the operands of their last evaluation, which must be that at the solution.
        x = np.array([own.differences.next for own in self.integrators])
        if not allreduce(self.comm, np.array_equal(x, self._evaluated), MPI.LAND):
            self.residual(x)
        return True

    def _set_increments(self, x: Array) -> None:
        operator = self.operator
        plain = (i for i in range(len(x)) if i not in operator.isotherms)
        self._kernels.increments = {operator.species[i]: x[i] / operator.one for i in plain}

    def residual(self, x: Array) -> Array:
        self._set_increments(x)
        self._evaluated = x
        return super().residual(x)

    def linearise(self, x: Array) -> Array:
        """Assemble the Jacobian. Return each species' shift, or else the pointwise slope that takes its place."""
        self._set_increments(x)
        self._evaluated = np.zeros(0)
        shifts = super().linearise(x)
        operator = self.operator
        for i in self._modes:
            slopes = operator.local if operator.problems[i].is_constraint else operator.mass
            shifts[i] = np.maximum(np.abs(slopes[i, i]), _EPS * operator.row_norms[i, i]).clip(min=1e-300)
        return shifts

    def outflows(self) -> Sequence[Array]:
        if not self.state.steps and not self._kernels.is_in_step:  # These are the outflows of the initial state.
            self._kernels.act_at_start()
            with np.errstate(all="ignore"):
                self.operator.apply(self._context, self._u)
        return super().outflows()

    def tolerances(self, x: Array) -> tuple[Array, Array]:
        tolerance, rounding = super().tolerances(x)
        # Only Kirchhoff's potential is as inaccurate as the usual bound assumes.
        return tolerance, rounding if self.operator.frozen else _ROUNDING * self.operator.sensitivities[:, None]

    def rounding_loads(self) -> Sequence[Array | None]:
        sizes = np.array([own.sizes(own.solution)[0] for own in self.integrators])
        return list(_EPS * (np.nan_to_num(sizes, posinf=0.0) @ self.operator.row_norms) * self._noise)

    def fastest_rate(self, i: int) -> float:
        if i not in self._modes:
            return super().fastest_rate(i)
        return self._flux_norms[i] / self.integrators[i].memory.least_capacity

    def _stability_region(self, i: int, in_flow: Array) -> StabilityRegion:
        in_flow = np.append(in_flow, self._oscillating)
        if i not in self._modes:
            return super()._stability_region(i, in_flow)
        memory = self.integrators[i].memory
        locus = self._modes[i].locus(self._kernels)
        if not locus:
            return StabilityRegion(memory, np.zeros(0))
        return StabilityRegion(memory, np.append(in_flow, wave_eigenvalues(memory, 0, self._flux_norms[i])), locus)

    def _times_shifts(self, states: Array) -> Array:
        return super()._times_shifts(states) + np.einsum("ijn,jn->in", self.operator.mass, states)

    def _damped(self, states: Array) -> Array:
        """Leave out the constraints, whose species have no modes of their own."""
        evolves = np.array([[not problem.is_constraint] for problem in self.operator.problems])
        return np.asarray(super()._damped(states) * evolves)
