"""The LDG scheme's pieces on a mesh, as dense blocks for many cells at once.

Each inner face is lifted into the gradient of one of its two cells, and so u there is taken from the other. A block's
columns are the unknowns of a stencil of cells, in which -1 stands for none.

At degree 0, that scheme would not converge on an irregular mesh. There a cell also has a slope, fitted to its
neighbours' values, and the scheme acts on the linear functions that this gives.
"""

from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...mesh.mesh import BOUNDARY
from ...model.functions import Array, Field, Function
from ...model.problem import Problem
from .cells import Cells, just_inside

_JUMP = 2  # the factor by which kappa must change across a face to count as jumping
_DIRECTION = np.array([0.8191725134, 0.5497004779, 0.1630436067])  # that no face is likely to be parallel to
_INNER = 0.1  # of the penalty on boundaries; more would slow multigrid


class Ldg:
    def __init__(
        self, cells: Cells, problem: Problem, kappas: Sequence[Field], materials: Function | None = None
    ) -> None:
        """The faces on which the function `materials` jumps, by more than 1, are left out of the scheme."""
        self.cells = cells
        self.basis = cells.basis
        part = cells.part
        self.others, self.their_faces = part.neighbours
        kinds = np.array([*(piece.kind for piece in problem.linear.boundaries), ""])
        self.is_given = (kinds == "dirichlet")[part.pieces]
        self.is_wall = (kinds == "flux")[part.pieces]
        self.robin = np.array([*(piece.robin for piece in problem.linear.boundaries), 0.0])[part.pieces]
        self.kappas = [self._checked(kappa) for kappa in kappas]
        self._traces = self.basis.values(cells.face_points)
        self._slopes = self.basis.slopes(self.basis.nodes)
        self._choose_fluxes(kappas, materials)
        self.stencils = cells.all[:, None]
        if not self.basis.degree:
            self._fit_slopes()

    def _checked(self, kappa: Field) -> Array:
        cells = self.cells
        values = cells.sample(kappa, cells.all, self.basis.nodes)
        corners = 0.999 * np.eye(cells.dimension + 1) + 0.001 * cells.centre
        lowest = min(values.min(), cells.sample(kappa, cells.all, corners).min())
        if lowest <= 0 and not kappa.is_zero:
            raise InputError(f"{kappa.label}: it falls to {lowest:g}. Make it positive everywhere.")
        return values

    def _choose_fluxes(self, kappas: Sequence[Field], materials: Function | None) -> None:
        """For each face of each cell: whether it is lifted, and the penalty there for each axis's part of n^2."""
        cells = self.cells
        d = self.cells.dimension
        inner = self.others >= 0
        centres = just_inside(self.basis.on_faces(np.full(d, 1 / d)))
        own = np.stack([cells.sample(kappa, cells.all, centres) for kappa in kappas], axis=-1).clip(min=0)
        beyond = np.where(inner[..., None], own[self.others, self.their_faces], own)
        normals = cells.chord_normals
        here, there = (np.sum(values * normals**2, axis=-1) for values in (own, beyond))
        self.is_turned = (here > _JUMP * there) | (there > _JUMP * here)
        # Both cells must come to the same decision, whatever their rounding.
        along = normals @ _DIRECTION[:d]
        lower = cells.part.ids[:, None] < cells.part.ids[self.others]
        along = np.where(lower, along, -along[self.others, self.their_faces])
        ahead = (along < 0) | ((along == 0) & lower)
        self.lifts = np.where(self.is_turned, here < there, ahead) & inner | self.is_given
        self.between_materials = np.zeros_like(self.lifts)  # Only the cell that would lift a face marks it.
        if materials:
            values = cells.sample(materials, cells.all, centres)
            jumps = inner & (np.abs(values - values[self.others, self.their_faces]) > 1)
            self.between_materials = self.lifts & jumps
            self.lifts = self.lifts & ~jumps
            self.is_turned = self.is_turned | jumps
        heights = np.minimum(cells.heights, np.where(inner, cells.heights[self.others, self.their_faces], np.inf))
        self.stiffness = (self.basis.degree + 1) ** 2 * np.minimum(own, beyond) / heights[..., None]
        self.shares = np.where(self.is_turned | self.is_given | (not self.basis.degree), 1.0, _INNER * inner)
        self.shares *= inner | self.is_given

    def _fit_slopes(self) -> None:
        """By least squares, over the neighbours in the same material."""
        cells = self.cells
        self._centres = cells.shapes.place(cells.centre)[:, 0]
        used = (self.others >= 0) & ~self.is_turned
        offsets = np.where(used[..., None], self._centres[self.others] - self._centres[:, None], 0.0)
        lengths = np.where(used, np.linalg.norm(offsets, axis=-1), 1.0)
        weights = np.linalg.pinv(offsets / lengths[..., None], rcond=0.05) / lengths[:, None]
        self.stencils = np.column_stack([cells.all, np.where(used, self.others, -1)])
        weights = np.concatenate([-weights.sum(axis=2, keepdims=True), weights], axis=2)
        self._fitted = weights / cells.roots[self.stencils, 0][:, None]

    @property
    def width(self) -> int:
        """The columns of a cell's own stencil."""
        return int(self.stencils.shape[1] * self.basis.size)

    def lift(self, cells: Array, faces: Array) -> Array:
        """The cells' own functions at the points of one face each, as [cell, point, node]."""
        return np.asarray(self._traces[faces] / self.cells.roots[cells, None])

    def trace(self, cells: Array, faces: Array) -> Array:
        """u there, from the stencil."""
        if self.basis.degree:
            return self.lift(cells, faces)
        offsets = self.cells.shapes[cells].place(self.cells.face_points[faces]) - self._centres[cells, None]
        trace = offsets @ self._fitted[cells]
        trace[..., :1] += self.lift(cells, faces)
        return np.asarray(trace)

    def slope(self, cells: Array) -> Array:
        """The gradient within the cells, as states: [cell, axis, node, column]."""
        roots = self.cells.roots[cells]
        if not self.basis.degree:
            return np.asarray(self._fitted[cells, :, None] * roots[:, None, :, None])
        gradients = self.cells.shapes[cells].metric(self.basis.nodes)[0]
        slopes = (gradients.swapaxes(2, 3) @ self._slopes).swapaxes(1, 2)
        return np.asarray(slopes * roots[:, None, :, None] / roots[:, None, None, :])

    def outflow(self, cells: Array, faces: Array, normals: Array) -> Array:
        """Return sigma u - kappa du/dn at the points of one face of each cell, given its unit normals there.

        At degree 0, 1 / sigma is the distance from the cell's centre to the face. At higher degrees sigma is twice as
        large as that suggests, since the small penalty on the other faces controls the slope only loosely.
        """
        kappas = np.stack([kappa[cells] for kappa in self.kappas], axis=1)
        fluxes = self.lift(cells, faces)[:, None] @ (kappas[..., None] * self.slope(cells))
        factor = (self.cells.dimension + 1) * (self.basis.degree + 1) ** 2 * (2 if self.basis.degree else 1)
        sigma = factor * (normals**2 @ kappas.mean(axis=2)[..., None]) / self.cells.heights[cells, faces, None, None]
        return np.asarray(sigma * self.trace(cells, faces) - np.einsum("cpa,capj->cpj", normals, fluxes))

    def across(self, cells: Array, faces: Array) -> tuple[Array, Array]:
        """The stencils beyond one face of each cell, and their traces, which are zero beyond a boundary."""
        others = self.others[cells, faces]
        inner = (others > BOUNDARY)[:, None]
        return np.where(inner, self.stencils[others], -1), self.trace(others, self.their_faces[cells, faces]) * inner[
            ..., None
        ]

    def lifted_first(self, cells: Array) -> Array:
        """The cells' faces, with those that they lift from a neighbour first."""
        return np.argsort(~(self.lifts & (self.others >= 0))[cells], axis=1, kind="stable")

    def gradient(self, cells: Array, count: int) -> tuple[Array, Array]:
        """The stencils, and D as [cell, axis, node, column]. No cell lifts from more than `count` neighbours."""
        width = self.width
        slope = self.slope(cells)
        stencils = [self.stencils[cells]]
        blocks = np.zeros((*slope.shape[:3], (1 + count) * width))
        blocks[..., :width] = slope
        for i, faces in enumerate(self.lifted_first(cells).T, 1):
            lifts = self.lifts[cells, faces]
            if i > count and not lifts.any():
                continue
            normals = self.cells.normals(cells, faces) * lifts[:, None, None]
            lifting = normals.swapaxes(1, 2)[:, :, None] * self.lift(cells, faces).swapaxes(1, 2)[:, None]
            blocks[..., :width] -= lifting @ self.trace(cells, faces)[:, None]
            if i <= count:
                stencil, trace = self.across(cells, faces)
                stencils.append(np.where(lifts[:, None], stencil, -1))
                blocks[..., i * width : (i + 1) * width] = lifting @ trace[:, None]
        return np.hstack(stencils), blocks

    def penalty(self, cells: Array, faces: Array, normals: Array) -> Array:
        """At the faces' points, times their areas."""
        stiffness = self.stiffness[cells, faces] * self.shares[cells, faces, None]
        return np.asarray(np.sum(normals**2 * stiffness[:, None], axis=-1) / np.linalg.norm(normals, axis=-1))
