"""Fast diagonalisation: the inverse of a Kronecker sum, from each axis's eigenvectors.

The state is transformed along the axes that are whole on every rank, and redistributed until all have been.
A long or advective axis is not diagonalised: for each mode of the other axes, it is a banded solve.
"""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..parallel import PETSc, on_root, total
from ..problem import Array
from ..space.assembly import neighbours
from ..space.basis import along
from ..space.grid import Grid
from ..space.ldg import REACH
from ..space.partition import Partition, partitions
from .direct import banded_lu
from .separable import KroneckerSum


@dataclass
class _Stage:
    """One distribution of the state, and the axes transformed in it."""

    layout: Partition
    axes: list[int]
    shape: tuple[int, ...]
    scatter: Any = None  # from the stage before
    ends: tuple[Any, Any] = (None, None)  # empty Vecs of the two distributions, to lend arrays to


class Diagonalisation:
    """The context of a PC of type python."""

    def __init__(self, grid: Grid, operator: KroneckerSum, cleanup: ExitStack) -> None:
        self.comm, self.banded, self.cleanup = grid.comm, operator.banded, cleanup
        self.stages = self._plan(grid)
        self.vectors: dict[int, Array] = {}
        last, d = self.stages[-1], grid.dimension
        values, stiffest, softest = np.full((1,) * d, operator.shift), 0.0, operator.shift
        for a in range(d):
            if a != self.banded:
                spectrum, self.vectors[a] = on_root(self.comm, partial(_eigenpairs, operator.blocks[a]))
                values = values + along(spectrum[last.layout.box(self.comm.rank)[a]], a, d)
                stiffest, softest = stiffest + spectrum[-1], softest + spectrum[0]
        # Eigenvalues err by rounding times the largest, which on a harshly graded grid is no longer small.
        self.exact = bool(operator.exact and np.finfo(float).eps * stiffest < 1e-9 * softest)
        if self.banded is None:
            self.inverse = (1 / values).ravel()
        else:
            self._factor_lines(operator.blocks[self.banded], values.ravel())
        self.work = np.empty((2, max(math.prod(stage.shape) for stage in self.stages)))
        self.flops = sum(4 * math.prod(s.shape) * s.shape[a] for s in self.stages for a in s.axes if a != self.banded)

    def _plan(self, grid: Grid) -> list[_Stage]:
        pending = sorted(range(grid.dimension), key=lambda a: a == self.banded)
        stages, layout = [], grid.layout
        options = partitions(grid.global_shape, self.comm.size)
        while True:
            whole = [a for a in pending if layout.pieces[a] == 1]
            if whole != pending and self.banded in whole:
                whole.remove(self.banded)  # it comes last
            pending = [a for a in pending if a not in whole]
            stages.append(_Stage(layout, whole, tuple(map(len, layout.indices(self.comm.rank)))))
            if len(stages) > 1:
                self._connect(stages[-2], stages[-1])
            if not pending:
                return stages
            # A further transpose costs about as much as a third more work on the busiest rank.
            possible = [option for option in options if option.pieces[pending[0]] == 1]
            layout = min(possible, key=lambda o: o.largest * (3 + sum(o.pieces[a] > 1 for a in pending)))

    def _connect(self, old: _Stage, new: _Stage) -> None:
        sizes = [math.prod(stage.shape) for stage in (old, new)]
        source, target = (PETSc.Vec().createMPI((n, int(total(self.comm, n))), comm=self.comm) for n in sizes)
        wanted = old.layout.number(new.layout.indices(self.comm.rank)).ravel().astype(PETSc.IntType)
        origins = PETSc.IS().createGeneral(wanted, comm=self.comm)
        places = PETSc.IS().createStride(sizes[1], target.getOwnershipRange()[0], 1, comm=self.comm)
        new.scatter, new.ends = PETSc.Scatter().create(source, origins, target, places), (source, target)
        for item in (source, target, new.scatter, origins, places):
            self.cleanup.callback(item.destroy)

    def _factor_lines(self, blocks: Array, shifts: Array) -> None:
        """One block-diagonal matrix holds the banded system of every local line."""
        columns, values = _rows(blocks)
        n, width = columns.shape
        offsets = n * np.arange(len(shifts))[:, None, None]
        rows = np.arange(n * len(shifts), dtype=PETSc.IntType)[:, None]
        counts = np.tile((values != 0).sum(axis=1).clip(max=n - 1) + 1, len(shifts)).astype(PETSc.IntType)
        matrix = PETSc.Mat().createAIJ(len(rows), nnz=counts if len(rows) else 0, comm=PETSc.COMM_SELF)
        if len(rows):
            columns = np.where(values != 0, columns + offsets, -1).reshape(-1, width).astype(PETSc.IntType)
            matrix.setValuesRCV(rows, columns, np.tile(values, (len(shifts), 1)), True)
            matrix.setValuesRCV(rows, rows, np.repeat(shifts, n)[:, None], True)
        matrix.assemble()
        self.lines, self.line_ends = banded_lu(matrix, self.cleanup), matrix.createVecs()
        for item in (matrix, *self.line_ends):
            self.cleanup.callback(item.destroy)

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        state, result = x.array_r, y.array_w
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
        return self.work[int(np.may_share_memory(busy, self.work[0])), : math.prod(shape)]

    def _move(self, stage: _Stage, state: Array, out: Array, mode: Any) -> Array:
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
        self.lines.apply(load, solution)
        lines[...] = solution.array_r.reshape(lines.shape)
        return state

    def view(self, pc: Any, viewer: Any) -> None:
        kind = "the exact inverse" if self.exact else "the inverse of the nearest separable operator"
        viewer.printfASCII(f"  fast diagonalisation: {kind}\n")
        for stage in self.stages:
            work = ", ".join("xyz"[a] + (" (banded LU)" if a == self.banded else "") for a in stage.axes)
            viewer.printfASCII(f"  on {' x '.join(map(str, stage.layout.pieces))} ranks, along: {work or 'none'}\n")


def _rows(blocks: Array) -> tuple[Array, Array]:
    cells, m = blocks.shape[:2]
    columns = neighbours(np.arange(cells), cells, m, np.arange(-REACH, REACH + 1))
    return np.repeat(columns, m, 0), blocks.reshape(cells * m, -1)


def _eigenpairs(blocks: Array) -> tuple[Array, Array]:
    columns, values = _rows(blocks)
    matrix = np.zeros((len(columns), len(columns)))
    np.add.at(matrix, (np.arange(len(columns))[:, None], columns), values)
    spectrum, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return spectrum, vectors


def _multiply(matrix: Array, state: Array, a: int, shape: tuple[int, ...], out: Array) -> Array:
    """Multiply along axis `a`."""
    before, after = math.prod(shape[:a]), math.prod(shape[a + 1 :])
    if after == 1:
        np.matmul(state.reshape(before, shape[a]), matrix.T, out.reshape(before, shape[a]))
    else:
        np.matmul(matrix, state.reshape(before, shape[a], after), out.reshape(before, shape[a], after))
    return out
