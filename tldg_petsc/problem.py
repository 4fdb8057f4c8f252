"""What is solved: plain frozen data, and the functions in it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from .meshes.source import MeshSource

Array = NDArray[Any]
AXES = ("x", "y", "z")
CURVATURES = {"cartesian": 0, "cylindrical": 1, "spherical": 2}


class Function(ABC):
    """A function of some of x, y, z, t and the unknowns (or of s, for a grading)."""

    label: str  # the option it came from, for messages
    variables: frozenset[str]
    is_zero = False

    @abstractmethod
    def __call__(self, **coordinates: Any) -> Array:
        """The values, in any shape that broadcasts against the coordinates."""

    def products(self) -> list[list["Function"]]:
        """The function as a sum of products of factors that share no variable."""
        return [[self]]

    def conditions(self) -> list["Function"] | None:
        """Functions of t alone that change value where this one may switch; None if that cannot be known."""
        return None

    def bounds(self, **box: tuple[Any, Any]) -> tuple[Array, Array] | None:
        """Limits on the values while each coordinate stays in its interval; None if they cannot be known."""
        return None

    def regions(self) -> list["Function"]:
        """The indicators of regions with oblique or curved edges that this function is built from, if known."""
        return []

    def parts(self, variable: str) -> list["Function"] | None:
        """The functions of one variable alone that this one is built from; None if that cannot be known."""
        return [self] if self.variables == {variable} else None

    def subexpressions(self, variable: str) -> list["Function"] | None:
        """All that it is built from and that depends on the variable, itself last; None if that cannot be known."""
        return None

    def parameters(self, variable: str) -> list["Function"] | None:
        """Return the largest parts that are free of the variable and not constant, or None if they cannot be known.

        Wherever these have the same values, this is the same function of the variable.
        """
        return None

    def rounding(self, **coordinates: Any) -> Array | None:
        """About how much rounding error the values carry; None if that cannot be known."""
        return None

    def derivative(self, variable: str) -> "Function | None":
        """None if it must be found by differences."""
        return None

    def summands(self, variables: Collection[str]) -> tuple["Function | None", "Function | None"]:
        """The function as a sum: what is free of all these variables, and the rest. Either may be missing."""
        return (None, self) if self.variables & set(variables) else (self, None)

    def factors(self, variables: Collection[str]) -> tuple["Function | None", "Function"]:
        """The function as a product: a factor that is free of all these variables, if one is known, and the rest."""
        return None, self


class Always(Function):
    """The factor in time of what is steady."""

    variables = frozenset()

    def __init__(self, label: str) -> None:
        self.label = label

    def __call__(self, **coordinates: object) -> Array:
        return np.ones(())

    def conditions(self) -> list["Function"]:
        return []


class CellValues(ABC):
    """A field with one value per cell; or, along the axis `faces`, one per face, and linear across each cell."""

    label: str
    faces: int | None = None
    is_zero = False

    @abstractmethod
    def read(self, cells: Sequence[Array]) -> Array:
        """The values on the tensor product of the given cell (or face) numbers."""


Field = Function | CellValues


@dataclass(frozen=True)
class Boundary:
    kind: str
    value: Function
    robin: float
    name: str = ""  # of the face of a box


@dataclass(frozen=True)
class Coordinate:
    """Its range, and the transport along it."""

    name: str
    start: float
    end: float
    kappa: Field
    velocity: Field


@dataclass(frozen=True)
class Axis(Coordinate):
    """A coordinate of a box."""

    cells: int
    grading: Function | None
    listed_edges: Array | None
    boundaries: tuple[Boundary, Boundary]
    curvature: int = 0  # 1 for the radius of a cylinder, and 2 for that of a sphere

    @property
    def periodic(self) -> bool:
        return self.boundaries[0].kind == "periodic"

    @property
    def uniform(self) -> bool:
        return self.grading is None and self.listed_edges is None

    @property
    def rounding(self) -> float:
        """A distance that rounding in a position cannot reach."""
        return float(8 * np.spacing(max(abs(self.start), abs(self.end))))

    def edges(self, numbers: Array) -> Array:
        """The positions of the given faces, computed on demand so that no rank holds a whole axis."""
        if self.listed_edges is not None:
            return np.asarray(self.listed_edges[numbers])
        s = numbers / self.cells
        if self.grading is not None:
            s = np.where((s == 0) | (s == 1), s, self.grading(s=s))
        return np.where(numbers == self.cells, self.end, self.start + (self.end - self.start) * s)

    def widths(self, cells: Array) -> Array:
        if self.uniform:
            return np.full(cells.shape, (self.end - self.start) / self.cells)
        return self.edges(cells + 1) - self.edges(cells)

    def areas(self, x: Array) -> Array:
        """Of the surfaces across the axis, for a unit extent along the others."""
        return surface_areas(x, self.curvature)

    def points(self, cells: Array, reference: Array) -> Array:
        """Points of [-1, 1] mapped into each cell in turn, as one flat array."""
        low, high = self.edges(cells)[:, None], self.edges(cells + 1)[:, None]
        return (low * (1 - reference) / 2 + high * (1 + reference) / 2).ravel()


def surface_areas(x: Array, curvature: int) -> Array:
    return np.asarray(2 * np.pi * curvature * x**curvature) if curvature else np.ones(np.shape(x))


def cell_volumes(low: Array, high: Array, curvature: int) -> Array:
    """By Simpson's rule, which is exact here, and does not cancel in a thin shell."""
    first, middle, last = (surface_areas(x, curvature) for x in (low, (low + high) / 2, high))
    return np.asarray((high - low) * (first + 4 * middle + last) / 6)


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
