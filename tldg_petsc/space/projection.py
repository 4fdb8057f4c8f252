"""L2 projection of data onto the basis.

Results have the grid's dimension, with length 1 on any axis that was not projected.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ..errors import InputError
from ..parallel import MPI, together, total, warn
from ..problem import Array, CellValues, Field, Function, Problem
from .basis import along, gauss, outer, per_cell
from .grid import Grid, require_finite

# By number of variables: the fewest pieces along an axis at first sight; points per piece beyond the degree; and how
# small the top Legendre coefficients must be. The rule is exact to twice their degree: it errs by their square.
_EFFORT = {1: (2048, 10, 1e-7), 2: (64, 6, 1e-6), 3: (12, 4, 1e-4)}
_BUDGET = 30_000_000  # evaluations spent on refinement, over all ranks
_CHUNK = 200_000  # evaluations at a time


def initial_state(grid: Grid, problem: Problem) -> Array:
    state = _project(grid, problem.initial).ravel()
    if not problem.initial.is_zero and not total(grid.comm, np.count_nonzero(state)):
        cure = "If it is a tiny patch, refine the cells there, or use -tldg_initial_point."
        warn(grid.comm, f"{problem.initial.label} is zero wherever it was sampled. {cure}")
    if problem.initial_point:
        state += point_mass(grid, problem.initial_point).ravel()
    return state


def _project(grid: Grid, field: Field) -> Array:
    """Accurately project a field, however narrow or rough."""
    if isinstance(field, CellValues):
        with together(grid.comm):
            values = grid.sample(field, grid.cells, [grid.basis.nodes] * grid.dimension)
            require_finite(field, values)
        return values * grid.constant()
    axes = range(grid.dimension)
    try:
        return sum((project_product(grid, term, axes, {}) for term in field.products()), np.zeros(grid.shape))
    except InputError:  # a factor may overflow where the product does not
        return project_product(grid, [field], axes, {})


def project_product(grid: Grid, factors: Sequence[Function], axes: Sequence[int], fixed: dict[str, float]) -> Array:
    """Project a product along `axes`, each factor in its own variables, with other coordinates `fixed`."""
    product, remaining = np.ones((1,) * grid.dimension), set(axes)
    for factor in factors:
        own = [a for a in axes if grid.axes[a].name in factor.variables]
        remaining -= set(own)
        if own:
            values = _Adaptive(grid, factor, own, fixed).project()
        else:
            with together(grid.comm):
                require_finite(factor, values := factor(**fixed))
        product = product * values
    for a in sorted(remaining):
        product = product * along(grid.roots[a], a, grid.dimension)
    return product


class FixedRule:
    """Projection by a Gauss rule, cheap enough for data that must be projected at every step."""

    def __init__(self, grid: Grid, function: Function, axes: Sequence[int], fixed: dict[str, float]) -> None:
        points, weights = gauss(grid.basis.size + (4 if len(axes) == 1 else 1))
        self.function, self.axes, self.matrix = function, axes, grid.basis.values(points).T * weights
        self.coordinates = fixed | {
            grid.axes[a].name: along(grid.axes[a].points(grid.cells[a], points), a, grid.dimension) for a in self.axes
        }
        self.shape = [len(grid.cells[a]) * len(points) if a in self.axes else 1 for a in range(grid.dimension)]
        scales = [np.repeat(np.sqrt(widths), grid.basis.size) for widths in grid.widths]
        self.scale = outer([scale if a in axes else np.ones(1) for a, scale in enumerate(scales)])

    def __call__(self, t: float) -> Array:
        values = np.broadcast_to(self.function(**self.coordinates, t=t), self.shape)
        for a in self.axes:
            values = per_cell(self.matrix, values, a)
        return values * self.scale


def point_mass(grid: Grid, point: Sequence[float]) -> Array:
    """A unit mass. On a face, the cells on either side take half each."""
    factors = []
    for a, (axis, x) in enumerate(zip(grid.axes, point)):
        factor = np.zeros((len(grid.cells[a]), grid.basis.size))
        wraps = axis.periodic and x in (axis.start, axis.end)
        for place in (axis.start, axis.end) if wraps else (x,):
            for cell, reference in grid.locate(a, place):
                outermost = grid.cells[a][cell] == (0 if reference < 0 else axis.cells - 1)
                share = 0.5 if abs(reference) == 1 and (axis.periodic or not outermost) else 1.0
                factor[cell] += share * grid.basis.values(np.array([reference]))[0] / np.sqrt(grid.widths[a][cell])
        factors.append(factor.ravel())
    return outer(factors)


@cache
def _lobatto(count: int) -> tuple[Array, Array, Array]:
    """Gauss-Lobatto points and weights on [0, 1], and the rows that give the top two Legendre coefficients."""
    points = np.concatenate([[-1], legendre.Legendre.basis(count - 1).deriv().roots(), [1]])
    to_legendre = np.linalg.inv(legendre.legvander(points, count - 1))
    return (points + 1) / 2, to_legendre[0], to_legendre[-2:]


class _Adaptive:
    """Halves boxes along their roughest axis until the function is resolved in each.

    The rule has points at a box's very ends, so that no jump can hide between the last point and the edge.
    A box is a row of each of three arrays: its local cell, and its start and size as fractions of that cell.
    """

    def __init__(self, grid: Grid, function: Function, axes: list[int], fixed: dict[str, float]) -> None:
        self.grid, self.function, self.axes, self.fixed = grid, function, axes, fixed
        self.pieces, extra, self.smooth = _EFFORT[len(axes)]
        count = grid.basis.degree + extra
        self.points, self.weights, self.tail = _lobatto(count + count % 2)  # even: a cell's centre is often special
        self.counts = [len(grid.cells[a]) for a in axes]
        self.starts = [grid.axes[a].edges(grid.cells[a]) for a in axes]
        self.result = np.zeros((math.prod(self.counts), grid.basis.size ** len(axes)))

    def project(self) -> Array:
        grid, d, m = self.grid, len(self.axes), self.grid.basis.size
        splits = np.array([-(-self.pieces // grid.axes[a].cells) for a in self.axes])
        cell, piece = np.divmod(np.indices(self.counts * splits).reshape(d, -1).T, splits)
        boxes = (cell, piece / splits, np.ones(cell.shape) / splits)
        copies = grid.comm.size // math.prod(grid.partition.pieces[a] for a in self.axes)
        per_box = len(self.points) ** d
        scale, budget, stride = 0.0, _BUDGET // per_box, max(1, _CHUNK // per_box)
        while True:
            with together(grid.comm):
                starts = range(0, max(1, len(boxes[0])), stride)
                parts = [self._integrate(*(column[i : i + stride] for column in boxes)) for i in starts]
            integrals, peak, error, axis = (np.concatenate(column) for column in zip(*parts))
            scale = max(scale, float(total(grid.comm, peak.max(initial=0), MPI.MAX)))
            rough = error > 1e-16 * scale
            count = int(total(grid.comm, rough.sum())) // copies
            budget -= 2 * count
            rough &= budget >= 0
            np.add.at(self.result, np.ravel_multi_index(tuple(boxes[0][~rough].T), self.counts), integrals[~rough])
            if count == 0 or budget < 0:
                break
            cell, start, size = (column[rough] for column in boxes)
            half = size * (axis[rough, None] == np.arange(d)) / 2
            boxes = (np.tile(cell, (2, 1)), np.concatenate([start, start + half]), np.tile(size - half, (2, 1)))
        result = self.result.reshape(*self.counts, *[m] * d).transpose([i + j for i in range(d) for j in (0, d)])
        return result.reshape([n if a in self.axes else 1 for a, n in enumerate(grid.shape)])

    def _integrate(self, cell: Array, start: Array, size: Array) -> tuple[Array, Array, Array, Array]:
        """For each box: the integrals against the basis, the largest value, the error, and the axis to halve."""
        grid, d, n = self.grid, len(self.axes), len(self.points)
        coordinates, rules, divisible, volume = {}, [], [], np.ones(len(cell))
        for i, a in enumerate(self.axes):
            axis, width = grid.axes[a], grid.widths[a][cell[:, i], None]
            fraction = start[:, i, None] + size[:, i, None] * self.points
            x = self.starts[i][cell[:, i], None] + width * fraction
            # Step just inside, so that a jump on a cell's face is seen from the cell's own side.
            length, rounding = width[:, 0] * size[:, i], 8 * np.spacing(max(abs(axis.start), abs(axis.end)))
            x[:, [0, -1]] += np.minimum(rounding, length / 1000)[:, None] * [1, -1]
            coordinates[axis.name] = x.reshape(len(x), *[n if j == i else 1 for j in range(d)])
            weights = np.sqrt(width) * size[:, i, None] * self.weights
            rules.append(grid.basis.values(2 * fraction - 1) * weights[..., None])
            divisible.append((length > 1024 * np.spacing(np.abs(x).max(axis=1))) & (size[:, i] > 2.0**-70))
            volume *= length / (axis.end - axis.start)
        values = np.broadcast_to(self.function(**self.fixed, **coordinates), (len(cell), *[n] * d))
        require_finite(self.function, values)
        others = tuple(range(1, d + 1))
        peak = np.abs(values).max(axis=others)
        tails = [np.abs(np.tensordot(values, self.tail, (i + 1, 1))).max(axis=others) for i in range(d)]
        roughness = np.array(tails) * divisible
        for rule in rules:
            values = values.reshape(len(cell), n, math.prod(values.shape[1:]) // n).transpose(0, 2, 1) @ rule
        error = np.where(roughness.max(axis=0) > self.smooth * peak, roughness.max(axis=0) * volume, 0.0)
        return values.reshape(len(cell), self.result.shape[1]), peak, error, roughness.argmax(axis=0)
