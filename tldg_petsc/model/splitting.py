"""Splitting the terms in space into a steady linear part, and the rest, which varies with t or with the unknowns.

The linear part is assembled into a matrix once. Its sources and boundary values may depend on t, since they only add
to the right-hand side. The varying part is evaluated again at each iteration of Newton's method.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from .boundaries import Boundary
from .functions import Constant, Field, Function, depends_on, inputs_of
from .terms import Advection, Diffusion, LateralInflow, Operand, PointSource, Reaction, Source, Tensor

T = TypeVar("T")


@dataclass(frozen=True)
class LinearPart:
    """The operator A u = -div(kappa grad u - b u) + c u with steady coefficients, and the data that drive it."""

    kappa: Tensor
    velocity: tuple[Field, ...]
    is_discharge: bool  # See `Advection`.
    lateral_inflow: Function | None  # This is the concentration of a `LateralInflow`, if the flow is steady.
    reaction: Field
    source: Function
    point_sources: tuple[PointSource, ...]
    boundaries: tuple[Boundary, ...]  # These are the problem's, without what the varying part has taken from them.

    @property
    def advective(self) -> bool:
        return not all(component.is_zero for component in self.velocity)

    @property
    def cross_entries(self) -> list[tuple[int, int]]:
        """Return the entries of kappa that lie off its diagonal, and are not zero."""
        return [(a, b) for (a, b), entry in self.kappa.items() if a != b and not entry.is_zero]


@dataclass(frozen=True)
class VaryingPart:
    """The terms whose coefficients depend on t or on the unknowns. A boundary's key is its place in the problem's list.

    The entries of kappa in this part are `kappa` times `steady_kappa`. The latter also has the linear part's entries.
    It is sampled as carefully as they are, and it chooses the directions of the fluxes.
    """

    kappa: Mapping[tuple[int, int], Function]
    steady_kappa: Tensor
    velocity: Mapping[int, Function]
    lateral_inflow: Function | None  # If there is one, this part has the whole velocity, to take its divergence.
    reaction: Function | None
    source: Function | None
    # These are the parts of the natural boundaries' values that depend on the unknowns.
    inflows: Mapping[int, Function]
    # On a face that lies across one of these axes, the whole diffusive flux has a single Kirchhoff potential.
    potential_axes: frozenset[int]
    # On these boundaries u is an unknown of its own, so the whole condition belongs to this part.
    solved_boundaries: Mapping[int, Boundary]

    @property
    def functions(self) -> list[Function]:
        pointwise = [function for function in (self.source, self.reaction, self.lateral_inflow) if function]
        return pointwise + self.flux_functions

    @property
    def inputs(self) -> list[Function]:
        """Return the user's functions from which the `functions` are computed, unless they are constant."""
        return [field for field in inputs_of(self.functions) if isinstance(field, Function) and field.variables]

    @property
    def flux_functions(self) -> list[Function]:
        """Return the functions that enter some flux across the faces."""
        values = [boundary.value for boundary in self.solved_boundaries.values()]
        return [*self.kappa.values(), *self.velocity.values(), *self.inflows.values(), *values]


class Coupling(NamedTuple):
    """How one species is related to the others."""

    name: str
    unknowns: tuple[str, ...]  # These are the names of all the species.
    is_read_at_boundaries: bool = False  # This says whether another species' boundary value depends on this one.
    is_flux_in_formula: bool = False  # This says whether some formula has this species' `OwnDivergence` in it.


def split_linear_part(
    operands: Sequence[Operand], boundaries: Sequence[Boundary], box_axes: Sequence[int] | None, coupling: Coupling
) -> tuple[LinearPart, VaryingPart | None]:
    """Split the terms. `box_axes` has the axis that each boundary of a box lies across, and is None for a mesh."""
    variables = {"t", *coupling.unknowns}
    kappa = _only(Diffusion, operands).kappa
    advection = _only(Advection, operands)
    velocity = advection.velocity
    lateral_inflow = next((own.concentration for own in operands if isinstance(own, LateralInflow)), None)
    load, source = _summands(_only(Source, operands).density, coupling.unknowns)
    steady_reaction, reaction = _summands(_only(Reaction, operands).rate, variables)

    # The numerical fluxes depend on the whole of kappa and of the velocity, so neither can be split as a sum.
    # Entries that are one function stay so, which lets them share its evaluation.
    factors_of = {entry: entry.factors(variables) for entry in _varying(kappa, variables).values()}
    factored: dict[tuple[int, int], tuple[Field | None, Function]]
    factored = {key: factors_of[entry] for key, entry in _varying(kappa, variables).items()}
    if factored and any(a != b for a, b in kappa):  # A full tensor is definite only as a whole, so it stays together.
        unit = Constant(1.0, kappa[0, 0].label)
        factored = {key: factored.get(key, (entry, unit)) for key, entry in kappa.items()}
    factors = {key: factor or Constant(1.0, rest.label) for key, (factor, rest) in factored.items()}
    varying_velocity = _varying(dict(enumerate(velocity)), variables)
    if varying_velocity and lateral_inflow:
        varying_velocity = {a: own for a, own in enumerate(velocity) if isinstance(own, Function) and not own.is_zero}

    potential_axes = _potential_axes(kappa, coupling.name, is_mesh=box_axes is None)
    # A reaction at a wall conserves mass only if all species read the same trace there. And a factor of place may hide
    # a thin layer next to the wall, which only the linear part's form of the condition resolves.
    solved_axes = {a for a in potential_axes if factored[a, a][0] is None and not coupling.is_read_at_boundaries}
    has_flow = not all(component.is_zero for component in velocity)
    solved = {
        i: boundary
        for i, boundary in enumerate(boundaries)
        if (box_axes[i] if box_axes else 0) in solved_axes and _ties_u_to_diffusion(boundary, coupling.name, has_flow)
    }
    inflows = {}
    linear_boundaries = []
    for i, boundary in enumerate(boundaries):
        if i in solved:
            linear_boundaries.append(replace(boundary, value=_zero(boundary.value), robin=0.0))
            continue
        value, inflow = _summands(boundary.value, coupling.unknowns)
        linear_boundaries.append(replace(boundary, value=value))
        if inflow:
            inflows[i] = inflow

    linear = LinearPart(
        kappa={key: _zero(entry) if key in factored else entry for key, entry in kappa.items()},
        velocity=tuple(_zero(entry) if a in varying_velocity else entry for a, entry in enumerate(velocity)),
        is_discharge=advection.is_discharge,
        lateral_inflow=None if varying_velocity else lateral_inflow,
        reaction=steady_reaction,
        source=load,
        point_sources=tuple(operand for operand in operands if isinstance(operand, PointSource)),
        boundaries=tuple(linear_boundaries),
    )
    varying = VaryingPart(
        kappa={key: rest for key, (_, rest) in factored.items()},
        steady_kappa={**kappa, **factors},
        velocity=varying_velocity,
        lateral_inflow=lateral_inflow if varying_velocity else None,
        reaction=reaction,
        source=source,
        inflows=inflows,
        potential_axes=potential_axes,
        solved_boundaries=solved,
    )
    return linear, varying if varying.functions else None


def _only(kind: type[T], operands: Sequence[Operand]) -> T:
    """Return the one operand of this kind. A front end collects like terms, and gives a zero for one that is absent."""
    (operand,) = (operand for operand in operands if isinstance(operand, kind))
    return operand


def _zero(field: Field) -> Function:
    return Constant(0.0, field.label)


def _varying(fields: Mapping[T, Field], variables: Collection[str]) -> dict[T, Function]:
    return {key: field for key, field in fields.items() if isinstance(field, Function) and depends_on(field, variables)}


def _summands(field: T, variables: Collection[str]) -> tuple[T | Function, Function | None]:
    """Return the summands that are free of the variables, and the others if there are any."""
    if not isinstance(field, Function) or not depends_on(field, variables):
        return field, None
    free, rest = field.summands(variables)
    return free or _zero(field), rest


def _potential_axes(kappa: Tensor, name: str, is_mesh: bool) -> frozenset[int]:
    """Return the axes whose kappa depends on u, if it is diagonal. On a mesh, all axes must have one kappa."""
    if any(a != b for a, b in kappa) or (is_mesh and len(set(kappa.values())) > 1):
        return frozenset()
    return frozenset(a for (a, b), entry in kappa.items() if a == b and depends_on(entry, {name}))


def _ties_u_to_diffusion(boundary: Boundary, name: str, has_flow: bool) -> bool:
    """Return whether the condition ties u on the boundary to the diffusive flux there, and to no other flux."""
    depends_on_u = boundary.robin > 0 or name in boundary.value.variables
    return depends_on_u and not (boundary.kind == "flux" and has_flow)
