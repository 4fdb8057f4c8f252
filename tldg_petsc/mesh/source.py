"""What every rank knows of a mesh. Only rank 0 loads the whole of it."""

from collections.abc import Callable
from dataclasses import dataclass

from ..model.geometry import Triangulation
from .mesh import Group, Mesh
from .refinement import refined

OTHER = "other"  # the outflow through faces that are in no group


@dataclass(frozen=True)
class MeshSource(Triangulation):
    read: Callable[[], Mesh]
    refine: int
    dimension: int
    cells: int  # once refined
    piece_count: int
    regions: dict[str, Group]  # by their variables
    boundaries: tuple[Group, ...]

    def levels(self) -> list[Mesh]:
        """From the file's to the finest."""
        meshes = [self.read()]
        for _ in range(self.refine):
            meshes.append(refined(meshes[-1]))
        return meshes

    def finest(self) -> Mesh:
        return self.levels()[-1]

    @property
    def outlets(self) -> dict[str, tuple[int, ...]]:
        """The pieces of each boundary that has an outflow."""
        outlets = {group.key: group.members for group in self.boundaries if group.members}
        rest = set(range(self.piece_count)).difference(*outlets.values())
        if rest:
            outlets[OTHER if OTHER not in outlets else f"{OTHER}_0"] = tuple(rest)
        return outlets
