"""How values g at the boundary's points act on a rank's own unknowns, and the flux out through those points.

The ghosts' faces are included, so that no data need be sent at a step.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ...model.functions import Array
from ...model.problem import Problem
from .assembly import Transport
from .cells import batches


def block_rows(blocks: Array, columns: Array, width: int) -> sparse.csr_matrix:
    """From blocks [i, row, column] and their columns [i, column]. Columns outside the `width` are left out."""
    count, height, _ = blocks.shape
    columns = np.broadcast_to(columns[:, None], blocks.shape)
    kept = (columns >= 0) & (columns < width) & (blocks != 0)
    starts = np.append(0, np.cumsum(kept.sum(axis=2)))
    matrix = sparse.csr_matrix((blocks[kept], columns[kept], starts), shape=(count * height, width))
    matrix.sum_duplicates()
    return matrix


class MeshBoundary:
    def __init__(self, transport: Transport, problem: Problem) -> None:
        assert problem.mesh is not None
        self.ldg, self.own = ldg, own = transport.ldg, transport.cells
        self.cells, self.faces = np.nonzero(own.part.pieces >= 0)
        self.pieces = own.part.pieces[self.cells, self.faces]
        points = len(own.face_rule.weights)
        self.shape = len(self.cells), points
        outlets = [np.isin(self.pieces, pieces) for pieces in problem.mesh.outlets.values()]
        sums = sparse.csr_matrix(np.repeat(outlets, points, axis=1).astype(float))
        is_own = sparse.diags(np.repeat(self.cells < len(own.own), points).astype(float), shape=(sums.shape[1],) * 2)
        self.response = sparse.csr_matrix((own.size, sums.shape[1]))  # F = response g
        self.of_state = sums @ self.response.T  # the outflows
        self.of_values = sums * 0.0
        self.held = np.zeros(own.size)  # what diffusion through Dirichlet faces makes of u = 1
        if not len(self.cells):
            return
        inside, beyond = (sparse.diags(flux.ravel()) for flux in transport.fluxes(self.cells, self.faces))
        trace = block_rows(ldg.trace(self.cells, self.faces), self._local(ldg.stencils[self.cells]), own.size)
        self.response = -trace.T @ beyond
        self.of_state = sums @ inside @ trace
        self.of_values = sums @ is_own @ beyond
        penalty = ldg.penalty(self.cells, self.faces, own.normals(self.cells, self.faces))
        self.held = trace.T @ penalty.ravel()
        for gradient, lift, kappa in self._given():
            flux = lift.T @ kappa
            self.response -= gradient.T @ flux.T
            self.held -= gradient.T @ (flux.T @ np.ones(flux.shape[0]))
            self.of_state -= sums @ flux @ gradient
            self.of_values -= sums @ is_own @ flux @ lift

    def _local(self, stencils: Array) -> Array:
        size = self.own.basis.size
        return np.asarray(stencils[..., None] * size + np.arange(size)).reshape(len(stencils), -1)

    def _given(self) -> Iterator[tuple[sparse.csr_matrix, sparse.csr_matrix, sparse.dia_matrix]]:
        """For cells with Dirichlet faces, and all axes at once: the gradient is D u + (lift) g, and meets kappa."""
        ldg = self.ldg
        own = self.own
        count, points = self.shape
        corners = own.dimension + 1
        number = np.full(ldg.is_given.shape, -1)
        number[self.cells, self.faces] = np.arange(count)
        for cells in batches(np.flatnonzero(ldg.is_given.any(axis=1)), own.basis.size * ldg.width * corners):
            stencils, gradient = ldg.gradient(cells, corners)
            lifts = []
            for face in range(corners):
                faces = np.full(len(cells), face)
                normals = own.normals(cells, faces) * ldg.is_given[cells, face, None, None]
                lifts.append(np.einsum("cpa,cpi->caip", normals, ldg.lift(cells, faces)))
            columns = (number[cells, :, None] * points + np.arange(points)).reshape(len(cells), -1)
            yield (
                block_rows(gradient.reshape(len(cells), -1, gradient.shape[-1]), self._local(stencils), own.size),
                block_rows(
                    np.concatenate(lifts, axis=-1).reshape(len(cells), -1, columns.shape[1]), columns, count * points
                ),
                sparse.diags(np.stack([kappa[cells] for kappa in ldg.kappas], axis=1).ravel()),
            )
