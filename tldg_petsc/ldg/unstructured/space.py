"""A mesh of triangles or tetrahedra as a `Space`. It joins a rank's cells, operators, projections and measurements."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...mesh.jumps import squared_jumps
from ...mesh.mesh import BOUNDARY
from ...mesh.reference_interval import Basis
from ...mesh.shapes import Shapes
from ...model.functions import Array, Field, Function
from ...model.problem import Problem
from ...model.settings import Output
from ...model.terms import Tensor
from ...runtime.budget import SpaceSize
from ...runtime.parallel import MPI, Comm, PETSc, allreduce, collective_errors
from ...runtime.partition import Scattered
from .. import data
from ..definiteness import obliqueness
from ..interface import FrozenCoefficients
from ..load import Load
from ..medium import Medium
from ..operators import DiagonalOperator
from ..von_neumann import spectrum
from ..weak_form import Operators
from . import loads, measures
from .assembly import advection_of_one, assemble, divergence
from .boundary import MeshBoundary
from .cell_view import MeshCellView
from .cells import Cells
from .distribution import Part
from .gradient import Gradient
from .local_operators import LocalOperators
from .operators import MeshFaces, mesh_operators

# For each dimension, a row of the matrix couples this many cells, typically and at most. The stencils at degree 0 are
# wider. The typical number serves the estimates of cost, and the most serves preallocation.
_COUPLED = {2: (5, 10), 3: (7, 17)}
_COUPLED_AT_0 = {2: (20, 46), 3: (50, 161)}


def _row_lengths(problem: Problem) -> tuple[int, int]:
    """Return the typical and the greatest number of entries in a row."""
    typical, most = (_COUPLED if problem.degree else _COUPLED_AT_0)[problem.dimension]
    return typical * problem.modes[0], most * problem.modes[0]


def size_of(problem: Problem, ranks: int) -> SpaceSize:
    """Return the numbers of unknowns and of matrix entries, so that RAM can be checked before the space is built.

    The partitioner may give a rank up to 5% more cells than the mean.
    """
    return SpaceSize(problem.unknowns, math.ceil(1.05 * problem.unknowns / ranks), _row_lengths(problem)[0])


class MeshSpace:
    """The DG space on a mesh. It implements `Space`, whose methods are documented in `ldg/interface.py`."""

    def __init__(self, problem: Problem, output: Output, comm: Comm, part: Part, cleanup: ExitStack) -> None:
        self.problem = problem
        self.comm = comm
        self.degree = problem.degree
        self.species: tuple[str, ...] = ()
        self.preconditioners: Sequence[tuple[str, Any]] = ()
        cells = Cells(part, problem, comm)
        self.cells = cells
        self.size = cells.size
        self.global_size = problem.unknowns
        self.outlets = tuple(problem.outlets)
        self.extents = (round(self.global_size ** (1 / problem.dimension)),) * problem.dimension
        self.row_length, self.max_row_length = _row_lengths(problem)
        self.is_simplicial = True
        self.bandwidth: int | None = None
        most = comm.allreduce(part.owned, MPI.MAX)
        ids = part.ids[: part.owned]
        self.cell_layout = Scattered(problem.cells, (comm.size,), most, ids)
        self.node_layout = Scattered(problem.cells + problem.modes, (comm.size,), most * cells.basis.size, ids)
        self.symmetric = not problem.linear.advective
        self.closed = _is_closed(problem)
        self.one = cells.roots[cells.own].ravel()
        self.medium = Medium(self, problem)
        oblique = obliqueness(self, problem)
        with collective_errors(comm):
            self._local = LocalOperators(cells, problem, problem.linear.kappa)
            self._boundary = MeshBoundary(self._local, problem)
        self.reaction = self.medium.porosity * self.at_nodes(problem.linear.reaction)
        if problem.linear.lateral_inflow:
            self.reaction -= self.divergence.clip(max=0)
        self._mean_kappas = np.column_stack([kappa[cells.own].mean(axis=1) for kappa in self._local.kappa_diagonal])
        ratios = self._mean_kappas.max(axis=1) / self._mean_kappas.min(axis=1).clip(min=1e-100)
        self.anisotropy = float(allreduce(comm, (oblique * ratios.max()).clip(1, 1e8), MPI.MAX))
        self.cell_view = MeshCellView(cells)
        self._moments = measures.Moments(cells, problem)
        self._probes = measures.Probes(cells, output.probes) if output.probes else None
        self.functional_count = self._moments.count + len(output.probes)
        self._gradient = Gradient(self._local, cleanup) if output.gradient else None

    @cached_property
    def divergence(self) -> Array:
        return divergence(self._local, self.problem.linear)

    def lateral_inflow(self) -> Callable[[Array], Array]:
        return partial(np.multiply, self.divergence.clip(min=0))

    def divergence_of(self, flow: Sequence[Field]) -> Array:
        return divergence(self._local, replace(self.problem.linear, velocity=tuple(flow), is_discharge=True))

    def initial_state(self) -> Array:
        return data.initial_state(self)

    def point_mass(self, point: Sequence[float]) -> Array:
        return measures.point_mass(self.cells, point)

    def projected(self, field: Field) -> Array:
        return loads.projected(self.cells, field)

    def at_nodes(self, field: Field, **time: float) -> Array:
        with collective_errors(self.comm):
            values = self.cells.sample(field, self.cells.own, self.cells.basis.nodes, **time)
        return values.ravel()

    def range_of(self, field: Field, **time: float) -> tuple[float, float]:
        cells = self.cells
        points = np.vstack([cells.basis.nodes, 0.999 * np.eye(cells.dimension + 1) + 0.001 * cells.centre])
        with collective_errors(self.comm):
            values = cells.sample(field, cells.own, points, **time)
        low, high = allreduce(self.comm, [-values.min(), values.max()], MPI.MAX)
        return -float(low), float(high)

    def loads(self, trials: Sequence[float]) -> list[Load]:
        sources = data.source_loads(self, trials)
        return sources + data.marked_boundary_loads(self, loads.boundary_loads(self._boundary, self.problem, trials))

    def volume_loads(self, density: Function, trial_times: Sequence[float]) -> list[Load]:
        return loads.volume_loads(self.cells, density, trial_times)

    def at_probes(self, state: Array) -> Array:
        return self._probes(state) if self._probes else np.zeros(0)

    def outflow(self, u: Array) -> Array:
        return np.asarray(self._boundary.outflow_of_state @ u)

    def sample_points(self, count: int) -> dict[str, Array]:
        x, zones = (np.resize(own, (count, *own.shape[1:])) for own in self.cells.part.scattered)
        return {name: values[:, 0] for name, values in self.cells.variables(x[:, None], zones).items()}

    def free_setup_data(self) -> None:
        """Free nothing, since all that this space keeps is small beside the matrix."""

    def matrix(self, shift: float | Array) -> Any:
        return assemble(self._local, self.problem.linear, self.reaction + shift)

    def product(self) -> None:
        return None

    def row_sums(self) -> Array:
        rates = self.reaction + self._boundary.diffusion_of_one / self.one
        if self.symmetric and not any(piece.robin for piece in self.problem.linear.boundaries):
            return np.asarray(rates)
        return np.asarray(rates + advection_of_one(self._local, self.problem.linear))

    def p0_prolongation(self) -> Any:
        cells = self.cells
        columns = np.repeat(cells.part.numbers[cells.own], cells.basis.size).astype(PETSc.IntType)
        rows = np.arange(self.size + 1, dtype=PETSc.IntType), columns, self.one
        return PETSc.Mat().createAIJ([(self.size, None), (len(cells.own), None)], csr=rows, comm=self.comm)

    def p1_prolongation(self) -> Any:
        cells = self.cells
        owned, numbers = self.cells.part.vertices
        order = np.argsort(numbers, axis=1)
        columns = np.repeat(np.take_along_axis(numbers, order, axis=1), cells.basis.size, axis=0)
        values = cells.roots[cells.own, :, None] * cells.basis.nodes.T[order].swapaxes(1, 2)
        starts = (cells.dimension + 1) * np.arange(self.size + 1, dtype=PETSc.IntType)
        rows = starts, columns.ravel().astype(PETSc.IntType), values.ravel()
        return PETSc.Mat().createAIJ([(self.size, None), (owned, None)], csr=rows, comm=self.comm)

    def low_order_operator(self) -> None:
        return None

    def _speeds(self, varying: Sequence[FrozenCoefficients]) -> Array:
        """Return the magnitude of the velocity, as [cell, node]."""
        cells = self.cells
        squares = np.zeros((len(self.cells.own), self.cells.basis.size))
        for a, velocity in enumerate(self.problem.linear.velocity):
            speed = cells.sample(velocity, cells.own, cells.basis.nodes)
            squares += (speed + varying[a].speed.reshape(squares.shape) if varying else speed) ** 2
        return np.sqrt(squares)

    def cfl_rates(self, varying: Sequence[FrozenCoefficients] = ()) -> Array:
        with collective_errors(self.comm):
            speeds = self._speeds(varying)
        return np.ravel(speeds * (self.degree + 1) / self.cells.heights[self.cells.own].min(axis=1, keepdims=True))

    def eigenvalues(self, varying: Sequence[FrozenCoefficients] = ()) -> Iterator[Array]:
        """Yield the eigenvalues of a line of equal cells along the flow, for each of the most critical cells."""
        cells = self.cells
        capacity = np.broadcast_to(self.medium.capacity, self.size).reshape(len(cells.own), -1).min(axis=1)
        speed = self._speeds(varying).max(axis=1) / capacity
        kappas = [values[cells.own] for values in self._local.kappa_diagonal]
        kappas = [values + own.kappa.reshape(values.shape) for values, own in zip(kappas, varying)] or kappas
        kappa = np.min(kappas, axis=(0, 2)) / capacity
        width = cells.heights[cells.own].min(axis=1) / cells.dimension
        length = max(axis.end - axis.start for axis in self.problem.coordinates)
        courant = speed / width
        peclet = speed**2 / kappa.clip(min=1e-100)
        for cell in {courant.argmax(), peclet.argmax(), (courant * peclet).argmax()}:
            yield spectrum(Basis(max(1, self.degree)), speed[cell], kappa[cell], width[cell], length)

    @cached_property
    def _regions(self) -> set[str]:
        """Return the variables that the varying terms use, which include the names of the regions that they need."""
        functions = self.problem.varying.functions if self.problem.varying else []
        return set().union(
            *(own.variables for own in (*functions, *(piece.value for piece in self.problem.linear.boundaries)))
        )

    def shapes(self) -> Shapes:
        return self.cells.shapes[self.cells.own]

    def node_points(self) -> dict[str, Array]:
        cells = self.cells
        variables = cells.variables(cells.shapes[cells.own].place(cells.basis.nodes), cells.part.zones[cells.own])
        variables |= cells.arrays_at(self.problem.varying_arrays, cells.own, cells.basis.nodes)
        return {name: values.ravel() for name, values in variables.items()}

    def cell_ranges(self, values: Array) -> Array:
        own = self.cells.own
        if self.degree:
            return np.repeat(np.ptp(values.reshape(len(own), -1), axis=1), self.cells.basis.size)
        # A cell of degree 0 takes its slope from its neighbours, so those on this rank stand for its other nodes.
        others = self.cells.part.neighbours[0][own]
        others = np.where((others >= 0) & (others < len(own)), others, own[:, None])
        return np.asarray(np.ptp(np.column_stack([values, values[others]]), axis=1))

    def operators(
        self, kappa: Tensor, axes: Collection[int], materials: Mapping[int, Function], flow_axes: Collection[int]
    ) -> Operators:
        at_nodes = DiagonalOperator(self.comm, 1 / self.one)
        if not axes:
            return Operators({}, {}, at_nodes, {}, [])
        with collective_errors(self.comm):  # If a mesh has materials, all axes have the same.
            local = LocalOperators(self.cells, self.problem, kappa, materials.get(0))
        own = self.cells.own
        cells, faces = np.nonzero((local.lifts | local.between_materials | (local.others == BOUNDARY))[own])
        return mesh_operators(local, own, MeshFaces(local, cells, faces, regions=self._regions), at_nodes, flow_axes)

    def local_functionals(self, u: Array, stored: Array, out: Array) -> None:
        out[: self._moments.count] = self._moments.factors @ stored
        if self._probes:
            out[self._moments.count :] = self._probes(u)

    def series(self, sums: Array, norms: Array) -> dict[str, Array]:
        mass, centres, variances = self._moments.summarise(sums, norms)
        series = {"mass": mass, "probes": sums[:, self._moments.count :]}
        for axis, centre, variance in zip(self.problem.coordinates, centres, variances):
            series |= {f"centre_{axis.name}": centre, f"variance_{axis.name}": variance}
        return series

    def distance(self, u: Array, exact: Function, t: float) -> tuple[float, float]:
        return measures.distance(self.cells, u, exact, t)

    def coefficients(self, u: Array) -> Array:
        return np.asarray((u / self.one).reshape(len(self.cells.own), -1) @ self.cells.basis.to_bernstein.T)

    def fields(self, u: Array, t: float) -> dict[str, Array]:
        fields = {"u": self.coefficients(u)}
        if self._gradient:
            for a, axis in enumerate(self.problem.coordinates):
                fields[f"p_{axis.name}"] = self.coefficients(self._gradient(a, u, t))
        return fields

    def refined(self, coarse: "MeshSpace", u: Array) -> Array:
        return measures.refine(coarse.cells, u, self.cells)

    def squared_errors(self, u: Array) -> Array:
        cells = self.cells
        if not any(map(self.problem.moves_along, range(cells.dimension))):  # A jump is then no sign of an error.
            return np.zeros(len(cells.own))
        coefficients = self.coefficients(u)
        known = np.vstack([coefficients, self._of_ghosts(coefficients)])
        return squared_jumps(cells.shapes, cells.part.neighbours, cells.own, known, self.degree)

    def leaked_fraction(self, duration: float) -> float:
        if self.anisotropy == 1:
            return 0.0
        return measures.leaked_fraction(self.cells, self._mean_kappas, self.problem, duration)

    def _of_ghosts(self, values: Array) -> Array:
        """Return the ghost cells' rows of an array that has a row for each own cell. It is collective."""
        wanted = self.cells.unknowns(self.cells.all[len(self.cells.own) :])
        whole = PETSc.Vec().createWithArray(values.ravel(), (self.size, self.global_size), comm=self.comm)
        ghosts = PETSc.Vec().createSeq(len(wanted), comm=PETSc.COMM_SELF)
        places = PETSc.IS().createGeneral(wanted, comm=PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(whole, places, ghosts, None)
        scatter.scatter(whole, ghosts)
        found = np.array(ghosts.array_r).reshape(-1, values.shape[1])
        for item in (scatter, places, ghosts, whole):
            item.destroy()
        return found


def _is_closed(problem: Problem) -> bool:
    """Return whether the linear part has no reaction, and no boundary through which it takes mass away."""
    kinds = ("flux",) if problem.linear.advective else ("flux", "neumann")
    has_no_sink = problem.linear.reaction.is_zero and not problem.linear.lateral_inflow
    return has_no_sink and all(piece.kind in kinds for piece in problem.linear.boundaries)
