"""The choice of fluxes on a mesh, and the discrete operators as dense blocks for many cells at once.

The jump of u on an interior face enters the discrete gradient of one of the face's two cells. That cell is said to lift
the face, and u_hat is taken from the other. A block's columns are the unknowns of a stencil, which is a list of cell
numbers that is padded with -1.

At degree 0, that scheme would not converge on an irregular mesh. There each cell also has a slope, which is fitted to
its neighbours' values by least squares as in a finite volume method, and the scheme acts on these linear functions.
"""

import numpy as np

from ...errors import InputError
from ...mesh.mesh import BOUNDARY
from ...model.functions import Array, Field, Function
from ...model.problem import Problem
from ...model.terms import Tensor
from ..faces import KAPPA_JUMP
from .cells import Cells, just_inside

# The cell that lies ahead of a face along this vector lifts it. No face of a regular mesh is parallel to the vector.
_DIRECTION = np.array([0.8191725134, 0.5497004779, 0.1630436067])
# An ordinary interior face has this fraction of the full penalty. A larger one would slow multigrid down.
_INTERIOR_PENALTY = 0.1
# The fit of a slope ignores a direction that the neighbours span less than this, as a ratio of singular values.
_LEAST_SPAN = 0.05


class LocalOperators:
    """The LDG scheme on a rank's own and ghost cells. Arrays that describe faces are indexed by [cell, face]."""

    def __init__(self, cells: Cells, problem: Problem, kappa: Tensor, materials: Function | None = None) -> None:
        """The faces on which the function `materials` jumps, by more than 1, are left out of the scheme."""
        self.cells = cells
        self.basis = cells.basis
        self.boundaries = problem.linear.boundaries
        self.others, self.their_faces = cells.part.neighbours
        # The piece of an interior face is -1, which picks the entry that is appended.
        self.is_dirichlet = np.array([*(own.kind == "dirichlet" for own in self.boundaries), False])[cells.part.pieces]
        self.kappa = {key: cells.sample(entry, cells.all, self.basis.nodes) for key, entry in kappa.items()}
        self.kappa_diagonal = [self.kappa[a, a] for a in range(cells.dimension)]
        diagonal = [kappa[a, a] for a in range(cells.dimension)]
        for entry, values in zip(diagonal, self.kappa_diagonal):
            self._require_positive(entry, values)
        self._traces = self.basis.values(cells.face_points)
        self._slopes = self.basis.slopes(self.basis.nodes)
        self._choose_fluxes(diagonal, materials)
        self.lifted_neighbours = np.sum(self.lifts & (self.others >= 0), axis=1)
        self.stencils = cells.all[:, None]
        if not self.basis.degree:
            self._fit_slopes()

    def _require_positive(self, kappa: Field, at_nodes: Array) -> None:
        cells = self.cells
        near_corners = 0.999 * np.eye(cells.dimension + 1) + 0.001 * cells.centre
        lowest = min(at_nodes.min(), cells.sample(kappa, cells.all, near_corners).min())
        if lowest <= 0 and not kappa.is_zero:
            raise InputError(f"{kappa.label}: it falls to {lowest:g}. Make it positive everywhere.")

    def _choose_fluxes(self, diagonal: list[Field], materials: Function | None) -> None:
        """Decide which cell `lifts` each face, and set the penalties.

        Where kappa jumps, the cell with the smaller kappa lifts the face, because the gradient is steeper there.
        """
        cells = self.cells
        d = cells.dimension
        is_interior = self.others >= 0
        centres = just_inside(self.basis.on_faces(np.full(d, 1 / d)))
        own = np.stack([cells.sample(kappa, cells.all, centres) for kappa in diagonal], axis=-1).clip(min=0)
        beyond = np.where(is_interior[..., None], own[self.others, self.their_faces], own)
        normals = cells.chord_normals
        here, there = (np.sum(values * normals**2, axis=-1) for values in (own, beyond))
        self._kappa_jumps = (here > KAPPA_JUMP * there) | (there > KAPPA_JUMP * here)
        # Both cells must come to the same decision whatever their rounding, so both use the normal of the first.
        along = normals @ _DIRECTION[:d]
        is_first = cells.part.ids[:, None] < cells.part.ids[self.others]
        along = np.where(is_first, along, -along[self.others, self.their_faces])
        is_ahead = (along < 0) | ((along == 0) & is_first)
        self.lifts = np.where(self._kappa_jumps, here < there, is_ahead) & is_interior | self.is_dirichlet
        self.between_materials = np.zeros_like(self.lifts)  # Only the cell that would lift a face marks it.
        is_left_out = np.zeros_like(self.lifts)
        if materials:
            values = cells.sample(materials, cells.all, centres)
            is_left_out = is_interior & (np.abs(values - values[self.others, self.their_faces]) > 1)
            self.between_materials = self.lifts & is_left_out
            self.lifts = self.lifts & ~is_left_out
            self._kappa_jumps = self._kappa_jumps | is_left_out

        heights = np.minimum(cells.heights, np.where(is_interior, cells.heights[self.others, self.their_faces], np.inf))
        # This is (k + 1)^2 kappa_aa / h for each axis a. A face's penalty is the fraction `penalty_factors` of it.
        self.full_penalty = (self.basis.degree + 1) ** 2 * np.minimum(own, beyond) / heights[..., None]
        needs_full = self._kappa_jumps | self.is_dirichlet | (not self.basis.degree)
        self.penalty_factors = np.where(needs_full, 1.0, _INTERIOR_PENALTY) * self.lifts

    def _fit_slopes(self) -> None:
        """Give each cell of degree 0 the slope that best fits its neighbours in the same material."""
        cells = self.cells
        self._centres = cells.shapes.place(cells.centre)[:, 0]
        used = (self.others >= 0) & ~self._kappa_jumps
        offsets = np.where(used[..., None], self._centres[self.others] - self._centres[:, None], 0.0)
        lengths = np.where(used, np.linalg.norm(offsets, axis=-1), 1.0)
        weights = np.linalg.pinv(offsets / lengths[..., None], rcond=_LEAST_SPAN) / lengths[:, None]
        self.stencils = np.column_stack([cells.all, np.where(used, self.others, -1)])
        weights = np.concatenate([-weights.sum(axis=2, keepdims=True), weights], axis=2)
        self._fitted = weights / cells.roots[self.stencils, 0][:, None]

    @property
    def width(self) -> int:
        """Return the number of unknowns in one cell's stencil."""
        return int(self.stencils.shape[1] * self.basis.size)

    def basis_on_faces(self, cells: Array, faces: Array) -> Array:
        """Return the cells' own basis functions at the points of one face each, as [cell, point, node]."""
        return np.asarray(self._traces[faces] / self.cells.roots[cells, None])

    def trace(self, cells: Array, faces: Array) -> Array:
        """Return the operator that gives u at those points from the cell's stencil, as [cell, point, column]."""
        if self.basis.degree:
            return self.basis_on_faces(cells, faces)
        offsets = self.cells.shapes[cells].place(self.cells.face_points[faces]) - self._centres[cells, None]
        trace = offsets @ self._fitted[cells]
        trace[..., :1] += self.basis_on_faces(cells, faces)
        return np.asarray(trace)

    def across(self, cells: Array, faces: Array) -> tuple[Array, Array]:
        """Return the stencils beyond one face of each cell, and their traces. Those are zero beyond a boundary."""
        others = self.others[cells, faces]
        is_interior = (others > BOUNDARY)[:, None]
        trace = self.trace(others, self.their_faces[cells, faces]) * is_interior[..., None]
        return np.where(is_interior, self.stencils[others], -1), trace

    def derivatives(self, cells: Array) -> Array:
        """Return the operator that gives the gradient within each cell as states, as [cell, axis, node, column]."""
        roots = self.cells.roots[cells]
        if not self.basis.degree:
            return np.asarray(self._fitted[cells, :, None] * roots[:, None, :, None])
        gradients = self.cells.shapes[cells].metric(self.basis.nodes)[0]
        slopes = (gradients.swapaxes(2, 3) @ self._slopes).swapaxes(1, 2)
        return np.asarray(slopes * roots[:, None, :, None] / roots[:, None, None, :])

    def on_rule(self, cells: Array, points: Array, weights: Array) -> tuple[Array, Array]:
        """Return the basis at a quadrature rule's points, and the derivatives there times the weights.

        They are [cell, point, node] and [cell, axis, point, column].
        """
        roots = self.cells.roots[cells, None]
        gradients, volumes = self.cells.shapes[cells].metric(points)
        if self.basis.degree:
            slopes = (gradients.swapaxes(2, 3) @ self.basis.slopes(points)).swapaxes(1, 2) / roots[:, None]
        else:
            slopes = self._fitted[cells, :, None]
        return self.basis.values(points) / roots, slopes * (volumes * weights)[:, None, :, None]

    def ordered_faces(self, cells: Array) -> Array:
        """Return each cell's faces: first those that it lifts from a neighbour, and then those on the boundary."""
        others = self.others[cells]
        rank = np.select([self.lifts[cells] & (others >= 0), others == BOUNDARY], [0, 1], 2)
        return np.argsort(rank, axis=1, kind="stable")

    def gradient(self, cells: Array, count: int) -> tuple[Array, Array]:
        """Return the stencils, and the discrete gradient D as [cell, axis, node, column], for g = 0.

        It is defined by (D u, w) = (grad u, w) - <[u], w.n> on the faces that the cell lifts. A stencil lists the
        cell's own, and then those beyond the first `count` of its `ordered_faces`. No cell may lift from more.
        """
        width = self.width
        derivatives = self.derivatives(cells)
        stencils = [self.stencils[cells]]
        blocks = np.zeros((*derivatives.shape[:3], (1 + count) * width))
        blocks[..., :width] = derivatives
        for i, faces in enumerate(self.ordered_faces(cells).T, 1):
            lifts = self.lifts[cells, faces]
            if i > count and not lifts.any():
                continue
            normals = self.cells.normals(cells, faces) * lifts[:, None, None]
            lifting = normals.swapaxes(1, 2)[:, :, None] * self.basis_on_faces(cells, faces).swapaxes(1, 2)[:, None]
            blocks[..., :width] -= lifting @ self.trace(cells, faces)[:, None]
            if i <= count:
                stencil, trace = self.across(cells, faces)
                stencils.append(np.where(lifts[:, None], stencil, -1))
                blocks[..., i * width : (i + 1) * width] = lifting @ trace[:, None]
        return np.hstack(stencils), blocks

    def one_sided_flux(self, cells: Array, faces: Array, normals: Array) -> Array:
        """Return sigma u - kappa du/dn at the points of one face of each cell, given its unit normals there.

        At degree 0, kappa / sigma is the distance from the cell's centre to the face. At higher degrees sigma is twice
        as large as that suggests, since the small penalty on the other faces controls the slope only loosely.
        """
        kappas = np.stack([kappa[cells] for kappa in self.kappa_diagonal], axis=1)
        fluxes = self.basis_on_faces(cells, faces)[:, None] @ (kappas[..., None] * self.derivatives(cells))
        factor = (self.cells.dimension + 1) * (self.basis.degree + 1) ** 2 * (2 if self.basis.degree else 1)
        sigma = factor * (normals**2 @ kappas.mean(axis=2)[..., None]) / self.cells.heights[cells, faces, None, None]
        return np.asarray(sigma * self.trace(cells, faces) - np.einsum("cpa,capj->cpj", normals, fluxes))
