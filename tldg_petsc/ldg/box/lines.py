"""The LDG discretisation along one axis, for all of a rank's grid lines at once.

An operator is held as `blocks[..., cell, i, o, j]`: the coupling of node i of a cell to node j of the cell that lies
o - REACH further on. The leading axes run over the lines, and have length 1 where nothing varies.
Beyond a boundary stands a ghost cell that holds the boundary value g, so boundaries are faces like any other.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...model.functions import Array, Function
from .coefficients import Coefficient
from .grid import Grid, node_metric, node_roots

REACH = 2
INSIDE = 1 - 1e-9  # of the reference cell, so that a coefficient that jumps on the face is taken on its own side
_JUMP = 2  # the factor by which kappa must change across a face to count as jumping


@dataclass(frozen=True)
class LineOperator:
    axis: int
    blocks: Array
    # For each end of the axis that this rank feels: its local cells, and what g = 1 adds to them.
    boundary: dict[int, tuple[slice, Array]]
    # For each end: the flux out through it, as weights [..., node] on the cells that it reads, by their numbers.
    outflows: tuple[dict[int, Array], ...] = ()


class Lines:
    """Coefficients on the rank's cells and REACH more on either side, and the faces between those cells."""

    def __init__(self, grid: Grid, a: int, materials: Function | None = None) -> None:
        """The faces on which the function `materials` jumps, by more than 1, are left out of the scheme."""
        self.grid = grid
        self.a = a
        self.axis = grid.axes[a]
        axis = self.axis
        basis = grid.basis
        self.index = np.arange(grid.cells[a][0] - REACH, grid.cells[a][-1] + REACH + 1)
        self.cells = self.index % axis.cells if axis.periodic else self.index.clip(0, axis.cells - 1)
        self.width = axis.widths(self.cells)
        self.left, self.right = (trace / np.sqrt(self.width)[:, None] for trace in (basis.left, basis.right))
        self.derivative = basis.derivative / self.width[:, None, None]
        self.one = node_roots(axis, self.cells, basis)
        self.areas = np.ones(len(self.index) - 1)  # of the faces
        if axis.curvature:
            metric = np.sqrt(node_metric(axis, self.cells, basis))
            self.left = self.left / metric
            self.right = self.right / metric
            self.derivative = self.derivative * metric[:, :, None] / metric[:, None, :]
            self.areas = axis.areas(axis.edges(self.index[1:].clip(0, axis.cells)))
        cells = [self.cells if b == a else own for b, own in enumerate(grid.cells)]
        kappa = Coefficient(grid, axis.kappa, cells, range(grid.dimension))
        self.velocity = Coefficient(grid, axis.velocity, cells, [b for b in range(grid.dimension) if b != a])
        self.kappa = self._by_cell(kappa.at_nodes(in_series=a), basis.size)
        lowest = min(self.kappa.min(), kappa.across(a, np.array([-0.999, 0.999])).min())
        if lowest <= 0 and not axis.kappa.is_zero:
            raise InputError(f"{axis.kappa.label}: it falls to {lowest:g}. Make it positive everywhere.")

        face = self.index[1:]  # each is numbered like the cell above it
        self.interior = axis.periodic | ((face > 0) & (face < axis.cells))
        self.ends = [~self.interior & (face == 0), ~self.interior & (face == axis.cells)]
        self.lifts_up, self.lifts_down, self.penalty = self._choose_fluxes(kappa.is_cut(a))
        self.between_materials = np.zeros(len(face), bool)
        if materials:
            ends = self._by_cell(Coefficient(grid, materials, cells, ()).across(a, np.array([-INSIDE, INSIDE])), 2)
            self.between_materials = self.interior & (np.abs(ends[..., :-1, 1] - ends[..., 1:, 0]) > 1)
            # A cell that holds a thin layer needs the jump in its gradient, to carry the drop across that layer.
            is_even = self.kappa.max(axis=-1) <= _JUMP * self.kappa.min(axis=-1)
            self.between_materials = self.between_materials & is_even[..., :-1] & is_even[..., 1:]
            self.lifts_up = self.lifts_up & ~self.between_materials
            self.lifts_down = self.lifts_down & ~self.between_materials
            self.penalty = self.penalty * ~self.between_materials

    def _choose_fluxes(self, is_cut: Array) -> tuple[Array, Array, Array]:
        """For each face: whether u's jump enters the gradient above it, whether that below it, and its penalty."""
        axis = self.axis
        face = self.index[1:]
        lower, upper = (end & (b.kind == "dirichlet") for end, b in zip(self.ends, axis.boundaries))
        below = self.kappa[..., :-1, -1]
        above = self.kappa[..., 1:, 0]
        # u is taken from below, so the jump enters the gradient above. Where kappa jumps up, that turns round.
        # A cut cell needs that jump, unpenalised, to carry the drop across its layer.
        ordinary = self.interior & ~is_cut[1:]
        turned = ordinary & (above > _JUMP * below)
        # The first cell has no jump below it unless u is given there, so it takes the one above if it needs it more.
        contrast = self.kappa.max(axis=-1) / self.kappa.min(axis=-1).clip(min=1e-300)
        needy = (face == 1) & is_cut[:-1] & (contrast[..., :-1] > contrast[..., 1:])
        borrowed = self.interior & needy & (not axis.periodic and axis.boundaries[0].kind != "dirichlet")
        lifts_up = (self.interior & ~turned & ~borrowed) | lower
        lifts_down = turned | borrowed | upper
        # Jumps down are penalised like jumps up, so that a medium and its mirror image are treated alike.
        falls = ordinary & (below > _JUMP * above)
        stiffness = lifts_down * below / self.width[:-1] + falls * above / self.width[1:]
        return lifts_up, lifts_down, np.where(borrowed, 0.0, self.grid.basis.size**2 * stiffness)

    def _by_cell(self, values: Array, points: int) -> Array:
        """Values on the grid, as [..., cell, point] along this axis."""
        values = np.moveaxis(values, self.a, -1)
        lines = values.shape[:-1]
        return np.broadcast_to(values, (*lines, len(self.cells) * points)).reshape(*lines, -1, points)

    def _gradient(self) -> dict[int, Array]:
        """D, by offset of the cell it reads, on all but the outermost cells."""
        up = (self.lifts_up * self.areas)[..., :-1, None, None]
        down = (self.lifts_down * self.areas)[..., 1:, None, None]
        left = self.left[1:-1, :, None]
        right = self.right[1:-1, :, None]
        blocks = {
            -1: up * -left * self.right[:-2, None, :],
            0: self.derivative[1:-1] + up * left * self.left[1:-1, None, :],
        }
        if down.any():
            blocks[0] = blocks[0] - down * right * self.right[1:-1, None, :]
            blocks[1] = down * right * self.left[2:, None, :]
        return blocks

    def _fluxes(self, penalty: Array | float) -> tuple[Array, Array]:
        """The penalty, upwind and boundary fluxes across each face, as multiples of u below it and u above it."""
        lower, upper = self.ends
        speed = self._by_cell(self.velocity.across(self.a, np.array([-1.0, 1.0])), 2)
        below = speed[..., :-1, 1]
        above = speed[..., 1:, 0]
        speed = np.where(lower, above, np.where(upper, below, self.interior * (below + above) / 2))
        from_below = np.maximum(speed, 0) + penalty
        from_above = np.minimum(speed, 0) - penalty
        start, end = self.axis.boundaries
        if start.kind != "dirichlet":
            from_below = np.where(lower, 1.0, from_below)
            from_above = np.where(lower, speed * (start.kind != "flux") - start.robin, from_above)
        if end.kind != "dirichlet":
            from_below = np.where(upper, speed * (end.kind != "flux") + end.robin, from_below)
            from_above = np.where(upper, -1.0, from_above)
        return (from_below * self.areas)[..., None, None], (from_above * self.areas)[..., None, None]

    def gradient(self) -> LineOperator:
        """The paper's second unknown: p = D u."""
        return self._collect([(offset, block[..., 1:-1, :, :]) for offset, block in self._gradient().items()])

    def transport(self) -> LineOperator:
        """This axis's share of A = -L: D' K D, the face fluxes, and advection within cells."""
        count = len(self.index) - 2 * REACH
        own = slice(REACH, -REACH)
        gradient = self._gradient()
        weight = (self.kappa * (self.axis.periodic | (self.index == self.cells))[:, None])[..., 1:-1, :, None]
        terms = []
        for back, test in gradient.items():
            rows = (..., slice(1 - back, 1 - back + count), slice(None), slice(None))
            weighted = (weight[rows] * test[rows]).swapaxes(-1, -2)
            terms += [(offset - back, weighted @ trial[rows]) for offset, trial in gradient.items()]

        from_below, from_above = self._fluxes(self.penalty)
        left = self.left[own, :, None]
        right = self.right[own, :, None]
        terms += [
            (-1, -from_below[..., 1:-2, :, :] * left * self.right[1:-3, None, :]),
            (0, -from_above[..., 1:-2, :, :] * left * self.left[own, None, :]),
            (0, from_below[..., 2:-1, :, :] * right * self.right[own, None, :]),
            (1, from_above[..., 2:-1, :, :] * right * self.left[3:-1, None, :]),
        ]
        if not self.axis.velocity.is_zero:
            speed = self._by_cell(self.velocity.at_nodes(), self.grid.basis.size)[..., own, None, :]
            terms.append((0, -self.derivative[own].swapaxes(-1, -2) * speed))
        ends = () if self.axis.periodic else (0, 1)
        outflows = tuple(self._outflow(side, gradient, from_below, from_above) for side in ends)
        return replace(self._collect(terms), outflows=outflows)

    def _outflow(self, side: int, gradient: dict[int, Array], from_below: Array, from_above: Array) -> dict[int, Array]:
        """The scheme's flux at one end. A ghost cell has one weight, for its value g."""
        cell = side * (self.axis.cells - 1)
        sign = 2 * side - 1
        i = cell - self.index[0]
        if not 0 < i < len(self.index) - 1:
            return {}
        face = i - 1 + side
        weights = {
            side - 1: sign * from_below[..., face, 0, :] * self.right[face],
            side: sign * from_above[..., face, 0, :] * self.left[face + 1],
        }
        if self.axis.boundaries[side].kind == "dirichlet":
            trace = -sign * self.areas[face] * self.kappa[..., i, :] * (self.right if side else self.left)[i]
            for offset, block in gradient.items():
                weights[offset] = weights.get(offset, 0) + np.einsum("...i,...ij->...j", trace, block[..., i - 1, :, :])
        for offset in weights:
            if not 0 <= cell + offset < self.axis.cells:
                weights[offset] = weights[offset] @ self.one[i + offset, :, None]
        return {cell + offset: values for offset, values in weights.items()}

    def row_sums(self, transport: LineOperator) -> Array:
        """What `transport` makes of the function 1, as nodal values. Summing its rows would leave rounding error."""
        basis = self.grid.basis
        own = slice(REACH, -REACH)
        from_below, from_above = (flux[..., 0] for flux in self._fluxes(0.0))
        fixed = [boundary.kind == "dirichlet" for boundary in self.axis.boundaries]
        # Beyond a Dirichlet face u is 1 too, until that is taken away below. Other ghost cells hold no u.
        flux = from_below * (fixed[0] | ~self.ends[0])[:, None] + from_above * (fixed[1] | ~self.ends[1])[:, None]
        one = self.one[own]
        speed = self._by_cell(self.velocity.at_nodes(), basis.size)[..., own, :]
        image = flux[..., 2:-1, :] * self.right[own] - flux[..., 1:-2, :] * self.left[own]
        image = image - np.einsum("cji,...cj->...ci", self.derivative[own], speed * one)
        image = np.broadcast_to(image, transport.blocks.shape[:-2]).reshape(*transport.blocks.shape[:-4], -1).copy()
        for side, (rows, response) in transport.boundary.items():
            if fixed[side]:
                image[..., rows] -= response
        return np.moveaxis(image / one.ravel(), -1, self.a)

    def _collect(self, terms: list[tuple[int, Array]]) -> LineOperator:
        """Sum the terms, and move the ghost cells' columns to the boundary data."""
        *lines, count, m, _ = np.broadcast_shapes(*(block.shape for _, block in terms))
        blocks = np.zeros((*lines, count, m, 2 * REACH + 1, m))
        for offset, block in terms:
            blocks[..., REACH + offset, :] += block
        boundary = {}
        ghosts = [] if self.axis.periodic else [-1, self.axis.cells]
        for side, ghost in enumerate(ghosts):
            offsets = ghost - self.index[REACH:-REACH]
            near = np.flatnonzero(np.abs(offsets) <= REACH)
            if near.size:
                one = self.one[ghost - self.index[0]]
                columns = [blocks[..., cell, :, REACH + offsets[cell], :] for cell in near]  # at most REACH cells
                boundary[side] = (slice(near[0] * m, (near[-1] + 1) * m), np.concatenate(columns, -2) @ one)
                for column in columns:
                    column[...] = 0
        return LineOperator(self.a, blocks, boundary)
