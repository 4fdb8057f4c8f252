"""A mesh's faces and gradients along one axis, as readings of a state.

A rank has the faces that its cells lift, and their boundaries. The side `below` is the one that the axis leaves.
"""

from collections.abc import Collection
from contextlib import ExitStack

import numpy as np

from ...mesh.mesh import BOUNDARY
from ...model.functions import Array
from ...model.problem import Problem
from ..interface import Direction, Patch, Side
from ..operators import SparseOperator
from .blocks import Ldg
from .cells import batches, just_inside


def direction(ldg: Ldg, problem: Problem, a: int, regions: Collection[str], cleanup: ExitStack) -> Direction:
    assert problem.mesh is not None
    own = ldg.cells
    points = len(ldg.cells.face_rule.weights)
    cells, faces = np.nonzero((ldg.lifts | ldg.between_materials | (ldg.others == BOUNDARY))[own.own])
    normals = own.normals(cells, faces)
    pieces = np.repeat(own.part.pieces[cells, faces], points)
    leaves = normals[..., a].ravel() > 0
    cosines = np.abs(normals[..., a] / np.linalg.norm(normals, axis=-1)).ravel()
    sides = _Sides(ldg, cells, faces, regions, cleanup)
    patches = [
        Patch(piece, side, (pieces == piece) & (leaves == side), _outlets(problem, piece))
        for piece in range(len(problem.linear.boundaries))
        for side in (0, 1)
    ]
    stiffness = np.repeat(ldg.stiffness[cells, faces, a] * ldg.lifts[cells, faces], points) * cosines
    return Direction(
        gradient=gradient_rows(ldg, a, cleanup),
        derivative=_derivative_rows(ldg, a, cleanup),
        kappa=ldg.kappas[a][own.own].ravel(),
        below=sides.side(leaves),
        above=sides.side(~leaves),
        patches=tuple(patches),
        areas=np.abs(normals[..., a]).ravel(),
        cosines=cosines,
        lifts_up=~leaves,
        penalty=stiffness * np.repeat(ldg.shares[cells, faces], points),
        stiffness=stiffness,
        between_materials=np.repeat(ldg.between_materials[cells, faces], points),
    )


def _outlets(problem: Problem, piece: int) -> tuple[int, ...]:
    assert problem.mesh is not None
    return tuple(i for i, pieces in enumerate(problem.mesh.outlets.values()) if piece in pieces)


def _cell_rows(ldg: Ldg, stencils: Array, blocks: Array, cleanup: ExitStack) -> SparseOperator:
    cells = ldg.cells
    size = ldg.basis.size
    columns = np.repeat(cells.unknowns(stencils), size, axis=0)
    return SparseOperator(cells.comm, columns, blocks.reshape(columns.shape), cells.size, cleanup, size)


def gradient_rows(ldg: Ldg, a: int, cleanup: ExitStack) -> SparseOperator:
    cells = ldg.cells
    count = max(cells.comm.allgather(int(np.sum(ldg.lifts & (ldg.others >= 0), axis=1)[cells.own].max())))
    parts = (ldg.gradient(own, count) for own in batches(cells.own, 16 * ldg.basis.size * ldg.width))
    stencils, blocks = zip(*((stencils, blocks[:, a].copy()) for stencils, blocks in parts))
    return _cell_rows(ldg, np.concatenate(stencils), np.concatenate(blocks), cleanup)


def _derivative_rows(ldg: Ldg, a: int, cleanup: ExitStack) -> SparseOperator:
    """With the true mass matrix, since the nodes' weights are not exact enough for advection."""
    cells = ldg.cells
    blocks = []
    for own in batches(cells.own, 4 * ldg.basis.size * ldg.width):
        roots = cells.roots[own]
        blocks.append(cells.mass(own) / (roots[:, :, None] * roots[:, None]) @ ldg.slope(own)[:, a])
    return _cell_rows(ldg, ldg.stencils[cells.own], np.concatenate(blocks), cleanup)


class _Sides:
    def __init__(self, ldg: Ldg, cells: Array, faces: Array, regions: Collection[str], cleanup: ExitStack) -> None:
        self.ldg = ldg
        self.cells = cells
        self.faces = faces
        self.regions = regions
        self.cleanup = cleanup
        self.points = len(ldg.cells.face_rule.weights)
        self.is_outer = ldg.others[cells, faces] == BOUNDARY

    def side(self, is_own: Array) -> Side:
        """At each point, that of the face's own cell, or else that beyond."""
        ldg = self.ldg
        own = self.ldg.cells
        cells = self.cells
        faces = self.faces
        is_own = is_own.reshape(len(cells), self.points, 1)
        stencil, beyond = ldg.across(cells, faces)
        columns = np.where(is_own, own.unknowns(ldg.stencils[cells])[:, None], own.unknowns(stencil)[:, None])
        # On a curved face the sides may change places from one point to the next.
        is_even = (is_own == is_own[:, :1]).all()
        group = self.points if all(own.comm.allgather(is_even)) else 1
        trace = self._rows(columns, np.where(is_own, ldg.trace(cells, faces), beyond), group)
        lift = trace
        if not ldg.basis.degree:
            lift = self._rows(np.where(is_own, own.unknowns(cells[:, None])[:, None], -1), ldg.lift(cells, faces), 1)
        others = np.where(self.is_outer, cells, ldg.others[cells, faces])
        their_faces = np.where(self.is_outer, faces, ldg.their_faces[cells, faces])
        here = self._variables(cells, faces)
        there = self._variables(others, their_faces)
        points = {name: np.where(is_own[..., 0], here[name], there[name]).ravel() for name in here}
        outflow = np.zeros(columns.shape)
        needed = np.flatnonzero(self.is_outer | ldg.between_materials[cells, faces])
        if len(needed):
            normals = own.normals(cells[needed], faces[needed])
            normals = normals / np.linalg.norm(normals, axis=-1, keepdims=True)
            inside = ldg.outflow(cells[needed], faces[needed], normals)
            outflow[needed] = np.where(
                is_own[needed], inside, ldg.outflow(others[needed], their_faces[needed], -normals)
            )
        missing = np.ravel(self.is_outer[:, None] & ~is_own[..., 0])
        return Side(trace, lift, points, missing, outflow.reshape(-1, columns.shape[-1]))

    def _variables(self, cells: Array, faces: Array) -> dict[str, Array]:
        own = self.ldg.cells
        x = own.shapes[cells].place(just_inside(own.face_points)[faces])
        return own.variables(x, own.part.zones[cells], self.regions)

    def _rows(self, columns: Array, values: Array, group: int) -> SparseOperator:
        cells = self.ldg.cells
        width = columns.shape[-1]
        return SparseOperator(
            cells.comm, columns.reshape(-1, width), values.reshape(-1, width), cells.size, self.cleanup, group
        )
