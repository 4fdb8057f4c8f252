"""What the operators of an equation must know of the problem."""

from dataclasses import dataclass

import numpy as np

from ..expressions.tree import Node, evaluate, variables_of
from ..model.functions import AXES
from ..model.geometry import Axis, Coordinate
from .sums import number_and_factors

# The sign of a coefficient is sampled at this fraction of each axis. The very middle is too often a zero.
_SAMPLED_AT = 0.5137


@dataclass(frozen=True)
class Domain:
    """The coordinates, the names of a mesh's regions, and the names of all the species."""

    coordinates: tuple[Coordinate, ...]
    regions: tuple[str, ...]
    species: tuple[str, ...]
    of_time: tuple[str, ...] = ("t",)  # These variables depend on the time alone.

    @property
    def dimension(self) -> int:
        return len(self.coordinates)

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: self.dimension]

    @property
    def of_place(self) -> frozenset[str]:
        """Return the variables that depend on the place alone."""
        return frozenset((*self.axes, *self.regions))

    @property
    def of_data(self) -> frozenset[str]:
        """Return the variables that are known beforehand."""
        return self.of_place.union(self.of_time)

    @property
    def is_box(self) -> bool:
        return isinstance(self.coordinates[0], Axis)

    @property
    def curvature(self) -> int:
        """Return the power of x that the area of a surface across the first axis is proportional to."""
        first = self.coordinates[0]
        return first.curvature if isinstance(first, Axis) else 0

    def sample(self, tree: Node, **others: float) -> float:
        """Return the value of a tree near the middle of the domain. All regions count as present there."""
        point = {own.name: own.start + _SAMPLED_AT * (own.end - own.start) for own in self.coordinates}
        with np.errstate(all="ignore"):
            return float(evaluate(tree, point | dict.fromkeys(self.regions, 1.0) | others))

    def sign_of(self, tree: Node) -> float:
        """Return -1 if the tree is plainly negative, and otherwise 1. Time and the species count as positive."""
        if variables_of(tree) <= self.of_place:
            return -1.0 if self.sample(tree) < 0 else 1.0
        match tree:
            case ("+", first, second):
                return max(self.sign_of(first), self.sign_of(second))
            case ("-", first, second):
                return max(self.sign_of(first), -self.sign_of(second))
            case ("/", first, second):
                return self.sign_of(first) * self.sign_of(second)
            case ("*", *_):
                number, others = number_and_factors(tree)
                return float(np.prod([self.sign_of(factor) for factor in (number, *others)]))
        return 1.0
