"""Parting an equation into a fixed linear operator with its loads, and the terms that vary with t or the unknowns."""

from collections.abc import Collection
from dataclasses import replace

from ..problem import Axis, Boundary, Coordinate, Field, Function, Problem, Varying, VaryingAlong
from .expression import Expression


def parted(problem: Problem, unknowns: Collection[str]) -> Problem:
    """`problem` still holds every term whole."""
    variables = {"t", *unknowns}
    load, source = problem.source.summands(unknowns)
    steady, reaction = _summands(problem.reaction, variables)
    coordinates, along = zip(*(_parted_along(coordinate, problem, unknowns) for coordinate in problem.coordinates))
    varying = Varying(source, reaction, along)
    if not varying.functions:
        return problem
    return replace(
        problem,
        source=load or _zero(problem.source),
        reaction=steady,
        coordinates=coordinates,
        pieces=tuple(_fixed(piece, unknowns) for piece in problem.pieces),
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


def _fixed(boundary: Boundary, unknowns: Collection[str]) -> Boundary:
    return replace(boundary, value=boundary.value.summands(unknowns)[0] or _zero(boundary.value))


def _parted_along(axis: Coordinate, problem: Problem, unknowns: Collection[str]) -> tuple[Coordinate, VaryingAlong]:
    variables = {"t", *unknowns}
    # Fluxes across faces depend on the whole of kappa and of the velocity, so neither is parted as a sum.
    kappa, velocity, steady = _varies(axis.kappa, variables), _varies(axis.velocity, variables), axis.kappa
    if kappa:
        factor, kappa = kappa.factors(variables)
        steady = factor or Expression(1.0, kappa.label)
    fixed = replace(
        axis, kappa=_zero(kappa) if kappa else axis.kappa, velocity=_zero(velocity) if velocity else axis.velocity
    )
    crossed = problem.pieces
    if isinstance(fixed, Axis):
        crossed = start, end = fixed.boundaries
        fixed = replace(fixed, boundaries=(_fixed(start, unknowns), _fixed(end, unknowns)))
    inflows = {i: own.value.summands(unknowns)[1] for i, own in enumerate(problem.boundaries) if own in crossed}
    return fixed, VaryingAlong(kappa, steady, velocity, {i: inflow for i, inflow in inflows.items() if inflow})
