"""Direct solves of banded systems, on one rank or across many."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ...model.functions import Array
from ...runtime.parallel import Comm, PETSc


def banded_lu(matrix: Any, cleanup: ExitStack) -> Any:
    """Return a PC with the LU factors of a one-rank matrix. The natural ordering keeps them within the band."""
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    cleanup.callback(pc.destroy)
    pc.setOptionsPrefix("banded_")
    pc.setOperators(matrix)
    pc.setType("lu")
    pc.setFactorOrdering("natural")
    pc.setFactorPivot(zeropivot=1e-300)  # The default is an absolute 1e-14, which SI units can undercut.
    pc.setUp()
    return pc


class PartitionedLU:
    """The exact inverse of banded systems along lines that are cut among the ranks, by the SPIKE algorithm.

    Let B be a rank's diagonal block, and C its coupling to the other ranks' unknowns g. Then x = B^-1 b - (B^-1 C) g.
    For the few unknowns at the ends of each rank's piece, this is a small system for all the g of a line, which one
    rank solves. The class can serve as the context of a PETSc PC of the type python.
    """

    def __init__(self, comm: Comm, matrix: Any, lines: int, reach: int, cleanup: ExitStack) -> None:
        """Each rank holds its piece of one line after another. A row couples to unknowns up to `reach` away."""
        self.local = banded_lu(matrix.getDiagonalBlock(), cleanup)
        self.load, self.solution = matrix.getDiagonalBlock().createVecs()
        numbering = _EndNumbering(matrix.getOwnershipRanges(), lines, reach)
        ends = numbering.ends(comm.rank)
        ghosts, self.spikes = self._find_spikes(matrix, ends)
        own = numbering(matrix.getOwnershipRange()[0] + ends)
        ghosts = numbering(ghosts)

        owned = numbering.per_line * ((comm.rank + 1) * lines // comm.size - comm.rank * lines // comm.size)
        row_length = min(2 * reach + 1, owned)
        reduced = PETSc.Mat().createAIJ([(owned, None)] * 2, nnz=(row_length, 0), comm=comm)
        coupling = self.spikes[:, :, ends[0]].transpose(0, 2, 1).reshape(own.size, -1)
        reduced.setValuesRCV(own.reshape(-1, 1), np.repeat(ghosts, own.shape[1], 0), coupling)
        reduced.setValuesRCV(own.reshape(-1, 1), own.reshape(-1, 1), np.ones((own.size, 1)))
        reduced.assemble()
        self.reduced = banded_lu(reduced.getDiagonalBlock(), cleanup)
        self.gathered, self.interface = reduced.createVecs()
        self.own_load, self.own_solution = reduced.getDiagonalBlock().createVecs()
        self.ends = ends.ravel()
        self.at_ends, self.at_ghosts = (PETSc.Vec().createSeq(a.size, comm=PETSc.COMM_SELF) for a in (own, ghosts))
        places = [PETSc.IS().createGeneral(a.ravel(), comm=PETSc.COMM_SELF) for a in (own, ghosts)]
        self.gather = PETSc.Scatter().create(self.gathered, places[0], self.at_ends, None)
        self.spread = PETSc.Scatter().create(self.interface, places[1], self.at_ghosts, None)
        vectors = (self.load, self.solution, self.gathered, self.interface, self.at_ends, self.at_ghosts)
        for item in (*vectors, self.own_load, self.own_solution, reduced, *places, self.gather, self.spread):
            cleanup.callback(item.destroy)

    def _find_spikes(self, matrix: Any, ends: Array) -> tuple[Array, Array]:
        """Return, for each line, the other ranks' unknowns that it couples to, and the column of B^-1 C for each."""
        first, stop = matrix.getOwnershipRange()
        lines = len(ends)
        rows = [matrix.getRow(first + row) for row in ends.ravel()]
        row = np.repeat(ends.ravel(), [len(columns) for columns, _ in rows])
        columns, values = (np.concatenate(part) for part in zip(*rows))
        outside = (columns < first) | (columns >= stop)
        row = row[outside]
        columns = columns[outside]
        values = values[outside]
        # Every line has the same pattern, so all have equally many such unknowns.
        pairs, number = np.unique(np.stack([row // ((stop - first) // lines), columns], 1), axis=0, return_inverse=True)
        ghosts = pairs[:, 1].reshape(lines, -1)
        slot = number.ravel() % max(1, ghosts.shape[1])
        spikes = np.empty((lines, ghosts.shape[1], (stop - first) // lines))
        for i in range(ghosts.shape[1]):
            self.load.array_w[:] = np.bincount(row[slot == i], values[slot == i], stop - first)
            self.local.apply(self.load, self.solution)
            spikes[:, i] = self.solution.array_r.reshape(lines, -1)
        spikes[np.abs(spikes) < 1e-150] = 0  # Subnormal numbers would be slow.
        return ghosts, spikes

    def solve(self, b: Array, x: Array) -> None:
        """Write the solution for the right-hand side b to x."""
        self.load.array_w[:] = b
        self.solution.placeArray(x)
        self.local.apply(self.load, self.solution)
        self.solution.resetArray()
        self.at_ends.array_w[:] = x[self.ends]
        self.gather.scatter(self.at_ends, self.gathered, False, PETSc.ScatterMode.REVERSE)
        self.own_load.array_w[:] = self.gathered.array_r
        self.reduced.apply(self.own_load, self.own_solution)
        self.interface.array_w[:] = self.own_solution.array_r
        self.spread.scatter(self.interface, self.at_ghosts)
        correction = self.load.array_w.reshape(len(self.spikes), 1, -1)
        np.matmul(self.at_ghosts.array_r.reshape(len(self.spikes), 1, -1), self.spikes, correction)
        x -= correction.ravel()

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self.solve(x.array_r, y.array_w)

    def view(self, pc: Any, viewer: Any) -> None:
        viewer.printfASCII(f"  direct: banded LU on each rank, joined through {self.gathered.size} unknowns\n")


class _EndNumbering:
    """A numbering, line by line, of the unknowns that lie within `reach` of the ends of the ranks' pieces."""

    def __init__(self, ranges: Array, lines: int, reach: int) -> None:
        self.ranges = np.asarray(ranges)
        self.lines = lines
        self.reach = reach
        self.lengths = np.diff(self.ranges) // lines
        self.before = np.cumsum([0, *np.minimum(self.lengths, 2 * reach)])
        self.per_line = int(self.before[-1])

    def ends(self, rank: int) -> Array:
        """Return the local indices of one rank's such unknowns, with a row for each line."""
        length = self.lengths[rank]
        places = np.unique(np.r_[: self.reach, length - self.reach : length].clip(0, length - 1))
        return np.asarray(length * np.arange(self.lines)[:, None] + places)

    def __call__(self, indices: Array) -> Array:
        """Return the numbers of the unknowns that have these global indices."""
        rank = np.searchsorted(self.ranges, indices, "right") - 1
        line, place = np.divmod(indices - self.ranges[rank], self.lengths[rank])
        skipped = np.where(place < self.reach, 0, np.maximum(self.lengths[rank] - 2 * self.reach, 0))
        return np.asarray(line * self.per_line + self.before[rank] + place - skipped, PETSc.IntType)
