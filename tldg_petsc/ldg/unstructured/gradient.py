"""The paper's second unknown, p = grad u, recovered from u as the scheme defines it."""

from contextlib import ExitStack

import numpy as np

from ...model.functions import Array
from ...model.problem import Problem
from ...runtime.parallel import collective_errors
from .blocks import Ldg
from .operators import gradient_rows


class Gradient:
    def __init__(self, ldg: Ldg, problem: Problem, cleanup: ExitStack) -> None:
        self.ldg = ldg
        self.pieces = problem.linear.boundaries
        self.rows = [gradient_rows(ldg, a, cleanup) for a in range(problem.dimension)]

    def __call__(self, a: int, u: Array, t: float) -> Array:
        ldg = self.ldg
        own = self.ldg.cells
        p = self.rows[a].apply(u).reshape(len(own.own), -1)
        with collective_errors(own.comm):
            for piece, boundary in enumerate(self.pieces):
                cells, faces = np.nonzero(own.part.pieces[own.own] == piece)
                if boundary.kind == "dirichlet" and len(cells):
                    g = own.sample(boundary.value, cells, own.face_points[faces], t=t)
                    np.add.at(
                        p, cells, np.einsum("cp,cpi->ci", g * own.normals(cells, faces)[..., a], ldg.lift(cells, faces))
                    )
        return p.ravel()
