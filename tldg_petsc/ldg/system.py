"""All the species' operators as one: its action, and its Jacobian as a PETSc Mat.

In that Mat the species alternate at each node, which keeps a line banded.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from ..model.functions import Array
from ..model.problem import Problem
from ..runtime.parallel import MPI, PETSc, allreduce
from .coefficient import EvaluationContext
from .interface import FrozenCoefficients, Space
from .operators import DiagonalOperator, Entries
from .varying import VaryingTerms

_AT_A_TIME = 2**21  # entries that are inserted
_ROUNDING = 1e-9  # in the eigenvalues of a node


class SystemOperator:
    def __init__(self, spaces: Sequence[Space], problems: Sequence[Problem], cleanup: ExitStack) -> None:
        first = spaces[0]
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
        self.reaction = np.zeros(1)  # it is among the terms
        self.nodes = first.node_points()
        self.varying = {
            i: VaryingTerms(space, self.species, self.nodes, cleanup)
            for i, space in enumerate(spaces)
            if space.problem.varying
        }
        self._linear = [_Linear(space, cleanup) for space in spaces]
        self._own = DiagonalOperator(self.comm, np.ones(first.size))
        self.matrix = self._new_matrix()
        cleanup.callback(self.matrix.destroy)
        # What the terms at a node do to each other, as of the last Jacobian; and the speeds and kappas then.
        self.local = np.zeros((count, count, first.size))
        self.frozen: dict[int, list[FrozenCoefficients]] = {}
        self.linear_norms = [linear.norm for linear in self._linear]
        self.norms = self.linear_norms  # of each species' own block, without the shift
        self.sensitivities = np.zeros(count)  # of each species: the largest |u dA/du| at a node

    def _new_matrix(self) -> Any:
        count = len(self.spaces)
        line = max(space.max_row_length for space in self.spaces)
        reached = [max([1, *(len(along.needed) for along in terms.axes.values())]) for terms in self.varying.values()]
        length = count + line * max(reached, default=1)
        nonzeros = min(length, self.size), min(length, self.global_size - self.size)
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes([(self.size, self.global_size)] * 2, count)
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationNNZ(nonzeros)
        return matrix

    def context(self, t: float, sizes: Sequence[float]) -> EvaluationContext:
        return EvaluationContext(t, dict(zip(self.species, sizes)), self.nodes, self.spaces[0].cell_ranges)

    def apply(self, context: EvaluationContext, states: Array) -> Array:
        """A(u), with a row for each species."""
        images = np.array([linear.apply(state) for linear, state in zip(self._linear, states)])
        for i, varying in self.varying.items():
            for rows, values in varying.terms(context, states, with_slopes=False):
                images[i] += rows.apply_transpose(values.value)
        return images

    def outflows(self, context: EvaluationContext, states: Array) -> list[Array]:
        """For each species, less what its loads add."""
        outflows = [space.outflow(state) for space, state in zip(self.spaces, states)]
        for i, varying in self.varying.items():
            varying.add_outflows(context, states, outflows[i])
        return outflows

    def linearise(self, context: EvaluationContext, states: Array, shifts: Sequence[Array | float]) -> None:
        """Make `matrix` the Jacobian of A(u) + shift u. Its pattern never changes."""
        if self.matrix.isAssembled():
            self.matrix.zeroEntries()
        self.local[:] = 0
        self._states = np.nan_to_num(states)
        self.__dict__.pop("local_rates", None)
        for i, (linear, shift) in enumerate(zip(self._linear, shifts)):
            linear.centre(states[i])
            linear.insert(self.matrix, i, len(shifts))
            self._insert(self._own, i, shift, self._own, i)
            self.local[i, i] = linear.reaction
        for i, varying in self.varying.items():
            for left, values in varying.terms(context, states, with_slopes=True):
                for (right, j), slope in values.slopes.items():
                    self._insert(left, i, np.nan_to_num(slope), right, j)
                    if left is right is varying.nodes:
                        self.local[i, j] += np.nan_to_num(slope / varying.volumes).clip(-1e100, 1e100)
            if varying.axes:
                self.frozen[i] = varying.frozen(context, states)
        self.matrix.assemble()
        diagonal = self.matrix.getDiagonal()
        slopes = np.abs([diagonal.array_r[i :: len(shifts)] - shift for i, shift in enumerate(shifts)])
        diagonal.destroy()
        effects = slopes * np.abs(self._states / self.spaces[0].one)
        largest, self.sensitivities = allreduce(self.comm, [slopes.max(axis=1), effects.max(axis=1)], MPI.MAX)
        self.norms = np.maximum(self.linear_norms, largest).tolist()

    def _insert(self, left: Entries, i: int, factors: Array | float, right: Entries, j: int) -> None:
        """Add left' diag(factors) right, to the block of species i and j."""
        count = len(self.spaces)
        factors = np.broadcast_to(factors, len(left.values))
        group = left.group if left.group == right.group else 1
        widths = left.values.shape[1], right.values.shape[1]
        stride = group * max(1, _AT_A_TIME // (widths[0] * widths[1]))
        for first in range(0, len(factors), stride):
            part = slice(first, first + stride)
            firsts = slice(first, first + stride, group)
            weighted = (left.values[part] * factors[part, None]).reshape(-1, group, widths[0]).swapaxes(1, 2)
            plain = right.values[part].reshape(-1, group, widths[1])
            values = weighted @ plain if group > 1 else np.ascontiguousarray(weighted * plain)
            rows = left.columns[firsts] * count + i  # -1 stays negative
            columns = right.columns[firsts] * count + j
            self.matrix.setValuesRCV(rows, columns, values.reshape(len(rows), -1), PETSc.InsertMode.ADD_VALUES)

    @cached_property
    def local_rates(self) -> tuple[float, float]:
        """The fastest growth that the terms at a node can cause, and their fastest rate of any kind.

        A species that feeds itself counts, as diffusion may take the others' check on it away. A decay counts only
        as far as the species is there: a root is infinitely steep at zero.
        """
        own = np.einsum("iin->in", self.local)
        values = np.abs(self._states / self.spaces[0].one)
        largest = allreduce(self.comm, values.max(axis=1, keepdims=True), MPI.MAX).clip(min=1e-300)
        growth = max(0.0, -own.min())
        fastest = np.abs(own * (values / largest)).max()
        if len(own) > 1:
            rates = -np.linalg.eigvals(self.local.transpose(2, 0, 1))
            grows = rates.real > _ROUNDING * np.abs(rates).max(axis=1, keepdims=True)
            growth = np.abs(rates).max(initial=growth, where=grows)
            fastest = max(fastest, np.abs(rates.imag).max())
        growth, fastest = allreduce(self.comm, [growth, fastest], MPI.MAX)
        return float(growth), float(max(growth, fastest))

    def p0_prolongation(self) -> Any:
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
        return np.column_stack([space.cfl_rates(self.frozen.get(i, ())) for i, space in enumerate(self.spaces)]).ravel()


class _Linear:
    """A species' fixed operator. It acts on a nearly flat state less its level, which rounding would drain."""

    def __init__(self, space: Space, cleanup: ExitStack) -> None:
        self.space = space
        self.matrix = space.matrix(0.0)
        self._state, self._image = self.matrix.createVecs()
        for item in (self.matrix, self._state, self._image):
            cleanup.callback(item.destroy)
        self.norm = float(self.matrix.norm(PETSc.NormType.INFINITY))
        self.reaction = space.at_nodes(space.problem.linear.reaction)
        self._row_sums = space.row_sums() * space.one
        self._flat = self._of_flat = np.zeros(space.size)

    def centre(self, state: Array) -> None:
        one = self.space.one
        low, high = allreduce(self.space.comm, [-(state / one).min(), (state / one).max()], MPI.MAX)
        level = (high - low) / 2 if high + low < 0.1 * abs(high - low) else 0.0  # else small values would suffer
        self._flat, self._of_flat = level * one, level * self._row_sums

    def apply(self, state: Array) -> Array:
        np.subtract(state, self._flat, self._state.array_w)
        self.matrix.mult(self._state, self._image)
        return np.asarray(self._image.array_r + self._of_flat)

    def insert(self, whole: Any, i: int, count: int) -> None:
        starts, columns, values = self.matrix.getValuesCSR()
        lengths = np.zeros((self.space.size, count), PETSc.IntType)
        lengths[:, i] = np.diff(starts)
        spread = np.append(0, np.cumsum(lengths)).astype(PETSc.IntType)
        whole.setValuesCSR(spread, columns * count + i, values, PETSc.InsertMode.ADD_VALUES)
