"""What the operators of an equation must know of the problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..expressions.tree import Node, evaluate, variables_of
from ..model.functions import AXES
from ..model.geometry import Axis, Coordinate


@dataclass(frozen=True)
class Domain:
    """The coordinates, the names of a mesh's regions, and the names of all the species."""

    coordinates: tuple[Coordinate, ...]
    regions: tuple[str, ...]
    species: tuple[str, ...]
    # These are the coordinates and the regions' indicators at some point of the domain, maybe with the initial state.
    inside: Mapping[str, float]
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

    def sample(self, tree: Node) -> float:
        """Return the value of a tree at the point `inside`."""
        with np.errstate(all="ignore"):
            return float(evaluate(tree, self.inside))

    def sign_of(self, tree: Node) -> float:
        """Return the sign that a coefficient is taken to have, which is -1 or 1.

        That is the sign of its `sample`. Where it has none, or that is zero, time and the species count as positive.
        """
        if variables_of(tree) <= self.inside.keys() and abs(value := self.sample(tree)) > 0:
            return math.copysign(1.0, value)
        match tree:
            case ("+", first, second):
                return max(self.sign_of(first), self.sign_of(second))
            case ("-", first, second):
                return max(self.sign_of(first), -self.sign_of(second))
            case ("*" | "/", first, second):
                return self.sign_of(first) * self.sign_of(second)
        return 1.0
