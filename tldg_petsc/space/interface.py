"""What every space offers. It knows nothing of steps: a time is only a value to hand to the user's functions.

A state is a flat array of this rank's unknowns. The basis is nodal and orthonormal, so the mass matrix is the
identity, and a state divided by `one` is its values at the nodes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ..problem import Array, Field, Function
from ..runtime.parallel import Comm
from .partition import Partition


@dataclass(frozen=True)
class Size:
    """How large a space will be, known before any of it is built."""

    unknowns: int
    on_a_rank: int  # the busiest
    row_length: int  # entries in a row of the matrix


@dataclass(frozen=True)
class Load:
    """One term of F: `function(t=t) * vector` if it separates. If not, `add(t, weight, out)` adds it to `out`."""

    function: Function
    vector: Array | None = None
    add: Callable[[float, float, Array], None] | None = None


class Vectors(Protocol):
    """The states, and the data projected on them. This is all that a stepper sees."""

    comm: Comm
    size: int  # on this rank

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

    def scattered_points(self, count: int) -> dict[str, Array]:
        """Coordinates spread through the whole domain, the same on every rank."""


class Operator(Vectors, Protocol):
    """A = -L, and what preconditioners need to know of it."""

    global_size: int
    degree: int
    extents: tuple[int, ...]  # unknowns across the domain, along each axis
    bandwidth: int | None  # how far apart coupled unknowns can be numbered, if the domain is a line
    symmetric: bool
    closed: bool  # whether the mass changes only by what the data put in
    reaction: Array

    def matrix(self, shift: float | Array) -> Any:
        """A new PETSc Mat of A + shift. An array has a value for each node."""

    def loss(self) -> Array:
        """A applied to u = 1, at the nodes, free of the matrix's rounding."""

    def cell_constants(self) -> Any:
        """A new PETSc Mat whose columns are the cells' indicators."""

    def crossing_rates(self) -> Array:
        """At each node, the speed over the spacing of the nodes."""

    def waves(self) -> Iterator[Array]:
        """Eigenvalues of A with its coefficients frozen, for each place where the flow is strongest."""

    def release(self) -> None:
        """Free what is needed only to set up."""


class Space(Operator, Protocol):
    """Also the measurements of a state, and its place in a file."""

    share_count: int
    cell_boxes: Partition  # which rows of a stored field each rank holds
    node_boxes: Partition  # the same for a state

    def shares(self, u: Array, out: Array) -> None:
        """This rank's `share_count` parts of the integrals and of the values at the probes."""

    def series(self, sums: Array, norms: Array) -> dict[str, Array]:
        """Each series by name, from a row of summed shares and a norm for each level."""

    def distance(self, u: Array, exact: Function, t: float) -> tuple[float, float]:
        """The L2 norms of u - exact, and of exact."""

    def coefficients(self, u: Array) -> Array:
        """This rank's part of u, as it is stored."""

    def fields(self, u: Array, t: float) -> dict[str, Array]:
        """All that a snapshot stores, by name."""

    def squared_error(self, coefficients: Array) -> float:
        """This rank's share of the estimated error."""
