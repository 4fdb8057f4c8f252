"""What a solver offers a stepper, and what a preconditioner offers a solver."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ..model.functions import Array
from .operators import MatrixStructure

# The default is an absolute 1e-14, which SI units can undercut.
ANY_PIVOT = {"pc_factor_zeropivot": "1e-300"}


class SolveTolerance(NamedTuple):
    """How well to solve."""

    error_accumulation: float = 1.0  # the factor by which the solves' errors will add up over the run
    size: float = 0.0  # of a typical state: a solve that leaves next to nothing of that need not get the rest right
    noticeable_error: float | None = None  # the relative error that an adaptive step's estimate would react to


class Solver(Protocol):
    """Solves (A + shift) x = b. Set the shift; then fill `b`, call `solve` and read `x`, as often as needed."""

    b: Array
    x: Array

    @property
    def norm(self) -> float:
        """A's fastest rate, once there is a shift."""

    def plan(self, shift: float | Array) -> None:
        """Choose the preconditioner for this shift, and not for the first that is set."""

    def set_shift(self, shift: float | Array, solve_tolerance: SolveTolerance) -> None:
        """Use this shift from now on; an array has one for each node. `b` and `x` stay the same arrays."""

    def solve(self, step: int) -> int:
        """Return the number of iterations. `step` is for messages."""

    def product(self, u: Array) -> Array:
        """A u, without the shift."""

    def estimate(self, step: int) -> None:
        """Solve to a digit or two. If that fails, `x` is NaN."""


@dataclass(frozen=True)
class Workload:
    """What a run will ask of its solver."""

    solves: int
    shifts: int = 1
    # The tolerance of an adaptive run, which also leaves a guess in `x` before each solve.
    tolerance: float | None = None


class Matrices(Protocol):
    """One PETSc Mat, in two forms."""

    @property
    def entries(self) -> Any:
        """As AIJ."""

    @property
    def action(self) -> Any:
        """Perhaps only for products."""


class Assembled(NamedTuple):
    entries: Any
    action: Any


@dataclass(frozen=True)
class System:
    """The matrix to be preconditioned, and how it will be used."""

    space: MatrixStructure
    shift: float | Array
    operator: Matrices
    norm: float  # of the matrix
    workload: Workload
    memory: float  # bytes free on each rank

    @property
    def matrix(self) -> Any:
        return self.operator.entries

    @property
    def solves(self) -> int:
        return self.workload.solves

    def iterating(self, first: float, each: float) -> float:
        """The cost of all solves, if the `first` takes so many iterations, `each` of so many ns for an unknown."""
        # Guesses from earlier levels cut the iterations more and more, but a solve has a fixed cost too.
        firsts = min(self.solves**0.8, 3 * self.solves**0.35)
        fixed = 2.5 * self.solves
        if self.workload.tolerance:  # the stepper's guess leaves a few digits to gain, every time
            firsts = 0.3 * self.solves
        return self.per_unknown(each * (first * firsts + fixed))

    def per_unknown(self, cost: float) -> float:
        return cost * self.space.global_size / self.space.comm.size

    @property
    def product(self) -> float:
        """The cost of a product with the matrix, for an unknown."""
        return self.space.row_length


@dataclass(frozen=True)
class Setup:
    name: str  # as the summary shows it
    exact: bool  # whether it is the inverse, so that no Krylov method is needed
    defaults: dict[str, str] = field(default_factory=dict)  # PETSc's options, where the user gives none


class Preconditioner(Protocol):
    def __init__(self, system: System) -> None: ...

    @property
    def needs_entries(self) -> bool: ...

    def applies(self) -> bool: ...

    def cost(self) -> float:
        """Nanoseconds for the whole run, fitted to timings like those in docs/solvers.md; inf if it will not fit."""

    def set_up(self, pc: Any, cleanup: ExitStack) -> Setup: ...

    def follow(self, system: System) -> bool:
        """Adapt to the same matrix with another shift. If it cannot, it says so, and a new one is set up."""
