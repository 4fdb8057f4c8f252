"""The operator of a system in which some equation has a `Formula`.

The terms that a space discretises are evaluated as in `system.py`, and each formula's field is added to its species'
row. If some formula has a species' own flux in it, that flux counts only there.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..model.dependence import Dependence, dependences
from ..model.functions import Array
from ..model.terms import Formula, Term
from ..runtime.parallel import MPI, PETSc, allreduce
from .chain_rule import ChainRule, SteadyMatrices
from .coefficient import EvaluationContext
from .divergences import Outflows
from .duals import ZERO, Dual, Slopes, chain_rule
from .field_operators import SpeciesOperators
from .formulas import DiscreteFormulas, FormulaFields, KernelAction
from .initial_misfit import initial_misfits
from .interface import Space
from .system import SystemOperator, Transfer


class FormulaOperator(SystemOperator):
    """The operator A(u) of all the species. Its formulas have their kernels in them, and so depend on the step.

    Its `matrix` is made by the first call of `linearise`, so a solver must be built after that.

    Attributes:
        apply_kernel: the action of the kernels in the present step.
        boundary_loads: for each species whose own flux is in a formula, the load of its boundary values.
        uniform: the species that are taken to have one value everywhere, whatever their boundary values are.
        held: the numbers of the species whose equations are replaced by "no change".
        linearisation: for each species, the terms of its formula's last linearisation, with their coefficients.
        mass: the part of the last Jacobian that is due to the formulas' pointwise derivatives in time, as [i, j, node].
        row_norms: the sums of the magnitudes of that Jacobian's entries, as [i, j, node], with any shift in them.
    """

    def __init__(
        self, spaces: Sequence[Space], final_time: float, apply_kernel: KernelAction, cleanup: ExitStack
    ) -> None:
        super().__init__(spaces, final_time, cleanup)
        count = len(spaces)
        size = spaces[0].size
        self.apply_kernel = apply_kernel
        self.boundary_loads = np.zeros((count, size))
        self.uniform: dict[str, float] = {}
        self.held: list[int] = []
        self.linearisation: list[list[tuple[Dependence, Array]]] = [[] for _ in spaces]
        self.mass = np.zeros((count, count, size))
        self.row_norms: Array = np.zeros((count, count, size))
        self._cleanup = cleanup
        self._dependences = [dependences(problem) for problem in self.problems]
        self._in_formulas = [i for i, problem in enumerate(self.problems) if problem.coupling.is_flux_in_formula]
        self._discrete = DiscreteFormulas(spaces, self.nodes, final_time, cleanup)
        self._steady = SteadyMatrices(self.comm, size, count, self._discrete.matrices, cleanup)
        self._outflows: Outflows = {}
        if not self.is_block_elliptic:
            self.preconditioners = ()

    @property
    def is_block_elliptic(self) -> bool:
        """Return whether the highest derivatives of each species in its own row are those of its own flux.

        Each diagonal block is then like the matrix of a named model, so the iterative solvers serve.
        """
        for problem, terms in zip(self.problems, self._dependences):
            of_higher_order = [own for own in terms if len(own.axes) > 1]
            of_itself = [own for own in of_higher_order if own.species == problem.name]
            has_own_flux = bool(of_itself) or (problem.diffuses and not problem.coupling.is_flux_in_formula)
            if any(len(own.axes) > 2 for own in terms) or not all(own.is_own_flux for own in of_itself):
                return False
            if (of_higher_order or problem.is_constraint) and not has_own_flux:
                return False
        return True

    def apply(self, context: EvaluationContext, states: Array) -> Array:
        images = super().apply(context, states)
        fields = self._fields(context, states, images, None)
        images[self._in_formulas] = 0.0
        for image, problem in zip(images, self.problems):
            if problem.formula:
                image += self.one * fields.of(problem.formula).value
        self._outflows = fields.outflows
        return images

    def outflows(self, context: EvaluationContext, states: Array) -> list[Array]:
        """Return this rank's part of the outflows. The `states` must be the last that `apply` was given."""
        outflows = super().outflows(context, states)
        for outflow, problem in zip(outflows, self.problems):
            for boundaries, fluxes in self._outflows.get(problem.name, ()):
                outflow += [fluxes[np.isin(boundaries, outlet)].sum() for outlet in problem.outlets.values()]
            if problem.has_kernel_in_flux:
                kinds = [{problem.boundaries[i].kind for i in outlet} for outlet in problem.outlets.values()]
                outflow[np.array(["dirichlet" in own for own in kinds], bool)] = np.nan
        return outflows

    def _fields(
        self, context: EvaluationContext, states: Array, images: Array, chain: ChainRule | None
    ) -> FormulaFields:
        """Return the formulas' fields, given the `images` of the states under the terms that the spaces discretise."""
        species = {
            name: Dual(u / self.one, {i: self.slopes[i]} if chain else {})
            for i, (name, u) in enumerate(zip(self.species, self.concentrations(states)))
        }
        own_divergences = {
            self.species[i]: Dual(
                (images[i] - self.boundary_loads[i]) / self.one, chain.rows_of(self._assembled, i) if chain else {}
            )
            for i in self._in_formulas
        }
        own_divergences |= {name: Dual(np.zeros(len(self.one)), {}) for name in self.uniform}
        return FormulaFields(self._discrete, context, species, own_divergences, self.apply_kernel, chain, self.uniform)

    def operands(self, context: EvaluationContext, states: Array, terms: Sequence[Term]) -> list[Array]:
        """Return the field on which each of these kernels acts, with each formula replaced by its tangent at t = 0."""
        self._discrete.is_linearised_in_time = context.t > 0
        fields = self._fields(context, states, super().apply(context, states), None)
        operands = [fields.of(term.formula).value for term in terms]
        self._discrete.is_linearised_in_time = False
        return operands

    def changes_of_operands(
        self, context: EvaluationContext, states: Array, terms: Sequence[Term], direction: Array
    ) -> list[Array]:
        """Return the derivatives of those fields in the `direction` of a change of the states."""
        super().linearise(context, states, [0.0] * len(states), [])
        changes = []
        with ExitStack() as cleanup:
            chain = ChainRule(self._steady, cleanup)
            fields = self._fields(context, states, super().apply(context, states), chain)
            for term in terms:
                matrix = chain.matrix({0: 0.0} | fields.of(term.formula).slopes)
                change, image = matrix.createVecs()
                change.array_w[:] = direction.T.ravel()
                matrix.mult(change, image)
                changes.append(image.array_r / self.one)
                change.destroy()
                image.destroy()
        return changes

    def linearise(
        self, context: EvaluationContext, states: Array, shifts: Sequence[Array | float], transfers: Sequence[Transfer]
    ) -> None:
        # The row of a species whose own flux is in a formula must hold that flux alone. Its other terms come later.
        apart = self._in_formulas
        own_shifts = [0.0 if i in apart else shift for i, shift in enumerate(shifts)]
        super().linearise(context, states, own_shifts, [own for own in transfers if own.to not in apart])
        with ExitStack() as cleanup:
            chain = ChainRule(self._steady, cleanup)
            fields = self._fields(context, states, super().apply(context, states), chain)
            rows = []
            for i, problem in enumerate(self.problems):
                slopes = self._in_time(i, shifts, transfers) if i in apart else chain.rows_of(self._assembled, i)
                formula = fields.of(problem.formula) if problem.formula else ZERO
                rows.append(chain_rule([(1.0, Dual(formula.value, slopes)), (1.0, formula)]))
            self._set_matrix(*chain.system(rows).getValuesCSR())
        self._note_coefficients(fields.partials, fields.gains)
        self._note_norms(shifts, states)

    def _in_time(self, i: int, shifts: Sequence[Array | float], transfers: Sequence[Transfer]) -> Slopes:
        """Return the slopes of the shift of species i, and of the transfers to it."""
        slopes: Slopes = {i: shifts[i]}
        for own in (own for own in transfers if own.to == i):
            slopes[own.of] = slopes.get(own.of, 0.0) + own.factor * (self.slopes[own.of] if own.acts_on_u else 1.0)
        return slopes

    def _set_matrix(self, starts: Array, columns: Array, values: Array) -> None:
        """Put a Jacobian, given as compressed rows, into `matrix`, and find its `row_norms`."""
        count = len(self.spaces)
        rows = np.repeat(np.arange(self.size), np.diff(starts))
        offsets = columns - rows - (self.comm.exscan(self.size) or 0)
        if self.held:
            values = np.where(np.isin(rows % count, self.held), offsets == 0, values)
        sums = np.bincount(rows * count + columns % count, np.abs(np.nan_to_num(values)), self.size * count)
        self.row_norms = sums.reshape(-1, count, count).transpose(1, 2, 0)
        if self.matrix is not self._assembled:
            self.matrix.setValuesCSR(starts, columns, values)
            self.matrix.assemble()
        else:
            self._create_matrix((starts, columns, values), offsets)

    def _create_matrix(self, csr: tuple[Array, Array, Array], offsets: Array) -> None:
        """Replace `matrix` by the first Jacobian, whose entries have these `offsets` from the diagonal."""
        sizes = [(self.size, self.global_size)] * 2
        self.matrix = PETSc.Mat().createAIJ(sizes, bsize=len(self.spaces), csr=csr, comm=self.comm)
        self._cleanup.callback(self.matrix.destroy)
        if self.bandwidth:  # On a periodic line, a row also couples to unknowns at the other end.
            distances = np.minimum(np.abs(offsets), self.global_size - np.abs(offsets))
            self.bandwidth = max(self.bandwidth, int(allreduce(self.comm, distances.max(), MPI.MAX)))

    def _note_coefficients(self, partials: Mapping[Formula, dict[str, Array]], gains: Mapping[Formula, Any]) -> None:
        """Set `linearisation`, and add its pointwise terms to `mass` or to `local`."""
        self.mass[:] = 0
        for i, terms in enumerate(self._dependences):
            self.linearisation[i] = [
                (own, np.nan_to_num(math.prod(partials[formula][name] for formula, name in own.route))) for own in terms
            ]
            self.flux_factors[i] = 0.0 if i in self._in_formulas else 1.0
            for own, coefficient in self.linearisation[i]:
                j = self.species.index(own.species)
                slope = coefficient * math.prod(gains[term.formula] for term in own.kernels)
                if not own.axes:
                    (self.mass if own.is_derivative else self.local)[i, j] += slope * self.slopes[j]
                elif own.is_own_flux and i == j and own.axes == (0, 0):
                    self.flux_factors[i] += slope

    def _note_norms(self, shifts: Sequence[Array | float], states: Array) -> None:
        """Set the `norms` of the diagonal blocks without their terms in time, and the `sensitivities`."""
        own = [self.row_norms[i, i] - np.abs(shift + self.mass[i, i]) for i, shift in enumerate(shifts)]
        self.norms = allreduce(self.comm, np.max(own, axis=1, initial=0), MPI.MAX).tolist()
        self.linear_norms = self.norms
        sizes = allreduce(self.comm, np.abs(np.nan_to_num(states) / self.one).max(axis=1), MPI.MAX)
        self.sensitivities = allreduce(self.comm, (sizes @ self.row_norms).max(axis=1), MPI.MAX)

    def initial_misfits(self, i: int) -> Array:
        """Return how far the initial state of species i is from its Dirichlet values, and from its other conditions."""
        operators = self._discrete.species.get(self.species[i]) or SpeciesOperators(self.spaces[i])
        context = self.context(0.0, [0.0] * len(self.spaces))
        with np.errstate(all="ignore"):
            misfits = initial_misfits(self.spaces[i], operators, self._discrete.matrices, context)
        return np.asarray(allreduce(self.comm, misfits, MPI.MAX))

    def own_kappa(self, i: int, a: int) -> Array:
        """Return the diffusivity along one axis in the own flux of species i, at the last linearisation."""
        steady = self.spaces[i].at_nodes(self.problems[i].linear.kappa[a, a])
        return steady + self.frozen[i][a].kappa if i in self.frozen else steady
