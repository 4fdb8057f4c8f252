"""This module stores a mesh in a result, reads it back, and evaluates a stored field at points in its cells.

In each cell, a field is a combination of the Bernstein polynomials of the barycentric coordinates.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..mesh import bernstein
from ..mesh.finder import Finder, Found
from ..mesh.mesh import Group, Mesh
from ..mesh.shapes import Shapes
from ..model.functions import Array
from .box_cells import grouped

# At most this many consecutive cells are read at a time. More would read much that scattered points do not need, and
# fewer would take many reads.
_CELLS_PER_TILE = 2**12
# This is the cell number of a point that lies in no cell. Any real cell beats it when a minimum is taken.
_NO_CELL = np.iinfo(np.int64).max


def write_mesh(group: Any, mesh: Mesh, degree: int) -> None:
    """Write a mesh into an HDF5 group, with the exponents of the Bernstein polynomials of the given degree."""
    group["points"] = mesh.points
    group["cells"] = mesh.cells
    group["powers"] = bernstein.powers(mesh.dimension, degree)
    group["zones"] = mesh.zones.astype(np.int32)
    group["pieces"] = mesh.pieces.astype(np.int32)
    if mesh.bulges is not None:
        group["bulges"] = mesh.bulges
    for kind, physical_groups in (("regions", mesh.regions), ("boundaries", mesh.boundaries)):
        for physical in physical_groups:
            path = f"{kind}/{physical.key}"
            group[path] = np.array(physical.members, np.int32)
            group[path].attrs.update(number=physical.number, name=physical.name, inner=int(physical.is_inner))


def read_mesh(group: Any) -> Mesh:
    """Return the mesh that `write_mesh` put into an HDF5 group."""

    def physical_group(key: str, dataset: Any) -> Group:
        attrs = dataset.attrs
        return Group(int(attrs["number"]), attrs["name"], key, tuple(dataset[:].tolist()), bool(attrs["inner"]))

    def physical_groups(kind: str) -> tuple[Group, ...]:
        return tuple(sorted(physical_group(key, dataset) for key, dataset in group.get(kind, {}).items()))

    return Mesh(
        points=group["points"][:],
        cells=group["cells"][:],
        bulges=group["bulges"][:] if "bulges" in group else None,
        zones=group["zones"][:],
        pieces=group["pieces"][:],
        regions=physical_groups("regions"),
        boundaries=physical_groups("boundaries"),
    )


class MeshCells:
    """The cells of a result on a mesh. The mesh itself is loaded only when it is first needed."""

    def __init__(
        self, load: Callable[[], Mesh], count: int, degree: int, part: tuple[Shapes, Array] | None = None
    ) -> None:
        """For a result in RAM, `part` has the shapes of this rank's cells and their numbers in the whole mesh."""
        self._load = load
        self.shape = (count,)
        self.degree = degree
        self.part = part

    def none_held(self) -> "MeshCells":
        """Return the cells of a result in RAM as a rank sees them that holds none."""
        assert self.part
        return MeshCells(self._load, self.shape[0], self.degree, (self.part[0][:0], self.part[1][:0]))

    @cached_property
    def mesh(self) -> Mesh:
        return self._load()

    @cached_property
    def _finder(self) -> Finder:
        return Finder(self.part[0] if self.part else self.mesh.shapes())

    @cached_property
    def bounds(self) -> Array:
        """Return the mesh's bounding box, as [axis, lower or upper].

        A curved side may bulge beyond its vertices, so each cell at the boundary is sampled on a lattice that divides
        its edges into four.
        """
        outer = self.mesh.shapes((self.mesh.pieces >= 0).any(axis=1))
        x = outer.place(bernstein.powers(self.mesh.dimension, 4) / 4)
        return np.column_stack([x.min(axis=(0, 1)), x.max(axis=(0, 1))])

    def find(self, points: Array, min_over_ranks: Callable[[Array], Array] | None = None, strict: bool = True) -> Found:
        """Return the points that lie in this rank's cells, each with its cell and its barycentric coordinates.

        A point on a face belongs to the cell that comes first in the file, whichever rank holds that. A point outside
        the mesh is an error if `strict` is true, and is otherwise left out.
        """
        located = Found(np.zeros(0, int), np.zeros(0, int), np.zeros((0, points.shape[1] + 1)))
        if not self.part or len(self.part[1]):
            located = self._finder(points)
        cell_numbers = self.part[1][located.cells] if self.part else located.cells
        first_cells = np.full(len(points), _NO_CELL)
        np.minimum.at(first_cells, located.points, cell_numbers)
        if min_over_ranks:
            first_cells = min_over_ranks(first_cells)
        if strict and _NO_CELL in first_cells:
            place = ", ".join(f"{x:g}" for x in points[first_cells.argmax()])
            raise InputError(f"the point ({place}) is outside the mesh. Ask only for points inside.")
        is_first = cell_numbers == first_cells[located.points]
        return Found(*(column[is_first] for column in located))

    def evaluate(self, located: Found, read: Callable[[tuple[slice, ...]], Array], derivative: int | None) -> Array:
        """Return a field at the points that `find` located, or its derivative along the axis numbered `derivative`.

        Given a slice of the cells, `read` returns their coefficients.
        """
        values = np.empty(len(located.cells))
        for rows in grouped(np.arange(len(values)), located.cells // _CELLS_PER_TILE):
            cells = located.cells[rows]
            places = located.places[rows]
            if derivative is None:
                factors = bernstein.values(places, self.degree)
            else:
                # The chain rule takes the polynomials' derivatives by the barycentric coordinates l, which are
                # [point, l, polynomial], times the derivatives of those coordinates along the axis, [point, l].
                gradients = self._finder.shapes[cells].metric(places[:, None])[0][:, 0, :, derivative]
                factors = np.einsum("pl,pli->pi", gradients, bernstein.slopes(places, self.degree))
            tile = slice(cells.min(), cells.max() + 1)
            values[rows] = np.sum(factors * read((tile,))[cells - tile.start], axis=1)
        return values
