"""What fast diagonalisation needs of a box."""

from typing import Protocol

from ....model.functions import Array
from ....model.terms import Tensor
from ..grid import Grid
from ..lines import LineOperator


class TensorSpace(Protocol):
    """A space whose operator is a sum of operators along the grid lines of each axis, and a diagonal."""

    grid: Grid
    reaction: Array

    @property
    def line_operators(self) -> list[LineOperator]:
        """Return the part of the operator along each axis."""

    def diagonal(self, shift: float | Array) -> Array:
        """Return the reaction plus the shift."""

    def grid_with(self, kappa: Tensor) -> Grid:
        """Return a grid with this box's cells and the given kappa."""
