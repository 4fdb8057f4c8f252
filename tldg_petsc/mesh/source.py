"""The description of a mesh that every rank holds. Only rank 0 loads and refines the whole mesh for a run."""

from collections.abc import Callable
from dataclasses import dataclass

from ..model.geometry import Triangulation
from .mesh import Group, Mesh
from .refinement import refined

_UNGROUPED_OUTLET = "other"  # This names the outflow through the boundary faces that are in no group.


@dataclass(frozen=True)
class MeshSource(Triangulation):
    """A mesh's sizes and groups, with the means to load the mesh itself."""

    read: Callable[[], Mesh]  # This returns the mesh before any refinement.
    refine: int  # The mesh is refined uniformly this many times.
    dimension: int
    cells: int  # This counts the cells after refinement.
    piece_count: int  # The boundary has this many pieces, as `mesh.mesh` defines them.
    regions: dict[str, Group]  # Each key is the variable that stands for the region in expressions.
    boundaries: tuple[Group, ...]

    def levels(self) -> list[Mesh]:
        """Return the mesh as it was read, followed by each of its refinements."""
        meshes = [self.read()]
        for _ in range(self.refine):
            meshes.append(refined(meshes[-1]))
        return meshes

    def finest(self) -> Mesh:
        return self.levels()[-1]

    @property
    def outlets(self) -> dict[str, tuple[int, ...]]:
        """Return the pieces of each group that has faces on the boundary. Any other pieces form one more outlet."""
        outlets = {group.key: group.members for group in self.boundaries if group.members}
        rest = set(range(self.piece_count)).difference(*outlets.values())
        if rest:
            name = f"{_UNGROUPED_OUTLET}_0" if _UNGROUPED_OUTLET in outlets else _UNGROUPED_OUTLET
            outlets[name] = tuple(rest)
        return outlets
