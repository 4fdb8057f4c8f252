"""A = -L on a mesh, as a PETSc Mat. Each cell adds D' K D and the fluxes across the faces that it lifts."""

from typing import Any

import numpy as np

from ...errors import InputError
from ...mesh.mesh import BOUNDARY
from ...mesh.reference_simplex import quadrature
from ...model.functions import Array
from ...model.problem import Problem
from ...runtime.parallel import PETSc, collective_errors
from .blocks import Ldg
from .cells import Cells, batches, just_inside

_LARGEST_ENTRY = 1e150  # a solver squares them


class Transport:
    def __init__(self, ldg: Ldg, problem: Problem) -> None:
        self.ldg = ldg
        self.cells = ldg.cells
        self.is_advective = problem.linear.advective
        self.velocities = problem.linear.velocity

    def discharges(self, cells: Array, faces: Array, normals: Array) -> Array:
        """b.n at the faces' points, times their areas: the mean of the two sides."""
        if not self.is_advective:
            return np.zeros(normals.shape[:2])
        ldg = self.ldg
        points = just_inside(self.cells.face_points)
        inner = ldg.others[cells, faces] >= 0
        others = np.where(inner, ldg.others[cells, faces], cells)
        their_faces = np.where(inner, ldg.their_faces[cells, faces], faces)
        sums = [
            self.cells.sample(velocity, cells, points[faces]) + self.cells.sample(velocity, others, points[their_faces])
            for velocity in self.velocities
        ]
        return np.asarray(np.einsum("acp,cpa->cp", sums, normals) / 2)

    def fluxes(self, cells: Array, faces: Array, diffusive: bool = True) -> tuple[Array, Array]:
        """The penalty, upwind and boundary fluxes out of the cells, as multiples of u inside and of u or g beyond."""
        ldg = self.ldg
        normals = self.cells.normals(cells, faces)
        discharges = self.discharges(cells, faces, normals)
        areas = np.linalg.norm(normals, axis=-1)
        penalty = ldg.penalty(cells, faces, normals) * diffusive
        is_open = ((ldg.others[cells, faces] != BOUNDARY) | ldg.is_given[cells, faces])[:, None]
        leaving = discharges * ~ldg.is_wall[cells, faces, None] + ldg.robin[cells, faces, None] * areas
        inside = np.where(is_open, np.maximum(discharges, 0) + penalty, leaving)
        return inside, np.where(is_open, np.minimum(discharges, 0) - penalty, -areas)

    def _carried(self, cells: Array) -> Array:
        """Minus the integrals of u b.grad v, as [cell, v in the stencil, u]."""
        own = self.cells
        basis = self.cells.basis
        points, weights = quadrature(own.dimension, 2 * basis.degree + 1)
        gradients, volumes = own.shapes[cells].metric(points)
        velocity = np.stack([own.sample(velocity, cells, points) for velocity in self.velocities], axis=-1)
        velocity *= (volumes * weights)[..., None]
        roots = own.roots[cells]
        if not basis.degree:
            return (
                -np.einsum("ca,caj->cj", velocity.sum(axis=1), self.ldg.slope(cells)[:, :, 0])[..., None]
                / roots[..., None] ** 2
            )
        table = basis.slopes(points)[..., None] * basis.values(points)[:, None, None]
        blocks = (gradients @ velocity[..., None]).reshape(len(cells), -1) @ table.reshape(-1, basis.size**2)
        return np.asarray(-blocks.reshape(-1, basis.size, basis.size) / (roots[:, :, None] * roots[:, None]))

    def blocks(self, cells: Array, count: int, diffusive: bool) -> tuple[Array, Array]:
        """The stencils and the matrices of cells that each lift from `count` neighbours."""
        ldg = self.ldg
        width = self.ldg.width
        stencils, gradient = ldg.gradient(cells, count)
        kappa = np.stack([values[cells] * diffusive for values in ldg.kappas], axis=1)
        flat = gradient.reshape(len(cells), -1, gradient.shape[-1])
        blocks = (flat * kappa.reshape(len(cells), -1, 1)).swapaxes(1, 2) @ flat
        if self.is_advective:
            blocks[:, :width, : self.cells.basis.size] += self._carried(cells)
        for i, faces in enumerate(ldg.lifted_first(cells).T, 1):
            rows = np.arange(len(cells)) if i <= count else np.flatnonzero(ldg.others[cells, faces] == BOUNDARY)
            if not len(rows):
                continue
            own = cells[rows]
            faces = faces[rows]
            inside, beyond = self.fluxes(own, faces, diffusive)
            trace = ldg.trace(own, faces)
            if i > count:
                blocks[rows, :width, :width] += trace.swapaxes(1, 2) @ (inside[..., None] * trace)
                continue
            other = ldg.across(own, faces)[1]
            both = np.r_[:width, i * width : (i + 1) * width]
            flux = np.concatenate([inside[..., None] * trace, beyond[..., None] * other], axis=2)
            blocks[:, both[:, None], both] += np.concatenate([trace, -other], axis=2).swapaxes(1, 2) @ flux
        return stencils, blocks

    def matrix(self, diagonal: Array | float, diffusive: bool = True) -> Any:
        cells = self.cells
        ldg = self.ldg
        matrix = _preallocated(cells, ldg)
        counts = np.sum(ldg.lifts & (ldg.others >= 0), axis=1)[cells.own]
        with collective_errors(cells.comm), np.errstate(all="ignore"):
            for count in np.unique(counts).tolist():
                for batch in batches(np.flatnonzero(counts == count), ((2 + count) * ldg.width) ** 2):
                    stencils, blocks = self.blocks(batch, count, diffusive)
                    if not blocks.max() < _LARGEST_ENTRY:
                        raise InputError(
                            "the matrix overflows. Choose units that bring -tldg_kappa and the mesh nearer to 1."
                        )
                    unknowns = cells.unknowns(stencils)
                    matrix.setValuesRCV(unknowns, unknowns, blocks.reshape(len(batch), -1), PETSc.InsertMode.ADD_VALUES)
        rows = cells.unknowns(cells.own[None]).T
        matrix.setValuesRCV(
            rows, rows, np.zeros(rows.shape) + np.reshape(diagonal, (-1, 1)), PETSc.InsertMode.ADD_VALUES
        )
        matrix.assemble()
        return matrix


def _preallocated(cells: Cells, ldg: Ldg) -> Any:
    """Two cells are coupled if some gradient reads both."""
    comm = cells.comm
    owned = len(cells.own)
    size = cells.basis.size
    lifted = (ldg.lifts & (ldg.others >= 0))[cells.own, :, None]
    read = np.hstack(
        [ldg.stencils[cells.own], np.where(lifted, ldg.stencils[ldg.others[cells.own]], -1).reshape(owned, -1)]
    )
    columns = np.where(read >= 0, cells.part.numbers[read], -1).astype(PETSc.IntType)
    whole = comm.allreduce(owned)
    nonzeros = min(read.shape[1], owned), min(read.shape[1], whole - owned)
    stencils = PETSc.Mat().createAIJ([(owned, whole)] * 2, nnz=nonzeros, comm=comm)
    stencils.setValuesRCV(np.ascontiguousarray(columns[:, :1]), columns, np.ones(columns.shape))
    stencils.assemble()
    pattern = stencils.transposeMatMult(stencils)
    starts, columns, _ = pattern.getValuesCSR()
    first, stop = pattern.getOwnershipRange()
    stencils.destroy()
    pattern.destroy()
    near = np.diff(np.append(0, np.cumsum((columns >= first) & (columns < stop)))[starts])
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(cells.size, whole * size)] * 2)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationNNZ(
        [np.repeat(size * own, size).astype(PETSc.IntType) for own in (near, np.diff(starts) - near)]
    )
    return matrix
