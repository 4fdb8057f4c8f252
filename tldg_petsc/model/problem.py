"""The initial-boundary value problem of one species."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from .boundaries import Boundary
from .functions import CellValues, Field, Function, arrays_among, depends_on, inputs_of
from .geometry import MAX_SIMPLEX_DEGREE, Axis, Coordinate, Triangulation
from .kernels import Derivative, FirstOrderExchange, Integral, PowerLaw, VaryingPowerLaw
from .splitting import Coupling, LinearPart, VaryingPart, split_linear_part
from .terms import Advection, Argument, Diffusion, Divergence, Formula, Gradient, LateralInflow, Storage, Term

AT_PROBES = ("probes", "immobile_probes")  # These series have a column for each probe.


class Parent(NamedTuple):
    """The species whose decay produces another, and the amount that is produced for each unit that decays."""

    name: str
    fraction: float


@dataclass(frozen=True)
class Problem:
    """The terms of one species' equation, with its domain, its boundary conditions and its initial state."""

    coupling: Coupling
    terms: tuple[Term, ...]
    porosity: float | Field
    parent: Parent | None
    coordinates: tuple[Coordinate, ...]  # On a box, these are its axes.
    # A box has the lower and the upper face of each axis that is not periodic. A mesh has the pieces of its boundary.
    boundaries: tuple[Boundary, ...]
    mesh: Triangulation | None
    degree: int
    initial: Field
    initial_point: tuple[float, ...]  # A unit mass is added to the initial state here, unless this is empty.
    exact: Function | None
    equation_label: str = ""  # This names the option that gave the equation, if it was typed.
    # This is set if the equation was typed, and is linear with coefficients that do not depend on t.
    is_typed_linear: bool = False
    has_kernel_in_flux: bool = False  # If so, the outflow through a Dirichlet boundary is not known.
    natural_conditions: str = ""  # For a typed equation, this says which flux the boundary values give, if any do.

    @property
    def name(self) -> str:
        """Return the name of the unknown, which is u unless it is one of several species."""
        return self.coupling.name

    @property
    def time_terms(self) -> tuple[Term, ...]:
        """Return the kernels that act on what is stored. There are none if the `formula` has the terms in time.

        A stepper discretises these. A space discretises the others, as `linear` and `varying`.
        """
        return tuple(term for term in self.terms if term.acts_in_time)

    @property
    def storage(self) -> Storage:
        """Return what the mobile water holds, together with whatever is in equilibrium with it."""
        return next((term.storage for term in self.time_terms if not term.storage.is_immobile), Storage())

    @property
    def formula(self) -> Formula | None:
        """Return the part of the equation that no other operand can state, if there is one."""
        return next((term.operand for term in self.terms if isinstance(term.operand, Formula)), None)

    @cached_property
    def formulas(self) -> list[Formula]:
        """Return that formula and all those within it, the innermost first."""
        return list(self.formula.walk()) if self.formula else []

    @property
    def arguments(self) -> list[Argument]:
        """Return every gradient, divergence and kernel that the formula applies, at any depth, each of them once."""
        return list({id(own): own for formula in self.formulas for own in formula.arguments.values()}.values())

    @property
    def kernel_terms(self) -> list[Term]:
        """Return the terms within the formula that act in time. A checkpoint stores them in this order."""
        return [argument for argument in self.arguments if isinstance(argument, Term)]

    @property
    def is_constraint(self) -> bool:
        """Return whether the equation fixes the species at t = 0. It then has no operator in time but integrals."""
        return not self.time_terms and all(isinstance(term.kernel, Integral) for term in self.kernel_terms)

    @property
    def initial_rate(self) -> Field | None:
        """Return du/dt at t = 0, if the equation needs it."""
        return next((term.initial_rate for term in self.terms if term.initial_rate is not None), None)

    @property
    def exchange(self) -> Term | None:
        """Return the term of the exchange with the immobile zones, if there is one."""
        return next((term for term in self.time_terms if term.storage.is_immobile), None)

    @property
    def advection(self) -> Advection:
        return next(term.operand for term in self.terms if isinstance(term.operand, Advection))

    @property
    def diffusion(self) -> Diffusion:
        return next(term.operand for term in self.terms if isinstance(term.operand, Diffusion))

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
    def varying_arrays(self) -> dict[str, CellValues]:
        """Return the arrays on which the varying part depends, by the variables that stand for them."""
        functions = self.varying.functions if self.varying else []
        return arrays_among(name for function in functions for name in sorted(function.variables))

    def moves_along(self, a: int) -> bool:
        """Return whether the species diffuses or is carried along an axis."""
        is_steady_mover = not (self.linear.kappa[a, a].is_zero and self.linear.velocity[a].is_zero)
        varying = self.varying
        in_formula = any(
            (isinstance(own, Gradient) and own.axis == a and own.species == self.name)
            or (isinstance(own, Divergence) and a in own.flux)
            for own in self.arguments
        )
        return is_steady_mover or in_formula or bool(varying and ((a, a) in varying.kappa or a in varying.velocity))

    @property
    def diffuses(self) -> bool:
        """Return whether the species' own flux has a diffusive part."""
        return not all(entry.is_zero for entry in self.diffusion.kappa.values())

    @property
    def has_flow(self) -> bool:
        return self.linear.advective or bool(self.varying and self.varying.velocity)

    @property
    def has_lateral_inflow(self) -> bool:
        return any(isinstance(term.operand, LateralInflow) for term in self.terms)

    @property
    def release_points(self) -> list[tuple[float, ...]]:
        """Return the places of the point sources and of the initial point mass."""
        return [point for point in (*(own.point for own in self.linear.point_sources), self.initial_point) if point]

    @property
    def unbounded_points(self) -> list[tuple[float, ...]]:
        """Return the points at which u is infinite after t = 0.

        The Green's function is infinite at its source in two or three dimensions, and on the axis of a radius. An
        initial point mass leaves such a point too, unless the equation has an ordinary derivative in time, because a
        fractional derivative goes on releasing it.
        """
        terms = (*self.time_terms, *self.kernel_terms)
        has_derivative = self.fractional_order == 1 or any(isinstance(term.kernel, Derivative) for term in terms)
        points = [source.point for source in self.linear.point_sources] if has_derivative else self.release_points
        is_radial = any(axis.curvature for axis in self.axes)
        return [point for point in points if self.dimension > 1 or (is_radial and point[0] == 0)]

    @property
    def has_immobile_zone(self) -> bool:
        return self.exchange is not None

    @property
    def has_finite_zones(self) -> bool:
        """Return whether there are immobile zones of a finite capacity, so that they have a mean concentration."""
        kernel = self.exchange.kernel if self.exchange else None
        if isinstance(kernel, PowerLaw):
            return kernel.cutoff > 0 or bool((kernel.orders == 1).all())
        if isinstance(kernel, VaryingPowerLaw):  # An order that changes in time would change the capacity.
            return kernel.cutoff != 0.0 and (kernel.has_unit_capacity or not depends_on(kernel.order, "t"))
        return isinstance(kernel, FirstOrderExchange)

    @property
    def stores_u_alone(self) -> bool:
        """Return whether a unit volume of water holds just u, with no retardation and no isotherm."""
        return self.storage.capacity == 1.0 and not self.storage.isotherm

    @property
    def fractional_order(self) -> float | None:
        """Return the order of the memory, if it is a power law with a single constant order."""
        laws = [term.kernel for term in self.time_terms if isinstance(term.kernel, PowerLaw)]
        orders = [float(order) for law in laws for order in law.orders]
        return orders[0] if len(orders) == 1 else None

    @property
    def memory_fields(self) -> list[Field]:
        """Return the coefficients of the terms in time that are not plain numbers."""
        terms = (*self.time_terms, *self.kernel_terms)
        laws = [term.kernel for term in terms if isinstance(term.kernel, VaryingPowerLaw)]
        coefficients = [*(law.order for law in laws), *(law.cutoff for law in laws), self.porosity]
        for term in self.time_terms:
            coefficients += [term.storage.capacity, term.storage.decay]
        return [own for own in coefficients if not isinstance(own, float)]

    @property
    def functions(self) -> list[Function]:
        """Return every coefficient and datum of the user's that is a function of something."""
        linear = self.linear
        fields = [*linear.kappa.values(), *linear.velocity, linear.reaction, linear.source, self.initial]
        fields += [*self.memory_fields, *(boundary.value for boundary in self.boundaries)]
        fields += [*filter(None, [self.initial_rate]), *self.formula_functions]
        for term in self.time_terms:
            fields += filter(None, [term.storage.isotherm, term.storage.production])
        if linear.lateral_inflow:
            fields.append(linear.lateral_inflow)
        if self.varying:
            fields += [*self.varying.functions, *self.varying.steady_kappa.values()]
        return [field for field in inputs_of(fields) if isinstance(field, Function) and field.variables]

    @property
    def formula_functions(self) -> list[Function]:
        """Return the parts of the formulas that are free of their arguments, and so can be sampled beforehand."""
        return [part for formula in self.formulas for part in formula.function.free_of(formula.arguments.keys())]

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
    def series_names(self) -> list[str]:
        """Return the names of the series that are recorded of this species."""
        moments = [f"{moment}_{axis.name}" for axis in self.coordinates for moment in ("centre", "variance")]
        masses = ["mass"] if self.stores_u_alone else ["mass", "dissolved_mass"]
        return [*masses, "l2_norm", *moments, *self.outflow_names, *self.immobile_names, "probes"]

    @property
    def outflow_names(self) -> list[str]:
        """Return the names of the series of the fluxes, and then of their integrals over time.

        A species a has no such integrals if another is called a_cumulative, since that one's fluxes have their names.
        """
        fluxes = [f"flux_{outlet}" for outlet in self.outlets]
        is_taken = f"{self.name}_cumulative" in self.coupling.unknowns
        return fluxes if is_taken else fluxes + [f"cumulative_{name}" for name in fluxes]

    @property
    def immobile_names(self) -> list[str]:
        """Return the names of the series that describe the immobile zones."""
        return ["immobile_mass"] * self.has_immobile_zone + ["immobile_probes"] * self.has_finite_zones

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

    @property
    def is_ordinary(self) -> bool:
        """Return whether this is one cell of degree 0 without walls, which stands for an equation in time alone."""
        return self.unknowns == 1 and not self.outlets

    @property
    def comparison_degree(self) -> int:
        """Return the degree of the solution that this one is compared with, to estimate its error.

        On a box it is k + 2, because a solution that is symmetric within a cell gains nothing from one degree more.
        Simplices have no such symmetry, and a degree costs far more there, so they take k + 1. At their highest degree
        they take k - 1, which gives a bound.
        """
        if not self.mesh:
            return self.degree + 2
        return self.degree + (1 if self.degree < MAX_SIMPLEX_DEGREE[self.dimension] else -1)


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
