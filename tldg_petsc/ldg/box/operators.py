"""A box's faces and gradients along one axis, as readings of a state."""

from contextlib import ExitStack

import numpy as np

from ...model.functions import Array, Function
from ...runtime.parallel import collective_errors
from ..interface import Direction, Patch, Side
from ..operators import SparseOperator
from .assembly import rows_of
from .grid import Grid
from .lines import INSIDE, REACH, LineOperator, Lines
from .tensors import along, outer


def node_points(grid: Grid) -> dict[str, Array]:
    return _points(grid, {}, grid.shape)


def _points(grid: Grid, replaced: dict[int, Array], shape: tuple[int, ...]) -> dict[str, Array]:
    lines = [replaced.get(a, axis.points(grid.cells[a], grid.basis.nodes)) for a, axis in enumerate(grid.axes)]
    return {
        axis.name: np.broadcast_to(along(lines[a], a, grid.dimension), shape).ravel()
        for a, axis in enumerate(grid.axes)
    }


class Directions:
    """A rank has the lower face of each of its cells, and any upper boundary."""

    def __init__(self, grid: Grid, a: int, materials: Function | None, cleanup: ExitStack) -> None:
        self.grid = grid
        self.a = a
        self.axis = grid.axes[a]
        self.cleanup = cleanup
        with collective_errors(grid.comm):
            self.lines = Lines(grid, a, materials)
        closes = not self.axis.periodic and grid.cells[a][-1] == self.axis.cells - 1
        self.faces = REACH - 1 + np.arange(len(grid.cells[a]) + closes)  # among those of `lines`
        self.shape = (*grid.shape[:a], len(self.faces), *grid.shape[a + 1 :])
        self.roots = outer([np.ones(1) if b == a else roots for b, roots in enumerate(grid.roots)])

    def direction(self) -> Direction:
        lines = self.lines
        own = slice(REACH, -REACH)
        m = self.grid.basis.size
        within = np.zeros((*[1] * (self.grid.dimension - 1), len(self.grid.cells[self.a]), m, 2 * REACH + 1, m))
        within[..., REACH, :] = lines.derivative[own]
        kappa = lines.kappa[..., own, :].reshape(*lines.kappa.shape[:-2], -1)
        below = lines.kappa[..., :-1, -1] / lines.width[:-1]
        above = lines.kappa[..., 1:, 0] / lines.width[1:]
        least = np.minimum(np.where(lines.ends[0], above, below), np.where(lines.ends[1], below, above))
        sides = self._side(0), self._side(1)
        first = 2 * sum(not axis.periodic for axis in self.grid.axes[: self.a])
        ends = () if self.axis.periodic else (0, 1)
        return Direction(
            gradient=self._rows(lines.gradient()),
            derivative=self._rows(LineOperator(self.a, within, {})),
            kappa=np.broadcast_to(np.moveaxis(kappa, -1, self.a), self.grid.shape).ravel(),
            below=sides[0],
            above=sides[1],
            patches=tuple(Patch(first + end, end, sides[end].missing, (first + end,)) for end in ends),
            areas=np.broadcast_to(self.roots**2, self.shape).ravel() * self._on_faces(lines.areas),
            cosines=1.0,
            lifts_up=self._on_faces(lines.lifts_up),
            penalty=self._on_faces(lines.penalty),
            stiffness=self._on_faces(m**2 * least * (lines.lifts_up | lines.lifts_down)),
            between_materials=self._on_faces(lines.between_materials),
        )

    def _on_faces(self, values: Array) -> Array:
        values = np.array(values[..., self.faces], ndmin=self.grid.dimension)
        return np.broadcast_to(np.moveaxis(values, -1, self.a), self.shape).ravel()

    def _rows(self, operator: LineOperator) -> SparseOperator:
        columns, values = rows_of(self.grid, operator)
        values = np.broadcast_to(values, (*self.grid.shape, columns.shape[1])).reshape(columns.shape)
        return SparseOperator(self.grid.comm, columns, values, self.grid.size, self.cleanup)

    def _side(self, side: int) -> Side:
        grid = self.grid
        a = self.a
        lines = self.lines
        m = self.grid.basis.size
        cells = lines.cells[self.faces + side]
        missing = self._on_faces(lines.ends[side])
        indices = grid.layout.indices(grid.comm.rank)
        indices[a] = (cells[:, None] * m + np.arange(m)).ravel()
        columns = grid.layout.number(indices).reshape(*self.shape[: a + 1], m, *self.shape[a + 1 :])
        columns = np.where(missing[:, None], -1, np.moveaxis(columns, a + 1, -1).reshape(-1, m))
        traces = (lines.left if side else lines.right)[self.faces + side]
        values = traces.reshape(*[-1 if b == a else 1 for b in range(grid.dimension)], m) / self.roots[..., None]
        # Beyond a boundary, the place is that on its other side.
        ends = self.axis.points(cells, np.array([-INSIDE, INSIDE])).reshape(-1, 2)
        places = np.where(lines.ends[side][self.faces], ends[:, side], ends[:, 1 - side])
        trace = SparseOperator(grid.comm, columns, values.reshape(-1, m), grid.size, self.cleanup)
        points = _points(grid, {a: places}, self.shape)
        return Side(trace=trace, lift=trace, points=points, missing=missing, outflow=self._outflow(side))

    def _outflow(self, side: int) -> Array:
        """Return sigma u - kappa du/dn on one side of the faces. At degree 0, 1 / sigma is half the cell's width."""
        lines = self.lines
        m = self.grid.basis.size
        cells = self.faces + side
        traces = (lines.left if side else lines.right)[cells]
        kappa = lines.kappa[..., cells, :]
        sigma = 2 * m**2 * kappa[..., 0 if side else -1, None] / lines.width[cells, None]
        rows = sigma * traces + (2 * side - 1) * np.einsum("...ci,cij->...cj", kappa * traces, lines.derivative[cells])
        rows = np.moveaxis(np.array(rows, ndmin=self.grid.dimension + 1), -2, self.a) / self.roots[..., None]
        return np.broadcast_to(rows, (*self.shape, m)).reshape(-1, m)
