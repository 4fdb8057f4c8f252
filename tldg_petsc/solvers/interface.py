"""What a linear solver offers a stepper, and what a preconditioner offers a solver.

Each step solves (A + shift) x = b. A is the operator in space. The shift is the factor of the new solution in the terms
in time, which is about dt^-alpha, and may differ from node to node.
"""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ..model.functions import Array
from .operators import MatrixStructure

# By default, PETSc takes a pivot below 1e-14 for zero, and a matrix in SI units can have smaller ones.
ANY_PIVOT = {"pc_factor_zeropivot": "1e-300"}


class SolveTolerance(NamedTuple):
    """What the solver needs to know in order to choose how accurately to solve."""

    error_accumulation: float = 1.0  # The solves' errors will add up to this many times one of them.
    size: float = 0.0  # This is the size of a typical state. A solution that is far smaller needs no relative accuracy.
    noticeable_error: float | None = None  # An adaptive step's error estimate reacts to this relative error.


class Solver(Protocol):
    """A solver of (A + shift) x = b. After setting the shift, fill `b`, call `solve` and read `x`, repeatedly."""

    b: Array
    x: Array

    @property
    def norm(self) -> float:
        """Return the infinity norm of A, which bounds its eigenvalues."""

    def plan(self, shift: float | Array) -> None:
        """Choose the preconditioner for this shift, and not for the first that is set."""

    def set_shift(self, shift: float | Array, solve_tolerance: SolveTolerance) -> None:
        """Use this shift from now on. An array has a value for each node. `b` and `x` stay the same arrays."""

    def solve(self, step: int) -> int:
        """Solve, and return the number of iterations. The number of the `step` is for messages."""

    def product(self, u: Array) -> Array:
        """Return A u, without the shift."""

    def estimate(self, step: int) -> None:
        """Solve to a digit or two. If that fails, `x` becomes NaN."""


@dataclass(frozen=True)
class Workload:
    """What a run will ask of its solver."""

    solves: int
    shifts: int = 1
    # This is the tolerance of an adaptive run. Such a run also leaves a guess in `x` before each solve.
    tolerance: float | None = None


class Matrices(Protocol):
    """A matrix in two forms: assembled for the preconditioner, and possibly matrix-free for the Krylov products."""

    @property
    def entries(self) -> Any:
        """Return the Mat in the AIJ format, and assemble it if need be."""

    @property
    def action(self) -> Any:
        """Return a Mat that may serve only for products."""


class Assembled(NamedTuple):
    """A Mat that is already assembled, and so supplies both the entries and the products of the `Matrices` protocol."""

    entries: Any
    action: Any


@dataclass(frozen=True)
class System:
    """The matrix to be preconditioned, and how it will be used."""

    space: MatrixStructure
    shift: float | Array
    operator: Matrices
    norm: float  # This is the infinity norm of the matrix.
    workload: Workload
    spare_ram: float  # This many bytes are free on each rank.

    @property
    def matrix(self) -> Any:
        return self.operator.entries

    @property
    def solves(self) -> int:
        return self.workload.solves

    def iterating(self, first: float, each: float) -> float:
        """Return the time of all the solves in nanoseconds, by a model that was fitted to timings.

        `first` is the number of iterations in the first solve, and `each` is an iteration's time for one unknown.
        """
        # Guesses from earlier levels cut the iterations more and more, but a solve has a fixed cost too.
        firsts = min(self.solves**0.8, 3 * self.solves**0.35)
        fixed = 2.5 * self.solves
        if self.workload.tolerance:  # The stepper's guess leaves a few digits to be gained in every solve.
            firsts = 0.3 * self.solves
        return self.per_unknown(each * (first * firsts + fixed))

    def per_unknown(self, cost: float) -> float:
        """Return the cost on one rank, given that for one unknown."""
        return cost * self.space.global_size / self.space.comm.size

    @property
    def product(self) -> float:
        """Return the time of a product with the matrix for one unknown, at one nanosecond for each entry."""
        return self.space.row_length


@dataclass(frozen=True)
class Setup:
    """A preconditioner that has been set up."""

    name: str  # The summary shows this name.
    exact: bool  # If it is the inverse, no Krylov method is needed.
    defaults: dict[str, str] = field(default_factory=dict)  # These options of PETSc's apply unless the user gives them.


class Preconditioner(Protocol):
    """A way to precondition a `System`. `preconditioners/choice.py` picks one by its cost."""

    def __init__(self, system: System) -> None:
        """Take the system, and do no work yet."""

    @property
    def needs_entries(self) -> bool:
        """Return whether the matrix must be assembled for it."""

    def applies(self) -> bool:
        """Return whether it can serve this system at all."""

    def cost(self) -> float:
        """Return the estimated nanoseconds for the whole run, or inf if it would not fit in RAM."""

    def set_up(self, pc: Any, cleanup: ExitStack) -> Setup:
        """Configure the PETSc PC, and register what must be destroyed with `cleanup`."""

    def update(self, system: System) -> bool:
        """Adapt to the same matrix with another shift, and return True. After False, a new one is set up."""
