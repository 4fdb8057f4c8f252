"""The operator A(u) of all the species together: its action, and its Jacobian as a PETSc Mat.

Each species has a steady linear part, which is a matrix, and may have a varying part, which `varying.py` evaluates. In
the Jacobian the species alternate at each node, which keeps the matrix of a problem in one dimension banded.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..model.functions import Array
from ..runtime.parallel import MPI, PETSc, allreduce
from .assembly import element_matrices
from .coefficient import EvaluationContext
from .duals import Dual
from .interface import FrozenCoefficients, Space
from .isotherm import Isotherm
from .operators import DiagonalOperator
from .varying import VaryingTerms
from .weak_form import Term

# A node's eigenvalue counts as growth only if its real part exceeds this fraction of the largest. Less may be rounding.
_ROUNDING = 1e-9
# A state counts as nearly flat if its range is below this fraction of its magnitude.
_NEARLY_FLAT = 0.1


class Transfer(NamedTuple):
    """A linear pointwise term in the equation of the species `to`, which is `known + factor * d`.

    Here d is the change of the species `of` over a step. It is the change of u if the term `acts_on_u`, and otherwise
    that of the stepper's unknown.
    """

    to: int
    of: int
    factor: Array | float
    known: Array | float
    acts_on_u: bool


class SystemOperator:
    """The operator A(u) of all the species. Towards the preconditioners, it has the same interface as a space.

    Its methods take the steppers' unknowns as `states`, with a row for each species. The unknown of a species is u, or
    m(u) if it has a nonlinear isotherm m. The Jacobian is taken with respect to those unknowns.
    """

    def __init__(self, spaces: Sequence[Space], final_time: float, cleanup: ExitStack) -> None:
        first = spaces[0]
        problems = [space.problem for space in spaces]
        count = len(spaces)
        self.spaces = spaces
        self.problems = problems
        self.comm = first.comm
        self.species = tuple(problem.name for problem in problems)
        self.size = count * first.size
        self.global_size = count * first.global_size
        self.degree = first.degree
        self.one = first.one
        self.preconditioners = first.preconditioners
        self.extents = first.extents
        self.symmetric = False
        self.row_length = first.row_length
        self.is_simplicial = first.is_simplicial
        self.anisotropy = max(space.anisotropy for space in spaces)
        self.bandwidth = first.bandwidth and count * first.bandwidth
        self.reaction = np.zeros(1)  # The true reactions are in the Jacobian.
        self.nodes = first.node_points()
        self.varying = {
            i: VaryingTerms(space, self.species, self.nodes, cleanup)
            for i, space in enumerate(spaces)
            if space.problem.varying
        }
        self.isotherms = {
            i: Isotherm(space, space.problem.storage.isotherm, final_time)
            for i, space in enumerate(spaces)
            if space.problem.storage.isotherm
        }
        self._linear = [_Linear(space, cleanup) for space in spaces]
        self._identity = DiagonalOperator(self.comm, np.ones(first.size))
        self._assembled = self._new_matrix()
        cleanup.callback(self._assembled.destroy)
        self.matrix = self._assembled  # This is the whole Jacobian. A subclass may have more terms, and so another Mat.
        # For each species, this is the coefficient of its leading derivative in time, at the nodes or as one number.
        self.capacities = [space.medium.capacity for space in spaces]
        # The following describe the last Jacobian. `local` is that of the pointwise terms, as [species, species, node].
        self.local = np.zeros((count, count, first.size))
        self.frozen: dict[int, list[FrozenCoefficients]] = {}
        self.slopes: list[Array | float] = [1.0] * count  # Each is du/dm(u) at the nodes, or 1 without an isotherm.
        self.flux_factors: list[Array | float] = [1.0] * count  # Each multiplies a species' own flux in its own row.
        self.steepest = [1.0] * count  # These are the largest of those on any rank.
        self._size_ratios = np.ones(count)  # Each is the size of u over that of the unknown.
        self.linear_norms = [linear.norm for linear in self._linear]
        self.flux_norms = self.linear_norms  # These are the `norms` of the terms that the spaces discretise.
        self.norms = self.linear_norms  # These bound each species' diagonal block, without the shift.
        self.sensitivities = np.zeros(count)  # Each is a species' largest |u dA/du| at any node.

    def _new_matrix(self) -> Any:
        count = len(self.spaces)
        line = max(space.max_row_length for space in self.spaces)
        length = count + line * max((len(terms.species_in_fluxes) for terms in self.varying.values()), default=1)
        nonzeros = min(length, self.size), min(length, self.global_size - self.size)
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes([(self.size, self.global_size)] * 2, count)
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationNNZ(nonzeros)
        return matrix

    def context(self, t: float, sizes: Sequence[float]) -> EvaluationContext:
        """Return a fresh context for evaluating the terms at time t, when the unknowns have about these sizes."""
        sizes_of_u = (self._size_ratios * sizes).tolist() if self.isotherms else sizes
        return EvaluationContext(t, dict(zip(self.species, sizes_of_u)), self.nodes, self.spaces[0].cell_ranges)

    def concentrations(self, states: Array) -> Array:
        """Return u, with a row for each species."""
        if not self.isotherms:
            return states
        return np.array([self.isotherms[i].inverse(x).u if i in self.isotherms else x for i, x in enumerate(states)])

    def apply(self, context: EvaluationContext, states: Array) -> Array:
        """Return A(u), with a row for each species."""
        states = self.concentrations(states)
        images = np.array([linear.apply(state) for linear, state in zip(self._linear, states)])
        for i, varying in self.varying.items():
            for operator, values in varying.terms(context, states, with_slopes=False):
                images[i] += varying.matrices[operator].apply_transpose(values.value)
        return images

    def outflows(self, context: EvaluationContext, states: Array) -> list[Array]:
        """Return this rank's part of each species' outflows, without what its loads add."""
        states = self.concentrations(states)
        outflows = [space.outflow(state) for space, state in zip(self.spaces, states)]
        for i, varying in self.varying.items():
            outflows[i] += varying.outflows(context, states)
        return outflows

    def linearise(
        self, context: EvaluationContext, states: Array, shifts: Sequence[Array | float], transfers: Sequence[Transfer]
    ) -> None:
        """Make `matrix` the Jacobian of A(u), the transfers, and the shifts times the unknowns.

        Its pattern never changes, so the transfers must always join the same species.
        """
        count = len(shifts)
        if self._assembled.isAssembled():
            self._assembled.zeroEntries()
        self.local[:] = 0
        self._states = np.nan_to_num(states)
        self.__dict__.pop("local_rates", None)
        u = self.concentrations(states)
        for i, linear in enumerate(self._linear):
            linear.centre(u[i])
            linear.insert(self._assembled, i, count)
            self.local[i, i] = linear.reaction
            if i in self.varying:
                for blocks in element_matrices(self._linearised_terms(i, context, u)):
                    blocks.add_to(self._assembled, i, count)
        of_unknowns = [Transfer(i, i, shift, 0.0, False) for i, shift in enumerate(shifts)]
        of_unknowns += [own for own in transfers if not own.acts_on_u]
        self._add_transfers([own for own in transfers if own.acts_on_u])
        if self.isotherms:
            # The chain rule assembles the matrix, which would discard any places that are still empty.
            self._add_transfers([own._replace(factor=0.0) for own in of_unknowns])
            self._apply_chain_rule(states, u)
        self._add_transfers(of_unknowns)
        self._assembled.assemble()
        diagonal = self._assembled.getDiagonal()
        slopes = np.abs([diagonal.array_r[i::count] - shift for i, shift in enumerate(shifts)])
        diagonal.destroy()
        effects = slopes * np.abs(self._states / self.one)
        largest, self.sensitivities = allreduce(self.comm, [slopes.max(axis=1), effects.max(axis=1)], MPI.MAX)
        self.linear_norms = [linear.norm * steepest for linear, steepest in zip(self._linear, self.steepest)]
        self.norms = np.maximum(self.linear_norms, largest).tolist()
        self.flux_norms = self.norms

    def _add_transfers(self, transfers: Sequence[Transfer]) -> None:
        for own in transfers:
            for blocks in element_matrices([(self._identity, Dual(self.one, {(self._identity, own.of): own.factor}))]):
                blocks.add_to(self._assembled, own.to, len(self.spaces))

    def _apply_chain_rule(self, states: Array, u: Array) -> None:
        """Turn the derivatives with respect to u into those with respect to the unknowns."""
        columns = self._assembled.createVecRight()
        columns.set(1.0)
        for i, isotherm in self.isotherms.items():
            slope = np.nan_to_num(isotherm.inverse(states[i]).slope, posinf=0.0)
            self.slopes[i] = slope
            columns.array_w[i :: len(states)] = slope
            self.local[:, i] *= slope
            maxima = [slope.max(), *np.abs(np.nan_to_num([u[i], states[i]]) / self.one).max(axis=1)]
            self.steepest[i], of_u, of_unknown = allreduce(self.comm, maxima, MPI.MAX).tolist()
            self._size_ratios[i] = of_u / of_unknown if of_u and of_unknown else 1.0
        self._assembled.assemble()
        self._assembled.diagonalScale(None, columns)
        columns.destroy()

    def _linearised_terms(self, i: int, context: EvaluationContext, states: Array) -> Iterator[Term]:
        """Yield the varying terms of species i with finite slopes, and note their part of `local` and `frozen`."""
        varying = self.varying[i]
        at_nodes = varying.operators.values
        for operator, values in varying.terms(context, states, with_slopes=True):
            slopes = {key: np.nan_to_num(slope) for key, slope in values.slopes.items()}
            if operator is at_nodes:
                for (_, j), slope in slopes.items():
                    self.local[i, j] += np.nan_to_num(slope / varying.volumes).clip(-1e100, 1e100)
            yield operator, Dual(values.value, slopes)
        if varying.operators.faces:
            self.frozen[i] = varying.frozen(context, states)

    @cached_property
    def local_rates(self) -> tuple[float, float]:
        """Return the fastest growth that the pointwise terms can cause, and their fastest rate of any kind.

        A species that feeds itself counts as growing, because diffusion may remove the species that restrain it, as in
        Turing's instability. A decay is weighted by the species' relative size, since a root is infinitely steep at 0.
        """
        capacities = np.array([np.broadcast_to(capacity, len(self.one)) for capacity in self.capacities])
        local = self.local / capacities[:, None]
        own = np.einsum("iin->in", local)
        values = np.abs(self._states / self.spaces[0].one)
        largest = allreduce(self.comm, values.max(axis=1, keepdims=True), MPI.MAX).clip(min=1e-300)
        growth = max(0.0, -own.min())
        fastest = np.abs(own * (values / largest)).max()
        if len(own) > 1:
            rates = -np.linalg.eigvals(local.transpose(2, 0, 1))
            grows = rates.real > _ROUNDING * np.abs(rates).max(axis=1, keepdims=True)
            growth = np.abs(rates).max(initial=growth, where=grows)
            fastest = max(fastest, np.abs(rates.imag).max())
        growth, fastest = allreduce(self.comm, [growth, fastest], MPI.MAX)
        return float(growth), float(max(growth, fastest))

    def p0_prolongation(self) -> Any:
        """Return the prolongation from the cell means of all the species."""
        single = self.spaces[0].p0_prolongation()
        count = len(self.spaces)
        _, columns, values = single.getValuesCSR()
        _, cells = single.getLocalSize()
        single.destroy()
        columns = (columns[:, None] * count + np.arange(count)).ravel().astype(PETSc.IntType)
        rows = np.arange(self.size + 1, dtype=PETSc.IntType), columns, np.repeat(values, count)
        return PETSc.Mat().createAIJ([(self.size, None), (count * cells, None)], bsize=count, csr=rows, comm=self.comm)

    def p1_prolongation(self) -> None:
        return None

    def low_order_operator(self) -> None:
        return None

    def cfl_rates(self) -> Array:
        rates = [space.cfl_rates(self.frozen.get(i, ())) * self.slopes[i] for i, space in enumerate(self.spaces)]
        return np.column_stack(rates).ravel()


class _Linear:
    """The steady linear part of one species.

    Rounding in the matrix would slowly drain a nearly flat state. So the matrix acts on the state minus a constant,
    and the image of that constant comes from the exact row sums.
    """

    def __init__(self, space: Space, cleanup: ExitStack) -> None:
        self.space = space
        self.matrix = space.matrix(0.0)
        self._state, self._image = self.matrix.createVecs()
        for item in (self.matrix, self._state, self._image):
            cleanup.callback(item.destroy)
        self.norm = float(self.matrix.norm(PETSc.NormType.INFINITY))
        self.reaction = space.medium.porosity * space.at_nodes(space.problem.linear.reaction)
        self._row_sums = space.row_sums() * space.one
        self._flat = np.zeros(space.size)
        self._of_flat = np.zeros(space.size)

    def centre(self, state: Array) -> None:
        """Choose the constant. It is zero unless the state is nearly flat, or else small values would lose digits."""
        one = self.space.one
        minus_low, high = allreduce(self.space.comm, [-(state / one).min(), (state / one).max()], MPI.MAX)
        low = -minus_low
        constant = (high + low) / 2 if high - low < _NEARLY_FLAT * abs(high + low) else 0.0
        self._flat = constant * one
        self._of_flat = constant * self._row_sums

    def apply(self, state: Array) -> Array:
        np.subtract(state, self._flat, self._state.array_w)
        self.matrix.mult(self._state, self._image)
        return np.asarray(self._image.array_r + self._of_flat)

    def insert(self, whole: Any, i: int, count: int) -> None:
        """Add the matrix to the diagonal block of species i, in a matrix in which `count` species alternate."""
        starts, columns, values = self.matrix.getValuesCSR()
        lengths = np.zeros((self.space.size, count), PETSc.IntType)
        lengths[:, i] = np.diff(starts)
        spread = np.append(0, np.cumsum(lengths)).astype(PETSc.IntType)
        whole.setValuesCSR(spread, columns * count + i, values, PETSc.InsertMode.ADD_VALUES)
