"""The inverse of a Kronecker sum, from the eigenvectors of each axis's operator.

With A_a = Q_a L_a Q_a^T, the inverse is Q (L_x + L_y + L_z + shift)^-1 Q^T, where Q applies each Q_a along its axis.
The state is transformed along the axes that are whole on every rank, and is redistributed until all axes are done.

A long or advective axis is not diagonalised. It is solved by banded LU for each mode of the other axes. If there are
too few such lines to go round, each is cut among all the ranks.
"""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ....model.functions import Array
from ....runtime.parallel import MPI, Comm, PETSc, allreduce, collective_errors
from ....runtime.partition import Partition, partitions
from ....solvers.preconditioners.banded import PartitionedLU, banded_lu
from ..assembly import neighbours
from ..grid import Grid
from ..lines import REACH
from ..tensors import along
from .separable import KroneckerSum, cuts_lines

# A message has at most this many bytes, because MPI counts in 32 bits.
_MESSAGE = 2**30
# An inverse with at most this relative error is used without a Krylov method.
_EXACT = 1e-9


@dataclass
class _Stage:
    """One distribution of the state over the ranks, and the axes that are transformed in it."""

    layout: Partition
    axes: list[int]
    shape: tuple[int, ...]
    scatter: Any = None  # This scatter moves the values from the previous stage's distribution to this one's.
    ends: tuple[Any, Any] = (None, None)  # These Vecs of the two distributions borrow the arrays that are scattered.


class KroneckerInverse:
    """The inverse for any shift. It serves as the context of a PETSc PC of the type python."""

    def __init__(self, grid: Grid, operator: KroneckerSum, cleanup: ExitStack) -> None:
        self.comm = grid.comm
        self.banded = operator.banded
        self.cleanup = cleanup
        self.stages = self._plan(grid)
        self.vectors: dict[int, Array] = {}
        last = self.stages[-1]
        d = grid.dimension
        values = np.zeros((1,) * d)
        stiffest = 0.0
        softest = 0.0
        for a in range(d):
            if a != self.banded:
                spectrum, self.vectors[a] = _shared_eigenpairs(self.comm, operator.blocks[a])
                values = values + along(spectrum[last.layout.box(self.comm.rank)[a]], a, d)
                stiffest = stiffest + spectrum[-1]
                softest = softest + spectrum[0]
        self.values = values.ravel()
        self._separates = operator.exact
        # Eigenvalues err by rounding times the largest, which on a harshly graded grid is no longer small.
        self._least_exact_shift = np.finfo(float).eps * stiffest / _EXACT - softest
        self._factors = cleanup.enter_context(ExitStack())
        if self.banded is not None:
            self._assemble_lines(operator, self.banded)
        self.set_shift(operator.shift)
        self.work = np.empty((2, max(math.prod(stage.shape) for stage in self.stages)))
        self.flops = sum(4 * math.prod(s.shape) * s.shape[a] for s in self.stages for a in s.axes if a != self.banded)

    def set_shift(self, shift: float) -> None:
        """Make this the inverse for another shift."""
        self.exact = bool(self._separates and shift > self._least_exact_shift)
        if self.banded is None:
            self.inverse = 1 / (self.values + shift)
            return
        diagonal = self.line_ends[0]
        lines = len(self.values)
        shifts = np.repeat(self.values + shift, len(self._line_diagonal) // max(1, lines))
        diagonal.array_w[:] = self._line_diagonal + shifts
        self._lines.setDiagonal(diagonal)
        self._factors.close()
        if self._line_comm.size > 1:
            solver = PartitionedLU(self._line_comm, self._lines, lines, self._reach, self._factors)
            self.solve_lines = partial(solver.apply, None)
        else:
            self.solve_lines = partial(banded_lu(self._lines, self._factors).apply)

    def _plan(self, grid: Grid) -> list[_Stage]:
        stages: list[_Stage] = []
        for layout, axes in plan(grid.partition, grid.basis.size, self.banded):
            stages.append(_Stage(layout, axes, tuple(map(len, layout.indices(self.comm.rank)))))
            if len(stages) > 1:
                self._connect(stages[-2], stages[-1])
        return stages

    def _connect(self, old: _Stage, new: _Stage) -> None:
        """Set up the scatter from one distribution to the next."""
        sizes = [math.prod(stage.shape) for stage in (old, new)]
        source, target = (PETSc.Vec().createMPI((n, int(allreduce(self.comm, n))), comm=self.comm) for n in sizes)
        wanted = old.layout.number(new.layout.indices(self.comm.rank)).ravel().astype(PETSc.IntType)
        origins = PETSc.IS().createGeneral(wanted, comm=self.comm)
        places = PETSc.IS().createStride(sizes[1], target.getOwnershipRange()[0], 1, comm=self.comm)
        new.scatter = PETSc.Scatter().create(source, origins, target, places)
        new.ends = (source, target)
        for item in (source, target, new.scatter, origins, places):
            self.cleanup.callback(item.destroy)

    def _assemble_lines(self, operator: KroneckerSum, a: int) -> None:
        """Assemble one matrix that holds the banded system of every line of which this rank has a part."""
        layout = self.stages[-1].layout
        lines = len(self.values)
        cuts = layout.cuts[a]
        m = operator.blocks[a].shape[1]
        comm = self.comm if len(cuts) > 2 else MPI.COMM_SELF
        cells = np.arange(cuts[comm.rank] // m, cuts[comm.rank + 1] // m)
        numbering = Partition(((0, lines), cuts))
        columns, values = _rows(operator.rows(a, cells), cells, cuts[-1] // m)
        size = lines * len(columns)
        width = columns.shape[1]
        counts = np.tile((values != 0).sum(axis=1).clip(max=len(columns) - 1) + 1, lines).astype(PETSc.IntType)
        beyond = np.tile(((columns // m < cells[0]) | (columns // m > cells[-1])).sum(axis=1), lines)
        beyond = beyond.clip(max=cuts[-1] - len(columns)).astype(PETSc.IntType)
        matrix = PETSc.Mat().createAIJ([(size, None)] * 2, nnz=(counts, beyond) if size else 0, comm=comm)
        if size:
            rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)[:, None]
            numbers = numbering.number([np.arange(lines), columns.ravel()]).reshape(lines, -1, width)
            numbers = np.where(values != 0, numbers, -1).reshape(size, width).astype(PETSc.IntType)
            matrix.setValuesRCV(rows, numbers, np.tile(values, (lines, 1)), True)
            matrix.setValuesRCV(rows, rows, np.zeros((size, 1)), True)
        matrix.assemble()
        self.line_ends = matrix.createVecs()
        for item in (matrix, *self.line_ends):
            self.cleanup.callback(item.destroy)
        self._line_diagonal = matrix.getDiagonal(self.line_ends[0]).array_r.copy()
        self._lines = matrix
        self._line_comm = comm
        self._reach = REACH * m

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self.solve(x.array_r, y.array_w)

    def solve(self, state: Array, result: Array) -> None:
        """Write the inverse times a state to `result`."""
        for stage in self.stages:
            if stage.scatter:
                state = self._move(stage, state, self._spare(state, stage.shape), PETSc.ScatterMode.FORWARD)
            for a in stage.axes:
                if a != self.banded:
                    state = _multiply(self.vectors[a].T, state, a, stage.shape, self._spare(state, stage.shape))
        if self.banded is None:
            state *= self.inverse
        else:
            state = self._solve_lines(state, self.stages[-1].shape, self.banded)
        for before, stage in zip([None, *self.stages][-2::-1], self.stages[::-1]):
            for a in stage.axes:
                if a != self.banded:
                    state = _multiply(self.vectors[a], state, a, stage.shape, self._spare(state, stage.shape))
            if before:
                state = self._move(stage, state, self._spare(state, before.shape), PETSc.ScatterMode.REVERSE)
        result[:] = state
        PETSc.Log.logFlops(self.flops)

    def _spare(self, busy: Array, shape: tuple[int, ...]) -> Array:
        """Return the work array that `busy` does not lie in."""
        return self.work[int(np.may_share_memory(busy, self.work[0])), : math.prod(shape)]

    def _move(self, stage: _Stage, state: Array, out: Array, mode: Any) -> Array:
        """Return the state, redistributed into `out`."""
        source, target = stage.ends if mode == PETSc.ScatterMode.FORWARD else stage.ends[::-1]
        source.placeArray(state)
        target.placeArray(out)
        stage.scatter.scatter(source, target, False, mode)
        source.resetArray()
        target.resetArray()
        return out

    def _solve_lines(self, state: Array, shape: tuple[int, ...], a: int) -> Array:
        lines = np.moveaxis(state.reshape(shape), a, -1)
        load, solution = self.line_ends
        load.array_w.reshape(lines.shape)[...] = lines
        self.solve_lines(load, solution)
        lines[...] = solution.array_r.reshape(lines.shape)
        return state

    def view(self, pc: Any, viewer: Any) -> None:
        kind = "the exact inverse" if self.exact else "the inverse of the nearest separable operator"
        viewer.printfASCII(f"  fast diagonalisation: {kind}\n")
        for stage in self.stages:
            work = ", ".join("xyz"[a] + (" (banded LU)" if a == self.banded else "") for a in stage.axes)
            viewer.printfASCII(f"  on {' x '.join(map(str, stage.layout.pieces))} ranks, along: {work or 'none'}\n")


def bytes_to_diagonalise(nodes: int) -> int:
    """Return the RAM that diagonalising an axis with this number of nodes takes. LAPACK holds six dense matrices."""
    return 6 * 8 * nodes**2


def plan(cells: Partition, m: int, banded: int | None) -> list[tuple[Partition, list[int]]]:
    """Return the distributions of the nodes that the state passes through, each with the axes treated in it."""
    layout = cells.scaled(m)
    d = len(cells.shape)
    ranks = math.prod(cells.pieces)
    if banded is not None and cuts_lines(cells, m, banded):
        along_only = next(option for option in partitions(cells.shape, ranks) if option.pieces[banded] == ranks)
        last = along_only.scaled(m), sorted(range(d), key=lambda a: a == banded)
        return [last] if along_only == cells else [(layout, []), last]
    pending = sorted(range(d), key=lambda a: a == banded)
    stages = []
    options = partitions(layout.shape, ranks)
    while True:
        whole = [a for a in pending if layout.pieces[a] == 1]
        if whole != pending and banded in whole:
            whole.remove(banded)  # It must come last.
        pending = [a for a in pending if a not in whole]
        stages.append((layout, whole))
        if not pending:
            return stages
        # A further transpose costs about as much as a third more work on the busiest rank.
        possible = [option for option in options if option.pieces[pending[0]] == 1]
        layout = min(possible, key=lambda o: o.largest * (3 + sum(o.pieces[a] > 1 for a in pending)))


def _rows(blocks: Array, cells: Array, count: int) -> tuple[Array, Array]:
    """Return the columns and the values of each row of these cells, on an axis of `count` cells."""
    m = blocks.shape[1]
    columns = neighbours(cells, count, m, np.arange(-REACH, REACH + 1))
    return np.repeat(columns, m, 0), blocks.reshape(len(cells) * m, -1)


def _shared_eigenpairs(comm: Comm, blocks: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and the eigenvectors as rank 0 finds them, so that all ranks have the same signs."""
    n = blocks.shape[0] * blocks.shape[1]
    with collective_errors(comm):
        spectrum, vectors = _eigenpairs(blocks) if comm.rank == 0 else (np.empty(n), np.empty((n, n)))
    comm.Bcast(spectrum)
    vectors = np.ascontiguousarray(vectors)
    for part in np.array_split(vectors, 1 + vectors.nbytes // _MESSAGE):
        comm.Bcast(part)
    return spectrum, vectors


def _eigenpairs(blocks: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and the eigenvectors of the symmetric part of a line's operator."""
    columns, values = _rows(blocks, np.arange(len(blocks)), len(blocks))
    matrix = np.zeros((len(columns), len(columns)))
    np.add.at(matrix, (np.arange(len(columns))[:, None], columns), values)
    spectrum, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return spectrum, vectors


def _multiply(matrix: Array, state: Array, a: int, shape: tuple[int, ...], out: Array) -> Array:
    """Return the matrix applied along axis a of the state, in `out`."""
    before = math.prod(shape[:a])
    after = math.prod(shape[a + 1 :])
    if after == 1:
        np.matmul(state.reshape(before, shape[a]), matrix.T, out.reshape(before, shape[a]))
    else:
        np.matmul(matrix, state.reshape(before, shape[a], after), out.reshape(before, shape[a], after))
    return out
