"""What the files need to know of a discretisation in space."""

from typing import Protocol

from ..mesh.shapes import Shapes
from ..runtime.parallel import Comm
from ..runtime.partition import Layout


class StoredSpace(Protocol):
    """A space that says where each rank's numbers belong in a file, whose arrays do not depend on the ranks."""

    comm: Comm
    size: int  # This is the number of unknowns on this rank.
    global_size: int
    degree: int

    @property
    def cell_layout(self) -> Layout:
        """Return which cells of a stored field each rank holds."""

    @property
    def node_layout(self) -> Layout:
        """Return which nodes of a stored state each rank holds."""

    def shapes(self) -> Shapes | None:
        """Return the shapes of this rank's cells if they are simplices, and None on a box."""
