"""What is solved: plain frozen data, and the functions in it."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .boundaries import Boundary
from .functions import Field, Function
from .geometry import Axis, Coordinate

if TYPE_CHECKING:
    from ..mesh.source import MeshSource


@dataclass(frozen=True)
class PointSource:
    point: tuple[float, ...]
    rate: Function  # of t


@dataclass(frozen=True)
class Orders:
    """Constant orders, each with its weight. A density over the orders is a quadrature rule of them."""

    alphas: tuple[float, ...]
    weights: tuple[float, ...]


@dataclass(frozen=True)
class Zones:
    """Immobile zones that each exchange at one rate."""

    rates: tuple[float, ...]
    capacities: tuple[float, ...]


@dataclass(frozen=True)
class TimeOperator:
    """How the past acts."""

    model: str
    kernel: Orders | Zones | Field  # a field is one order that varies
    tempering: float
    strength: float | Field = 1.0  # of the exchange: beta or, `by_capacity`, R
    by_capacity: bool = False
    starts_empty: bool = False  # its immobile zone
    initial_rate: Field | None = None  # for an order above 1

    @property
    def alpha(self) -> float | None:
        """The order, if there is only one, with a weight of 1."""
        if isinstance(self.kernel, Orders) and self.kernel.weights == (1.0,):
            return self.kernel.alphas[0]
        return None

    @property
    def is_plain(self) -> bool:
        """Whether it is one of those that uniform steps serve."""
        one_order = self.alpha is not None and self.alpha <= 1 and isinstance(self.strength, float)
        return one_order and not self.by_capacity and self.starts_empty == (self.model == "mobile_immobile")


@dataclass(frozen=True)
class VaryingAlong:
    """What depends on t or the unknowns along one axis."""

    kappa: Function | None  # times `steady_kappa`
    steady_kappa: Field
    velocity: Function | None
    inflows: dict[int, Function]  # what they add to the boundaries' values, by their places in `Problem.boundaries`
    # Whether kappa depends on the species itself, in the same way for all the axes that a face can be crossed along.
    has_one_potential: bool = False
    # For each boundary on which u is solved for, by its place in `Problem.boundaries`: g, and Robin's coefficient.
    conditions: dict[int, tuple[Function, float]] = field(default_factory=dict)

    @property
    def functions(self) -> list[Function]:
        values = [value for value, _ in self.conditions.values()]
        return [function for function in (self.kappa, self.velocity, *self.inflows.values(), *values) if function]


@dataclass(frozen=True)
class Varying:
    """The terms that the fixed linear operator and the loads leave out."""

    source: Function | None
    reaction: Function | None
    axes: tuple[VaryingAlong, ...]

    @property
    def functions(self) -> list[Function]:
        own = [function for function in (self.source, self.reaction) if function]
        return own + [function for axis in self.axes for function in axis.functions]


@dataclass(frozen=True)
class Problem:
    """The equation of one unknown."""

    name: str  # u, or that of a species
    memory: TimeOperator
    coordinates: tuple[Coordinate, ...]  # on a box, they are its axes
    degree: int
    reaction: Field
    initial: Field
    initial_point: tuple[float, ...]
    source: Function
    point_source: PointSource | None
    exact: Function | None
    varying: Varying | None = None
    mesh: "MeshSource | None" = None
    pieces: tuple[Boundary, ...] = ()  # the condition on each piece of a mesh's boundary

    @property
    def dimension(self) -> int:
        return len(self.coordinates)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Those of a box. A mesh has none."""
        return tuple(axis for axis in self.coordinates if isinstance(axis, Axis))

    @property
    def cells(self) -> tuple[int, ...]:
        return (self.mesh.cells,) if self.mesh else tuple(axis.cells for axis in self.axes)

    @property
    def modes(self) -> tuple[int, ...]:
        """The shape of a cell's coefficients."""
        if self.mesh:
            return (math.comb(self.degree + self.dimension, self.degree),)
        return (self.degree + 1,) * self.dimension

    @property
    def unknowns(self) -> int:
        return math.prod(self.cells + self.modes)

    @property
    def boundaries(self) -> tuple[Boundary, ...]:
        """Those that are not periodic."""
        return self.pieces + tuple(end for axis in self.axes if not axis.periodic for end in axis.boundaries)

    @property
    def faces(self) -> tuple[str, ...]:
        """The names of the boundaries that have an outflow."""
        return tuple(self.mesh.outlets) if self.mesh else tuple(boundary.name for boundary in self.boundaries)

    @property
    def advective(self) -> bool:
        return not all(coordinate.velocity.is_zero for coordinate in self.coordinates)
