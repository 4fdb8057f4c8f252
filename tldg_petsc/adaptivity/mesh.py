"""The refinement of a mesh, by longest-edge bisection.

A cell is bisected evenly where the solution is smooth. If the error is concentrated at one vertex, as at a re-entrant
corner, the cells there are bisected again and again, which grades the mesh geometrically in one pass.
"""

import copy
from collections.abc import Sequence

import numpy as np

from ..mesh.mesh import Mesh
from ..mesh.source import BisectedMesh, MeshSource
from ..model.functions import AXES, Array
from ..model.problem import Problem
from .interface import FINEST, Refinement
from .marking import SINGULAR_PEAK, pieces_for

# One pass divides the size of a cell by at most this, and that of the cells at a singular vertex by at most the next.
_MOST_PIECES = 4
_MOST_GRADING = 64


class MeshRefiner:
    """The `Refiner` of a mesh. It takes d bisections to halve the size of a cell in d dimensions."""

    def first_cells(self, problem: Problem) -> Refinement:
        return Refinement({}, problem.cells[0])

    def refined(self, problem: Problem, error_ratios: Sequence[Array]) -> Refinement:
        (error_ratio,) = error_ratios
        bisection = copy.copy(_source(problem).bisection())
        mesh = bisection.mesh
        d = mesh.dimension
        extent = np.abs(mesh.points).max()
        sizes = np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1)
        error_ratio = np.where(sizes > _MOST_GRADING * FINEST * extent, error_ratio, 0.0)
        at_vertices = _singular_ratios(mesh, error_ratio)
        pieces = pieces_for(error_ratio, problem.degree, _MOST_PIECES)
        pieces[at_vertices[mesh.cells].any(axis=1)] = 1
        # The error at a singular vertex is taken to be proportional to the size of its cells.
        gradings = at_vertices.clip(1, _MOST_GRADING)
        bisection.refine(np.ceil(d * np.log2(pieces)), np.ceil(d * np.log2(gradings)))
        return Refinement({"bisections": bisection.record}, len(bisection.mesh.cells))

    def place_of(self, problem: Problem, error_ratios: Sequence[Array]) -> dict[str, float]:
        mesh = _source(problem)()
        return dict(zip(AXES, mesh.points[mesh.cells[error_ratios[0].argmax()]].mean(axis=0).tolist()))


def _source(problem: Problem) -> BisectedMesh:
    """Return the problem's mesh as a record of bisections, which is empty before the first refinement."""
    source = problem.mesh
    assert isinstance(source, MeshSource)
    return source.read if isinstance(source.read, BisectedMesh) else BisectedMesh(source.read, source.refine, "")


def _singular_ratios(mesh: Mesh, error_ratio: Array) -> Array:
    """Return the largest error ratio at each singular vertex, and 0 at the others.

    A vertex is singular if even the least ratio of its cells is far above the least round each of its neighbours.
    """
    corners = mesh.cells.ravel()
    in_cells = np.repeat(error_ratio, mesh.dimension + 1)
    counts = np.bincount(corners, minlength=len(mesh.points))
    peaks = np.zeros(len(mesh.points))
    np.maximum.at(peaks, corners, in_cells)
    least = np.where(counts > 0, np.inf, 0.0)
    np.minimum.at(least, corners, in_cells)
    around = np.zeros(len(mesh.points))
    for shift in range(1, mesh.dimension + 1):
        np.maximum.at(around, corners, least[np.roll(mesh.cells, shift, axis=1).ravel()])
    return np.where((least > SINGULAR_PEAK * around) & (peaks > 1), peaks, 0.0)
