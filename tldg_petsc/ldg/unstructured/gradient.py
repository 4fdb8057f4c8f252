"""The LDG method's second unknown, p = grad u, for the snapshots of a run on a mesh."""

from contextlib import ExitStack

import numpy as np

from ...model.functions import Array
from ...runtime.parallel import collective_errors
from ..operators import OperatorMatrix
from .local_operators import LocalOperators
from .operators import MeshFaces, mesh_gradient


class Gradient:
    """The discrete gradient along each axis, with the Dirichlet values of the moment."""

    def __init__(self, local: LocalOperators, cleanup: ExitStack) -> None:
        mesh = local.cells
        self._local = local
        self._cells, self._faces = np.nonzero(local.is_dirichlet[mesh.own])
        faces = MeshFaces(local, self._cells, self._faces)
        gradient = mesh_gradient(local, mesh.own, faces)
        self._matrices = [OperatorMatrix(operator, mesh.comm, mesh.size, cleanup) for operator in gradient.values()]

    def __call__(self, a: int, u: Array, t: float) -> Array:
        """Return the component of p along axis a, as a state."""
        mesh = self._local.cells
        pieces = mesh.part.pieces[self._cells, self._faces]
        g = np.zeros((len(pieces), len(mesh.face_rule.weights)))
        with collective_errors(mesh.comm):
            for piece in np.unique(pieces).tolist():
                rows = pieces == piece
                value = self._local.boundaries[piece].value
                g[rows] = mesh.sample(value, self._cells[rows], mesh.face_points[self._faces[rows]], t=t)
        return self._matrices[a].apply(u, g.ravel())
