"""Parting an equation into a fixed linear operator with its loads, and the terms that vary with t or the unknowns."""

from collections.abc import Collection
from dataclasses import replace

from ..problem import Axis, Field, Function, Problem, Varying, VaryingAlong
from .expression import Expression


def parted(problem: Problem, unknowns: Collection[str]) -> Problem:
    """`problem` still holds every term whole."""
    variables = {"t", *unknowns}
    load, source = problem.source.summands(unknowns)
    steady, reaction = _summands(problem.reaction, variables)
    axes, along = zip(*(_parted_axis(axis, unknowns) for axis in problem.axes))
    varying = Varying(source, reaction, along)
    if not varying.functions:
        return problem
    return replace(problem, source=load or _zero(problem.source), reaction=steady, axes=axes, varying=varying)


def _zero(field: Field) -> Function:
    return Expression(0.0, field.label)


def _varies(field: Field, variables: Collection[str]) -> Function | None:
    return field if isinstance(field, Function) and field.variables & set(variables) else None


def _summands(field: Field, variables: Collection[str]) -> tuple[Field, Function | None]:
    if not isinstance(field, Function):
        return field, None
    fixed, rest = field.summands(variables)
    return fixed or _zero(field), rest


def _parted_axis(axis: Axis, unknowns: Collection[str]) -> tuple[Axis, VaryingAlong]:
    variables = {"t", *unknowns}
    # Fluxes across faces depend on the whole of kappa and of the velocity, so neither is parted as a sum.
    kappa, velocity, steady = _varies(axis.kappa, variables), _varies(axis.velocity, variables), axis.kappa
    if kappa:
        factor, kappa = kappa.factors(variables)
        steady = factor or Expression(1.0, kappa.label)
    (lower, from_below), (upper, from_above) = (boundary.value.summands(unknowns) for boundary in axis.boundaries)
    start, end = axis.boundaries
    fixed = replace(
        axis,
        kappa=_zero(kappa) if kappa else axis.kappa,
        velocity=_zero(velocity) if velocity else axis.velocity,
        boundaries=(replace(start, value=lower or _zero(start.value)), replace(end, value=upper or _zero(end.value))),
    )
    return fixed, VaryingAlong(kappa, steady, velocity, (from_below, from_above))
