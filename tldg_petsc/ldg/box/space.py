"""A box in one, two or three dimensions as a `Space`. It joins the grid, operators, projections and measurements."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...model.functions import AXES, Array, Field, Function
from ...model.problem import Problem
from ...model.settings import Output
from ...model.terms import Tensor
from ...runtime.budget import SpaceSize
from ...runtime.parallel import MPI, Comm, allreduce, collective_errors
from ...runtime.partition import Partition
from ...solvers.operators import Product
from .. import data
from ..definiteness import obliqueness
from ..interface import FrozenCoefficients
from ..load import Load
from ..medium import Medium, is_one
from ..sampling import require_finite
from ..weak_form import Operators
from . import assembly, jumps, loads, measures, waves
from .cell_view import BoxCellView
from .coefficients import Coefficient
from .cross_terms import CrossTerms
from .gradient import Gradient
from .grid import Grid
from .kronecker.by_species import BySpecies
from .kronecker.diagonalisation import Diagonalisation
from .lines import REACH, LineOperator, Lines
from .low_order import are_cell_means_too_coarse, finite_volumes
from .operators import box_operators, node_points
from .outflow import Outflow
from .projection import point_mass, project
from .tensors import along

PRECONDITIONERS = (("diagonalisation", Diagonalisation), ("diagonalisation", BySpecies))
# From this many unknowns on, applying the operator line by line saves enough RAM and time to repay importing SciPy.
_LARGE = 100_000
# The multiples of these numbers, modulo 1, spread evenly through a cube. They are Roberts' sequence R3.
_IRRATIONAL = (0.8191725134, 0.6710436067, 0.5497004779)


def _separates(problem: Problem) -> bool:
    """Return whether A is a Kronecker sum of line operators, and is large enough to be applied without a matrix."""
    linear = problem.linear
    own = [(field, AXES[a]) for a in range(problem.dimension) for field in (linear.kappa[a, a], linear.velocity[a])]
    alike = all(isinstance(field, Function) and field.variables <= {name} for field, name in own)
    is_large = problem.dimension > 1 and problem.unknowns >= _LARGE
    return alike and is_large and not (problem.varying or problem.formula or linear.cross_entries)


def _row_lengths(problem: Problem) -> tuple[int, int]:
    """Return the typical and the greatest number of entries in a row. A cross term couples nodes within a plane."""
    m = problem.degree + 1
    planes = sum(a < b for a, b in problem.diffusion.kappa)
    return 3 * m * problem.dimension + 7 * m**2 * planes, (2 * REACH + 1) * m * problem.dimension + 9 * m**2 * planes


def size_of(problem: Problem, partition: Partition) -> SpaceSize:
    """Return the numbers of unknowns and of matrix entries, so that RAM can be checked before the box is built."""
    on_a_rank = partition.largest * (problem.degree + 1) ** problem.dimension
    return SpaceSize(problem.unknowns, on_a_rank, _row_lengths(problem)[0], _separates(problem))


class Box:
    """The DG space on a tensor grid. It implements `Space`, whose methods are documented in `ldg/interface.py`."""

    def __init__(self, problem: Problem, output: Output, comm: Comm, partition: Partition, cleanup: ExitStack) -> None:
        self.problem = problem
        self.comm = comm
        self.degree = problem.degree
        self._cleanup = cleanup
        self.species: tuple[str, ...] = ()
        self.preconditioners: Sequence[tuple[str, Any]] = PRECONDITIONERS
        grid = Grid(problem, comm, partition)
        self.grid = grid
        self.size = grid.size
        self.global_size = grid.global_size
        self.extents = grid.global_shape
        self.cell_layout = grid.partition
        self.node_layout = grid.layout
        self.bandwidth = REACH * grid.basis.size if grid.dimension == 1 else None
        self.row_length, self.max_row_length = _row_lengths(problem)
        self.is_simplicial = False
        self.medium = Medium(self, problem)
        self.anisotropy = obliqueness(self, problem)
        self.symmetric = not problem.linear.advective
        self.closed = _is_closed(grid, problem)
        self._line_operators: list[LineOperator] | None = assembly.line_operators(grid)
        self._cross_terms = CrossTerms(grid, cleanup) if problem.linear.cross_entries else None
        self.reaction = self._reaction()
        self.outlets = tuple(problem.outlets)
        self._outflow = Outflow(grid, self.line_operators)
        self.cell_view = BoxCellView(grid, problem)
        self._moments = measures.Moments(grid)
        self._probes = measures.Probes(grid, output.probes) if output.probes else None
        self.functional_count = self._moments.count + len(output.probes)
        self._gradient = Gradient(grid, cleanup) if output.gradient else None

    @cached_property
    def one(self) -> Array:
        return self.grid.constant().ravel()

    def _reaction(self) -> Array:
        """Return the reaction and the withdrawal, with length 1 on any axis along which they are plainly constant."""
        linear = self.problem.linear
        porosity = self.medium.porosity
        rates = assembly.reaction_rates(self.grid, self.problem)
        if not (linear.reaction.is_zero or is_one(porosity)):
            rates = rates * (np.reshape(porosity, self.grid.shape) if np.ndim(porosity) else porosity)
        return rates - self.divergence.clip(max=0).reshape(self.grid.shape) if linear.lateral_inflow else rates

    @cached_property
    def divergence(self) -> Array:
        return assembly.divergence(self.grid)

    def lateral_inflow(self) -> Callable[[Array], Array]:
        within_cells = self.divergence.clip(min=0)
        at_jumps = assembly.tributaries(self.grid)
        return lambda concentration: within_cells * concentration + at_jumps(concentration)

    def divergence_of(self, flow: Sequence[Field]) -> Array:
        linear = replace(self.problem.linear, velocity=tuple(flow), is_discharge=True)
        return assembly.divergence(Grid(self.problem, self.comm, self.cell_layout, linear))

    def initial_state(self) -> Array:
        return data.initial_state(self)

    def point_mass(self, point: Sequence[float]) -> Array:
        return point_mass(self.grid, point).ravel()

    def projected(self, field: Field) -> Array:
        return project(self.grid, field).ravel()

    def at_nodes(self, field: Field, **time: float) -> Array:
        grid = self.grid
        with collective_errors(self.comm):
            if time:
                values = grid.sample(field, grid.cells, [grid.basis.nodes] * grid.dimension, **time)
                require_finite(field, values)
            else:
                values = Coefficient(grid, field, grid.cells, range(grid.dimension)).at_nodes()
        return np.broadcast_to(values, grid.shape).ravel()

    def range_of(self, field: Field, **time: float) -> tuple[float, float]:
        grid = self.grid
        nodal = self.at_nodes(field, **time)
        with collective_errors(self.comm):
            near_corners = grid.sample(field, grid.cells, [np.array([-0.999, 0.999])] * grid.dimension, **time)
            require_finite(field, near_corners)
        ends = [-min(nodal.min(), near_corners.min()), max(nodal.max(), near_corners.max())]
        low, high = allreduce(self.comm, ends, MPI.MAX)
        return -float(low), float(high)

    def loads(self, trials: Sequence[float]) -> list[Load]:
        sources = data.source_loads(self, trials)
        of_boundaries = list(loads.boundary_loads(self.grid, self.line_operators, -1.0, trials, self._outflow))
        if self._cross_terms:
            of_boundaries = self._cross_terms.with_loads(of_boundaries)
        return sources + data.marked_boundary_loads(self, of_boundaries)

    def volume_loads(self, density: Function, trial_times: Sequence[float]) -> list[Load]:
        return loads.volume_loads(self.grid, density, trial_times)

    def outflow(self, u: Array) -> Array:
        return self._outflow(u) + self._cross_terms.outflow(u) if self._cross_terms else self._outflow(u)

    def at_probes(self, state: Array) -> Array:
        return self._probes(state) if self._probes else np.zeros(0)

    def sample_points(self, count: int) -> dict[str, Array]:
        fractions = np.outer(_IRRATIONAL, np.arange(1, count + 1)) % 1
        return {axis.name: axis.start + (axis.end - axis.start) * s for axis, s in zip(self.grid.axes, fractions)}

    @property
    def line_operators(self) -> list[LineOperator]:
        """Return the part of the steady operator A along each axis."""
        if self._line_operators is None:
            self._line_operators = assembly.line_operators(self.grid)
        return self._line_operators

    def free_setup_data(self) -> None:
        self._line_operators = None

    def diagonal(self, shift: float | Array) -> Array:
        """Return the reaction plus the shift, with length 1 on any axis along which it is constant."""
        return np.asarray(self.reaction + (np.reshape(shift, self.grid.shape) if np.ndim(shift) else shift))

    def matrix(self, shift: float | Array) -> Any:
        matrix = assembly.assemble(self.grid, self.line_operators, self.diagonal(shift))
        if self._cross_terms:
            self._cross_terms.add_to(matrix)
        return matrix

    def product(self) -> Product | None:
        if not _separates(self.problem):
            return None
        from .product import LineProduct  # Importing SciPy would slow a small run down.

        return LineProduct(self.grid, self.line_operators, self.reaction, self._cleanup)

    def row_sums(self) -> Array:
        operators = self.line_operators
        with collective_errors(self.comm):
            rates = sum((Lines(self.grid, operator.axis).row_sums(operator) for operator in operators), self.reaction)
        rates = np.broadcast_to(rates, self.grid.shape).ravel()
        return rates + self._cross_terms.image_of_one() / self.one if self._cross_terms else rates

    def p0_prolongation(self) -> Any:
        return assembly.p0_prolongation(self.grid)

    def p1_prolongation(self) -> None:
        return None

    def low_order_operator(self) -> Callable[[float | Array], Any] | None:
        if not (self.symmetric and self.degree and are_cell_means_too_coarse(self.grid, self.line_operators)):
            return None
        return lambda shift: finite_volumes(self.grid, self.diagonal(shift))

    def cfl_rates(self, varying: Sequence[FrozenCoefficients] = ()) -> Array:
        grid = self.grid
        m = self.grid.basis.size
        rates: Array = np.zeros(grid.shape)
        with collective_errors(self.comm):
            for a, (axis, widths) in enumerate(zip(grid.axes, grid.widths)):
                speed = grid.sample(axis.velocity, grid.cells, [grid.basis.nodes] * grid.dimension)
                if varying:
                    speed = speed + varying[a].speed.reshape(grid.shape)
                rates += np.abs(speed) / along(np.repeat(widths / m, m), a, grid.dimension)
        return rates.ravel()

    def eigenvalues(self, varying: Sequence[FrozenCoefficients] = ()) -> Iterator[Array]:
        return waves.where_flow_is_strongest(self.grid, varying, self.medium.capacity)

    def shapes(self) -> None:
        return None

    def node_points(self) -> dict[str, Array]:
        return node_points(self.grid, self.problem.varying_arrays)

    def cell_ranges(self, values: Array) -> Array:
        by_cell = values.reshape([length for cells in self.grid.cells for length in (len(cells), self.degree + 1)])
        ranges = np.ptp(by_cell, axis=tuple(range(1, by_cell.ndim, 2)), keepdims=True)
        return np.broadcast_to(ranges, by_cell.shape).ravel()

    def grid_with(self, kappa: Tensor) -> Grid:
        """Return a grid with this box's cells and the given kappa."""
        return Grid(self.problem, self.comm, self.cell_layout, replace(self.problem.linear, kappa=kappa))

    def operators(
        self, kappa: Tensor, axes: Collection[int], materials: Mapping[int, Function], flow_axes: Collection[int]
    ) -> Operators:
        return box_operators(self.grid_with(kappa), self.problem, kappa, axes, materials, flow_axes)

    def local_functionals(self, u: Array, stored: Array, out: Array) -> None:
        out[: self._moments.count] = self._moments(stored)
        if self._probes:
            out[self._moments.count :] = self._probes(u)

    def series(self, sums: Array, norms: Array) -> dict[str, Array]:
        mass, centres, variances = self._moments.summarise(sums, norms)
        series = {"mass": mass, "probes": sums[:, self._moments.count :]}
        for axis, centre, variance in zip(self.grid.axes, centres, variances):
            series |= {f"centre_{axis.name}": centre, f"variance_{axis.name}": variance}
        return series

    def distance(self, u: Array, exact: Function, t: float) -> tuple[float, float]:
        return measures.distance(self.grid, u, exact, t)

    def coefficients(self, u: Array) -> Array:
        return self.grid.legendre(u)

    def fields(self, u: Array, t: float) -> dict[str, Array]:
        fields = {"u": self.coefficients(u)}
        if self._gradient:
            for a, axis in enumerate(self.grid.axes):
                fields[f"p_{axis.name}"] = self.coefficients(self._gradient(a, u, t))
        return fields

    def refined(self, coarse: "Box", u: Array) -> Array:
        return measures.refine(coarse.grid, u, self.grid)

    def squared_errors(self, u: Array) -> Array:
        has_jumps = [axis.cells > 1 and self.problem.moves_along(a) for a, axis in enumerate(self.grid.axes)]
        return jumps.squared_errors(self.grid, u, has_jumps).ravel()

    def leaked_fraction(self, duration: float) -> float:
        return 0.0  # The faces of a box follow the axes.


def _is_closed(grid: Grid, problem: Problem) -> bool:
    """Return whether the linear part has no reaction, and no boundary through which it takes mass away."""
    has_no_sink = problem.linear.reaction.is_zero and not problem.linear.lateral_inflow
    return has_no_sink and all(
        boundary.kind in ("periodic", "flux") or (boundary.kind == "neumann" and axis.velocity.is_zero)
        for axis in grid.axes
        for boundary in axis.boundaries
    )
