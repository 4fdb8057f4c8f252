"""What the search for cells needs of a box or a mesh, and what it returns."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ..diagnostics.space_error import SpaceError
from ..model.functions import Array
from ..model.problem import Problem
from ..model.settings import Settings

# No cell is made smaller than this fraction of the domain. Its nodes' positions then still have five digits.
FINEST = 1e-11


class Choice(NamedTuple):
    """The outcome of a search."""

    options: dict[str, object]  # These options give the `settings`, when they are added to the user's.
    settings: Settings
    errors: SpaceError | None  # This is None if no pass was made.


class Refinement(NamedTuple):
    """Some finer cells."""

    options: dict[str, object]  # These options give them, when they are added to the user's.
    cells: int


class Refiner(Protocol):
    """Makes finer cells. Every rank computes the same ones, without communicating."""

    def first_cells(self, problem: Problem) -> Refinement:
        """Return the cells for the first pass, which already fit the data as far as that can be seen beforehand."""

    def refined(self, problem: Problem, error_ratios: Sequence[Array]) -> Refinement:
        """Return cells that are expected to bring the `error_ratios`, which `marking` defines, down to 1."""

    def place_of(self, problem: Problem, error_ratios: Sequence[Array]) -> dict[str, float]:
        """Return the coordinates of the place where the error ratio is largest."""
