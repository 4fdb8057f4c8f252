"""Direct solves of banded systems, on one rank or across many."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ..parallel import PETSc
from ..space.grid import Grid
from ..space.ldg import REACH


def banded_lu(matrix: Any, cleanup: ExitStack) -> Any:
    """A PC holding the LU factors of a one-rank matrix, in natural order, which keeps them in the band."""
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    cleanup.callback(pc.destroy)
    pc.setOptionsPrefix("banded_")
    pc.setOperators(matrix)
    pc.setType("lu")
    pc.setFactorOrdering("natural")
    pc.setFactorPivot(zeropivot=1e-300)  # the default is an absolute 1e-14, which SI units can undercut
    pc.setUp()
    return pc


class PartitionedLU:
    """The exact inverse of a 1D operator spread over ranks, as the context of a PC of type python.

    With B a rank's diagonal block and C its coupling to other ranks' unknowns g, x = B^-1 b - (B^-1 C) g.
    Written for the few unknowns at each rank's ends, that is a small system for all the g, which every rank solves.
    """

    def __init__(self, grid: Grid, matrix: Any, cleanup: ExitStack) -> None:
        comm, (first, stop), reach = grid.comm, matrix.getOwnershipRange(), REACH * grid.basis.size
        self.local = banded_lu(matrix.getDiagonalBlock(), cleanup)
        self.load, self.solution = matrix.getDiagonalBlock().createVecs()
        ends = np.unique(np.r_[:reach, -reach:0].clip(-grid.size, grid.size - 1) % grid.size)
        rows = [matrix.getRow(first + row) for row in ends]
        ghosts = np.unique(np.concatenate([columns[(columns < first) | (columns >= stop)] for columns, _ in rows]))
        self.spikes = np.empty((len(ghosts), grid.size))
        for spike, ghost in zip(self.spikes, ghosts):
            self.load.set(0)
            self.load.setValues(
                ends.astype(PETSc.IntType), [values[columns == ghost].sum() for columns, values in rows]
            )
            self.local.apply(self.load, self.solution)
            spike[:] = self.solution.array_r
        self.spikes[np.abs(self.spikes) < 1e-150] = 0  # subnormal numbers are slow

        shares = comm.allgather((first + ends, ghosts, self.spikes[:, ends].T))
        shared = np.concatenate([share[0] for share in shares]).astype(PETSc.IntType)
        self.ghosts = np.searchsorted(shared, ghosts)
        reduced = PETSc.Mat().createAIJ(len(shared), nnz=min(2 * reach + 1, len(shared)), comm=PETSc.COMM_SELF)
        for own, others, coupling in shares:
            own, others = (np.searchsorted(shared, index).astype(PETSc.IntType) for index in (own, others))
            reduced.setValues(own, others, coupling)
            reduced.setValuesRCV(own[:, None], own[:, None], np.ones((len(own), 1)))
        reduced.assemble()
        self.reduced = banded_lu(reduced, cleanup)
        self.gathered, self.interface = reduced.createVecs()
        template, wanted = matrix.createVecRight(), PETSc.IS().createGeneral(shared, comm=PETSc.COMM_SELF)
        self.gather = PETSc.Scatter().create(template, wanted, self.gathered, None)
        for item in (self.load, self.solution, reduced, self.gathered, self.interface, template, wanted, self.gather):
            cleanup.callback(item.destroy)

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self.load.array_w[:] = x.array_r
        self.solution.placeArray(y.array_w)
        self.local.apply(self.load, self.solution)
        self.solution.resetArray()
        self.gather.scatter(y, self.gathered)
        self.reduced.apply(self.gathered, self.interface)
        correction = np.dot(self.interface.array_r[self.ghosts], self.spikes, self.load.array_w)
        with y as result:
            result -= correction

    def view(self, pc: Any, viewer: Any) -> None:
        viewer.printfASCII(f"  direct: banded LU on each rank, joined through {self.gathered.size} unknowns\n")
