"""How the boundary values g enter the steady linear part on a mesh, and the flux out through the boundary.

Both come from the weak form. As a matrix that acts on u and g, and is tested inside and beyond the boundary, it is

    [ A      A_ug ]
    [ A_gu   A_gg ].

The right-hand side gains -A_ug g, and the outflow at the boundary's points is -(A_gu u + A_gg g). A rank also takes the
boundary faces of its ghost cells, so that no data need be sent at a step.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from ...model.problem import Problem
from ..operators import DiscreteOperator
from ..weak_form import SteadyDiffusivity, SteadyVelocity, Term, TrialFunction, ldg_terms, steady_inflow
from .assembly import normal_velocity
from .cells import batches
from .local_operators import LocalOperators
from .operators import MeshFaces, mesh_operators


class MeshBoundary:
    """The faces on the boundary, which are the `faces` of the `cells`, and the matrices that involve their values."""

    def __init__(self, local: LocalOperators, problem: Problem) -> None:
        assert problem.mesh is not None
        mesh = local.cells
        self.mesh = mesh
        self.cells, self.faces = np.nonzero(mesh.part.pieces >= 0)
        self.pieces = mesh.part.pieces[self.cells, self.faces]
        points = len(mesh.face_rule.weights)
        self.shape = len(self.cells), points  # This is the shape of g.
        self._count = len(self.cells) * points
        self._first_unknown = mesh.unknowns(mesh.own[None, :1])[0, 0]

        diffusion = self._blocks([])
        rest = self._blocks([])
        for cells in batches(np.unique(self.cells), mesh.basis.size * local.width * (mesh.dimension + 1)):
            first, stop = np.searchsorted(self.cells, [cells[0], cells[-1] + 1])
            faces = MeshFaces(local, self.cells[first:stop], self.faces[first:stop], first * points)
            operators = mesh_operators(local, cells, faces, at_nodes=faces.inner)  # No term here uses the nodes.
            velocity = SteadyVelocity({}, {faces: normal_velocity(local, problem.linear, faces)})
            u = TrialFunction()
            diffusion += self._blocks(ldg_terms(u, operators, [SteadyDiffusivity(list(local.kappa))], None, None))
            rest += self._blocks(ldg_terms(u, operators, [], velocity, steady_inflow))

        in_outlet = [np.isin(self.pieces, pieces) for pieces in problem.mesh.outlets.values()]
        sums = sparse.csr_matrix(np.repeat(in_outlet, points, axis=1).astype(float))
        is_own = sparse.diags(np.repeat(self.cells < len(mesh.own), points).astype(float), shape=(self._count,) * 2)
        whole = -(diffusion + rest).tocsr()
        self.load_of_values = whole[: mesh.size, mesh.size :]
        self.outflow_of_state = sums @ whole[mesh.size :, : mesh.size]
        self.outflow_of_values = sums @ is_own @ whole[mesh.size :, mesh.size :]
        # Diffusion vanishes if u and g are both 1. So this is what it makes of u = 1 with g = 0, free of cancellation.
        self.diffusion_of_one = -diffusion.tocsr()[: mesh.size, mesh.size :] @ np.ones(self._count)

    def _blocks(self, terms: Iterable[Term]) -> sparse.csr_matrix:
        """Return the terms' matrix for this rank's unknowns and g, with the block A left zero."""
        size = self.mesh.size + self._count
        matrix = sparse.csr_matrix((size, size))
        for operator, values in terms:
            test_u, test_g = self._split(operator)
            for (reading, _), slope in values.slopes.items():
                weights = sparse.diags(np.broadcast_to(slope, len(operator.values)))
                trial_u, trial_g = self._split(reading)
                matrix += (test_u + test_g).T @ (weights @ trial_g) + (test_g.T @ weights) @ trial_u
        return matrix

    def _split(self, operator: DiscreteOperator) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """Return the parts of an operator that act on this rank's unknowns and on g. Each has the columns of both."""
        size = self.mesh.size
        shape = len(operator.values), size + self._count
        columns = operator.ungrouped.columns - self._first_unknown
        i, j = np.nonzero((columns >= 0) & (columns < size) & (operator.values != 0))
        boundary = operator.boundary
        return (
            sparse.csr_matrix((operator.values[i, j], (i, columns[i, j])), shape),
            sparse.csr_matrix((boundary.values, (boundary.rows, size + boundary.columns)), shape),
        )
