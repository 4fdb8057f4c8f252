"""Parting an equation into a fixed linear operator with its loads, and the terms that vary with t or the unknowns."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from ..expressions.parser import Expression
from ..model.boundaries import Boundary
from ..model.functions import Field, Function
from ..model.geometry import Axis, Coordinate
from ..model.problem import Problem, Varying, VaryingAlong


def split_linear_parts(problems: Sequence[Problem]) -> tuple[Problem, ...]:
    """Part the equation of each species. The `problems` still hold every term whole."""
    unknowns = [problem.name for problem in problems]
    read_by_others = {
        name
        for problem in problems
        for boundary in problem.boundaries
        for name in boundary.value.variables - {problem.name}
    }
    return tuple(_split_linear_part(problem, unknowns, problem.name in read_by_others) for problem in problems)


def _split_linear_part(problem: Problem, unknowns: Collection[str], is_read_by_others: bool) -> Problem:
    """`is_read_by_others` says whether some other species' boundary value depends on this one."""
    variables = {"t", *unknowns}
    load, source = problem.source.summands(unknowns)
    steady, reaction = _summands(problem.reaction, variables)
    coordinates, along = zip(
        *(_split_along(coordinate, problem, unknowns, is_read_by_others) for coordinate in problem.coordinates)
    )
    varying = Varying(source, reaction, along)
    if not varying.functions:
        return problem
    return replace(
        problem,
        source=load or _zero(problem.source),
        reaction=steady,
        coordinates=coordinates,
        pieces=tuple(_fixed(piece, unknowns, i in along[0].conditions) for i, piece in enumerate(problem.pieces)),
        varying=varying,
    )


def _zero(field: Field) -> Function:
    return Expression(0.0, field.label)


def _varies(field: Field, variables: Collection[str]) -> Function | None:
    return field if isinstance(field, Function) and field.variables & set(variables) else None


def _summands(field: Field, variables: Collection[str]) -> tuple[Field, Function | None]:
    if not isinstance(field, Function):
        return field, None
    fixed, rest = field.summands(variables)
    return fixed or _zero(field), rest


def _fixed(boundary: Boundary, unknowns: Collection[str], varies_whole: bool) -> Boundary:
    if varies_whole:
        return replace(boundary, value=_zero(boundary.value), robin=0.0)
    return replace(boundary, value=boundary.value.summands(unknowns)[0] or _zero(boundary.value))


def _split_along(
    axis: Coordinate, problem: Problem, unknowns: Collection[str], is_read_by_others: bool
) -> tuple[Coordinate, VaryingAlong]:
    variables = {"t", *unknowns}
    # Fluxes across faces depend on the whole of kappa and of the velocity, so neither is parted as a sum.
    kappa = _varies(axis.kappa, variables)
    velocity = _varies(axis.velocity, variables)
    steady = axis.kappa
    factor = None
    if kappa:
        factor, kappa = kappa.factors(variables)
        steady = factor or Expression(1.0, kappa.label)
    fixed = replace(
        axis, kappa=_zero(kappa) if kappa else axis.kappa, velocity=_zero(velocity) if velocity else axis.velocity
    )
    crossed = {i: own for i, own in enumerate(problem.boundaries) if own in getattr(axis, "boundaries", problem.pieces)}
    has_one_potential = _has_one_potential(axis, problem)
    # A reaction at a wall keeps the mass only if all species read the same trace. And a factor of place may hide a thin
    # layer next to the wall, which only the fixed operator's form of the condition resolves.
    solves_for_u = has_one_potential and not is_read_by_others and factor is None
    whole = [own for own in crossed.values() if solves_for_u and _sets_face_value(own, problem)]
    if isinstance(fixed, Axis):
        start, end = fixed.boundaries
        fixed = replace(
            fixed, boundaries=(_fixed(start, unknowns, start in whole), _fixed(end, unknowns, end in whole))
        )
    inflows = {
        i: inflow for i, own in crossed.items() if own not in whole and (inflow := own.value.summands(unknowns)[1])
    }
    conditions = {i: (own.value, own.robin) for i, own in crossed.items() if own in whole}
    return fixed, VaryingAlong(kappa, steady, velocity, inflows, has_one_potential, conditions)


def _has_one_potential(axis: Coordinate, problem: Problem) -> bool:
    """A face of a mesh is crossed along every axis, so there all of them must have their kappa from one option."""
    shared = not problem.mesh or all(other.kappa.label == axis.kappa.label for other in problem.coordinates)
    return shared and _varies(axis.kappa, {problem.name}) is not None


def _sets_face_value(boundary: Boundary, problem: Problem) -> bool:
    """Return whether the condition ties u on the boundary to the diffusive flux there, and to no other flux."""
    depends_on_u = boundary.robin > 0 or problem.name in boundary.value.variables
    return depends_on_u and not (boundary.kind == "flux" and problem.advective)
