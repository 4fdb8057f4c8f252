"""What every space offers. It knows nothing of steps: a time is only a value to hand to the user's functions.

A state is a flat array of this rank's unknowns. The basis is nodal and orthonormal, so the mass matrix is the
identity, and a state divided by `one` is its values at the nodes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ..mesh.shapes import Shapes
from ..model.functions import Array, Field, Function
from ..model.problem import Problem
from ..runtime.parallel import Comm
from ..runtime.partition import Layout
from .operators import DiscreteOperator


@dataclass(frozen=True)
class Load:
    """One term of F: `function(t=t) * vector` if it separates. If not, `add(t, weight, out)` adds it to `out`.

    A boundary value also changes the outflows: by `function(t=t) * outflow`, or else by `outflow_at(t)`.
    """

    function: Function
    vector: Array | None = None
    add: Callable[[float, float, Array], None] | None = None
    outflow: Array | float = 0.0
    outflow_at: Callable[[float], Array] | None = None


@dataclass(frozen=True)
class Side:
    """One side of some faces, at their quadrature points."""

    trace: DiscreteOperator  # u there; zero beyond a boundary
    lift: DiscreteOperator  # its transpose takes a jump there into the cell's gradient
    points: dict[str, Array]  # just inside the cell
    missing: Array  # whether the side lies beyond a boundary
    # With the trace's columns: sigma u - kappa du/dn out of the cell, for the steady kappa and a penalty sigma.
    # It is needed only between materials and on boundaries.
    outflow: Array


@dataclass(frozen=True)
class Patch:
    """The points of one boundary that lie beyond it on one side."""

    boundary: int  # its place in `Problem.boundaries`
    side: int  # 0 for below
    points: Array  # a mask
    outlets: tuple[int, ...]  # the outflows that it counts for


@dataclass(frozen=True)
class Direction:
    """The LDG scheme along one axis, in pieces, so that its coefficients may change."""

    gradient: DiscreteOperator  # with zero boundary values
    derivative: DiscreteOperator  # within each cell
    kappa: Array  # the steady factor of it, at the nodes
    below: Side
    above: Side
    patches: tuple[Patch, ...]
    areas: Array  # that each point of a face stands for, as seen along the axis
    cosines: Array | float  # between the axis and the faces' normals
    lifts_up: Array  # whether u's jump enters the gradient above the face, and not that below
    penalty: Array  # on that jump, for the steady kappa
    stiffness: Array  # the size that a penalty has there
    between_materials: Array  # whether the face is one, and so enters neither gradient and has no penalty


class Vectors(Protocol):
    """The states, and the data projected on them. This is all that a stepper sees."""

    comm: Comm
    size: int  # on this rank
    outlets: tuple[str, ...]  # the boundaries that are not periodic

    @property
    def one(self) -> Array:
        """The function 1."""

    def initial_state(self) -> Array: ...

    def projected(self, field: Field) -> Array: ...

    def at_nodes(self, field: Field, **time: float) -> Array:
        """A coefficient's values."""

    def range_of(self, field: Field, **time: float) -> tuple[float, float]:
        """Its least and greatest value, over all ranks."""

    def loads(self, trials: Sequence[float]) -> list[Load]:
        """The source and the boundary values. Terms that do not separate are checked at the times `trials`."""

    def outflow(self, u: Array) -> Array:
        """This rank's share of the numerical flux out through each of the `outlets`, with zero boundary values."""

    def sample_points(self, count: int) -> dict[str, Array]:
        """Coordinates spread through the whole domain, the same on every rank."""


class Sparsity(Protocol):
    """What preconditioners need to know of a matrix."""

    comm: Comm
    global_size: int
    degree: int
    species: tuple[str, ...]  # whose unknowns alternate, if it is a Jacobian
    extents: tuple[int, ...]  # nodes across the domain, along each axis
    bandwidth: int | None  # how far apart coupled unknowns can be numbered, if the domain is a line
    row_length: int  # entries in a typical row
    is_simplicial: bool  # then all of a cell's nodes are coupled, and not only those on a line
    anisotropy: float  # the largest ratio of kappas in a cell whose faces do not follow the axes, or else 1
    symmetric: bool
    reaction: Array

    def p0_prolongation(self) -> Any:
        """A new PETSc Mat whose columns are the cells' indicators."""

    def p1_prolongation(self) -> Any:
        """Likewise with the vertices' continuous, piecewise linear functions; or None, if it has no use for them."""

    def cfl_rates(self) -> Array:
        """At each node, the speed over the spacing of the nodes."""


class Product(Protocol):
    norm: float  # no less than A's largest row sum

    def apply(self, state: Any, shift: float | Array, out: Array) -> None:
        """(A + shift) times a PETSc Vec."""


class Operator(Vectors, Sparsity, Protocol):
    """A = -L, without any terms that vary."""

    closed: bool  # whether the mass changes only by what the data put in

    def matrix(self, shift: float | Array) -> Any:
        """A new PETSc Mat of A + shift. An array has a value for each node."""

    def product(self) -> Product | None:
        """A without its entries, if that is worthwhile."""

    def row_sums(self) -> Array:
        """A applied to u = 1, at the nodes, free of the matrix's rounding."""

    def cfl_rates(self, more: Sequence[tuple[Array, Array]] = ()) -> Array: ...

    def eigenvalues(self, more: Sequence[tuple[Array, Array]] = ()) -> Iterator[Array]:
        """Eigenvalues of A with its coefficients frozen, for each place where the flow is strongest.

        For each axis, there may be `more` speed and kappa at the nodes.
        """

    def free_setup_data(self) -> None:
        """Free what is needed only to set up."""


class Space(Operator, Protocol):
    """Also the measurements of a state, and its place in a file."""

    problem: Problem
    functional_count: int
    max_row_length: int  # the most entries that a row can have, whichever way the fluxes go

    @property
    def cell_layout(self) -> Layout:
        """Which rows of a stored field each rank holds."""

    @property
    def node_layout(self) -> Layout:
        """The same for a state."""

    def shapes(self) -> Shapes | None:
        """Those of this rank's cells, if they are simplices."""

    def node_points(self) -> dict[str, Array]:
        """The coordinates of the nodes, and the regions' indicators there."""

    def cell_ranges(self, values: Array) -> Array:
        """At each node, how far the values at its cell's nodes lie apart."""

    def direction(self, a: int, materials: Function | None) -> Direction:
        """Return the scheme along one axis, for the steady factor of kappa.

        `materials` is a function of place that jumps, by more than 1, on the faces between two materials.
        """

    def local_functionals(self, u: Array, out: Array) -> None:
        """This rank's `functional_count` parts of the integrals and of the values at the probes."""

    def series(self, sums: Array, norms: Array) -> dict[str, Array]:
        """Each series by name, from a row of summed shares and a norm for each level."""

    def distance(self, u: Array, exact: Function, t: float) -> tuple[float, float]:
        """The L2 norms of u - exact, and of exact."""

    def coefficients(self, u: Array) -> Array:
        """This rank's part of u, as it is stored."""

    def fields(self, u: Array, t: float) -> dict[str, Array]:
        """All that a snapshot stores, by name."""

    def refined(self, coarse: Any, u: Array) -> Array:
        """The state u of a space of this kind, whose cells are the parents of this one's or the same."""

    def squared_error(self, coefficients: Array) -> float:
        """This rank's share of the estimated error."""
