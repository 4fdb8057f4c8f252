"""One rank's cells of a mesh with their basis, and the user's functions at points in them.

A state has a row of values for each own cell: those at its nodes, times the roots of their weights.
"""

from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...mesh.reference_simplex import Simplex, quadrature
from ...mesh.shapes import Shapes
from ...mesh.source import MeshSource
from ...model.functions import AXES, Array, CellValues, Field
from ...model.problem import Problem
from ...runtime.parallel import Comm, PETSc, collective_errors
from ..sampling import require_finite
from .distribution import Part

_AT_A_TIME = 2**19  # numbers in the largest array of a batch
_INSIDE = 1e-9  # so that a coefficient that jumps on a face is taken on the cell's own side


def batches(cells: Array, numbers_each: int) -> Iterator[Array]:
    stride = max(1, _AT_A_TIME // numbers_each)
    return (cells[first : first + stride] for first in range(0, len(cells), stride))


def just_inside(points: Array) -> Array:
    return np.asarray(points + _INSIDE * (1 / points.shape[-1] - points))


class Cells:
    def __init__(self, part: Part, problem: Problem, comm: Comm) -> None:
        assert isinstance(problem.mesh, MeshSource)
        self.part = part
        self.comm = comm
        self.regions = problem.mesh.regions
        self.dimension = problem.dimension
        self.shapes = part.shapes
        self.basis = basis = Simplex(problem.dimension, problem.degree)
        self.own = np.arange(part.owned)
        self.all = np.arange(len(part.ids))
        self.size = part.owned * basis.size
        self.centre = np.full((1, self.dimension + 1), 1 / (self.dimension + 1))
        self.face_rule = quadrature(self.dimension - 1, 2 * basis.degree + 2)
        self.face_points = basis.on_faces(self.face_rule.points)
        self._arrays: dict[CellValues, Array] = {}
        with collective_errors(comm):
            self.roots = np.sqrt(self._weights())
        self.volumes = np.sum(self.roots**2, axis=1)

    def _weights(self) -> Array:
        """The integrals of the basis functions."""
        points, weights = quadrature(self.dimension, self.basis.degree + self.dimension)
        rule = self.basis.values(points) * weights[:, None]
        parts = []
        for cells in batches(self.all, 9 * len(weights)):
            parts.append(np.broadcast_to(self.shapes[cells].metric(points)[1], (len(cells), len(weights))) @ rule)
        if not np.concatenate(parts).min() > 0:
            raise InputError(
                "-tldg_mesh: a curved cell is too distorted for this degree. Use -tldg_refine 1, or mesh finer."
            )
        return np.concatenate(parts)

    def mass(self, cells: Array) -> Array:
        """The true mass matrices, for values at the nodes."""
        if self.shapes.bulges is None:
            return np.asarray(self.volumes[cells, None, None] * self.basis.mass)
        points, weights = quadrature(self.dimension, 2 * self.basis.degree + self.dimension)
        values = self.basis.values(points)
        products = (values[:, :, None] * values[:, None, :]).reshape(len(weights), -1)
        return np.asarray(self.shapes[cells].metric(points)[1] * weights @ products).reshape(-1, *self.basis.mass.shape)

    def normals(self, cells: Array, faces: Array) -> Array:
        """At the points of one face of each cell, times the areas that they stand for."""
        return np.asarray(self.shapes[cells].normals(self.face_points[faces], faces) * self.face_rule.weights[:, None])

    @cached_property
    def chord_normals(self) -> Array:
        """Those of every face's plane, as [cell, face, axis], times its area."""
        gradients, volumes = Shapes(self.shapes.vertices, None).metric(self.centre)
        gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)[:, 0]
        return np.asarray(-self.dimension * volumes[..., None] * gradients)

    @cached_property
    def heights(self) -> Array:
        """Of each cell over each face."""
        return np.asarray(self.dimension * self.volumes[:, None] / np.linalg.norm(self.chord_normals, axis=-1))

    def unknowns(self, cells: Array) -> Array:
        """The global numbers of some cells' nodes, joined along the last axis; -1 for a cell that is none."""
        numbers = self.part.numbers[cells][..., None] * self.basis.size + np.arange(self.basis.size)
        numbers = np.where(cells[..., None] >= 0, numbers, -1).astype(PETSc.IntType)
        return numbers.reshape(*cells.shape[:-1], cells.shape[-1] * self.basis.size)

    def variables(self, x: Array, zones: Array, wanted: Collection[str] | None = None) -> dict[str, Array]:
        """The coordinates [cell, point, axis] by name, and the indicators of the `wanted` regions, or of all."""
        variables = dict(zip(AXES, np.moveaxis(x, -1, 0)))
        for name, group in self.regions.items():
            if wanted is None or name in wanted:
                variables[name] = np.broadcast_to(np.isin(zones, group.members)[:, None] * 1.0, x.shape[:-1])
        return variables

    def sample(self, field: Field, cells: Array, points: Array, **time: float) -> Array:
        """As [cell, point]."""
        if isinstance(field, CellValues):
            if field not in self._arrays:
                self._arrays[field] = field.read([self.part.ids])
            values = self._arrays[field][cells, None]
        elif field.variables - {"t"} and len(cells):
            variables = self.variables(self.shapes[cells].place(points), self.part.zones[cells], field.variables)
            values = field(**variables, **time)
        else:
            values = field(**time) if len(cells) else np.zeros(())
        require_finite(field, values)
        return np.broadcast_to(values, (len(cells), points.shape[-2]))
