"""The initial-boundary value problem of one species."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from .boundaries import Boundary
from .functions import CellValues, Field, Function
from .geometry import Axis, Coordinate, Triangulation
from .kernels import PowerLaw, VariableOrder
from .splitting import Coupling, LinearPart, VaryingPart, split_linear_part
from .terms import Term


@dataclass(frozen=True)
class Problem:
    """The terms of one species' equation, with its domain, its boundary conditions and its initial state."""

    coupling: Coupling
    terms: tuple[Term, ...]
    coordinates: tuple[Coordinate, ...]  # On a box, these are its axes.
    # A box has the lower and the upper face of each axis that is not periodic. A mesh has the pieces of its boundary.
    boundaries: tuple[Boundary, ...]
    mesh: Triangulation | None
    degree: int
    initial: Field
    initial_point: tuple[float, ...]  # A unit mass is added to the initial state here, unless this is empty.
    exact: Function | None

    @property
    def name(self) -> str:
        """Return the name of the unknown, which is u unless it is one of several species."""
        return self.coupling.name

    @property
    def time_terms(self) -> tuple[Term, ...]:
        """Return the terms that a stepper discretises. A space discretises the others, as `linear` and `varying`."""
        return tuple(term for term in self.terms if term.acts_in_time)

    @property
    def linear(self) -> LinearPart:
        return self._parts[0]

    @property
    def varying(self) -> VaryingPart | None:
        return self._parts[1]

    @cached_property
    def _parts(self) -> tuple[LinearPart, VaryingPart | None]:
        operands = [term.operand for term in self.terms if not term.acts_in_time]
        return split_linear_part(operands, self.boundaries, None if self.mesh else self.boundary_axes, self.coupling)

    @property
    def has_immobile_zone(self) -> bool:
        return any(term.storage.is_immobile for term in self.time_terms)

    @property
    def fractional_order(self) -> float | None:
        """Return the order of the memory, if it is a power law with a single constant order."""
        laws = [term.kernel for term in self.time_terms if isinstance(term.kernel, PowerLaw)]
        orders = [float(order) for law in laws for order in law.orders]
        return orders[0] if len(orders) == 1 else None

    @property
    def memory_fields(self) -> list[Field]:
        """Return the orders and the capacities that are not plain numbers."""
        orders = [term.kernel.order for term in self.time_terms if isinstance(term.kernel, VariableOrder)]
        capacities = [term.storage.capacity for term in self.time_terms]
        return orders + [capacity for capacity in capacities if isinstance(capacity, Function | CellValues)]

    @property
    def dimension(self) -> int:
        return len(self.coordinates)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Return the axes of a box. A mesh has none."""
        return tuple(axis for axis in self.coordinates if isinstance(axis, Axis))

    @property
    def boundary_axes(self) -> list[int]:
        """Return, for each of the `boundaries` of a box, the axis that it lies across."""
        return [a for a, axis in enumerate(self.axes) if not axis.periodic for _ in ("lower", "upper")]

    @property
    def outlets(self) -> dict[str, tuple[int, ...]]:
        """Return the name of each outflow that is recorded, with the `boundaries` that it is summed over."""
        if self.mesh:
            return self.mesh.outlets
        return {boundary.name: (i,) for i, boundary in enumerate(self.boundaries)}

    @property
    def cells(self) -> tuple[int, ...]:
        """Return the number of cells along each axis of a box, or the one number of a mesh."""
        return (self.mesh.cells,) if self.mesh else tuple(axis.cells for axis in self.axes)

    @property
    def modes(self) -> tuple[int, ...]:
        """Return the shape of the coefficients of one cell."""
        if self.mesh:
            return (math.comb(self.degree + self.dimension, self.degree),)
        return (self.degree + 1,) * self.dimension

    @property
    def unknowns(self) -> int:
        return math.prod(self.cells + self.modes)


def coupled(problems: Sequence[Problem]) -> tuple[Problem, ...]:
    """Return the problems of several species, each told whether the others' boundary values depend on it."""
    read = {
        name
        for problem in problems
        for boundary in problem.boundaries
        for name in boundary.value.variables - {problem.name}
    }
    return tuple(
        replace(problem, coupling=problem.coupling._replace(is_read_at_boundaries=problem.name in read))
        for problem in problems
    )
