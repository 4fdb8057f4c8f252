"""A mesh in a result: its place in the file, and fields at points in its cells."""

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

_TILE = 2**12  # cells read at a time
_NOWHERE = np.iinfo(np.int64).max


def write_mesh(group: Any, mesh: Mesh, degree: int) -> None:
    group["points"], group["cells"], group["powers"] = mesh.points, mesh.cells, bernstein.powers(mesh.dimension, degree)
    group["zones"], group["pieces"] = mesh.zones.astype(np.int32), mesh.pieces.astype(np.int32)
    if mesh.bulges is not None:
        group["bulges"] = mesh.bulges
    for kind, groups in (("regions", mesh.regions), ("boundaries", mesh.boundaries)):
        for own in groups:
            group[f"{kind}/{own.key}"] = np.array(own.members, np.int32)
            group[f"{kind}/{own.key}"].attrs.update(number=own.number, name=own.name, inner=int(own.is_inner))


def read_mesh(group: Any) -> Mesh:
    def groups(kind: str) -> tuple[Group, ...]:
        found = (
            Group(int(own.attrs["number"]), own.attrs["name"], key, tuple(own[:].tolist()), bool(own.attrs["inner"]))
            for key, own in group.get(kind, {}).items()
        )
        return tuple(sorted(found))

    return Mesh(
        points=group["points"][:],
        cells=group["cells"][:],
        bulges=group["bulges"][:] if "bulges" in group else None,
        zones=group["zones"][:],
        pieces=group["pieces"][:],
        regions=groups("regions"),
        boundaries=groups("boundaries"),
    )


class MeshCells:
    def __init__(
        self, load: Callable[[], Mesh], count: int, degree: int, part: tuple[Shapes, Array] | None = None
    ) -> None:
        """In memory, a rank holds only a `part`: the shapes and numbers of its own cells."""
        self._load = load
        self.shape = (count,)
        self.degree = degree
        self.part = part

    @cached_property
    def mesh(self) -> Mesh:
        return self._load()

    @cached_property
    def _finder(self) -> Finder:
        return Finder(self.part[0] if self.part else self.mesh.shapes())

    @cached_property
    def bounds(self) -> Array:
        outer = self.mesh.shapes((self.mesh.pieces >= 0).any(axis=1))
        x = outer.place(bernstein.powers(self.mesh.dimension, 4) / 4)
        return np.column_stack([x.min(axis=(0, 1)), x.max(axis=(0, 1))])

    def find(self, points: Array, least: Callable[[Array], Array] | None = None, strict: bool = True) -> Found:
        """On a face, the first cell in the file's order. `least` takes a minimum over the ranks."""
        found = self._finder(points)
        ids = self.part[1][found.cells] if self.part else found.cells
        firsts = np.full(len(points), _NOWHERE)
        np.minimum.at(firsts, found.points, ids)
        firsts = least(firsts) if least else firsts
        if strict and _NOWHERE in firsts:
            place = ", ".join(f"{x:g}" for x in points[firsts.argmax()])
            raise InputError(f"the point ({place}) is outside the mesh. Ask only for points inside.")
        return Found(*(column[ids == firsts[found.points]] for column in found))

    def evaluate(self, found: Found, read: Callable[[tuple[slice, ...]], Array], derivative: int | None) -> Array:
        """At the points that were found."""
        values = np.empty(len(found.cells))
        for rows in grouped(np.arange(len(values)), found.cells // _TILE):
            cells = found.cells[rows]
            places = found.places[rows]
            if derivative is None:
                factors = bernstein.values(places, self.degree)
            else:
                gradients = self._finder.shapes[cells].metric(places[:, None])[0][:, 0, :, derivative]
                factors = np.einsum("pl,pli->pi", gradients, bernstein.slopes(places, self.degree))
            values[rows] = np.sum(factors * read((slice(cells.min(), cells.max() + 1),))[cells - cells.min()], axis=1)
        return values
