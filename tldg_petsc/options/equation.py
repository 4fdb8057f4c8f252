"""The option -tldg_equation, which takes the place of a named model and of the options of its terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ..equations.domain import Domain
from ..equations.fluxes import Species, prescribed_flux
from ..equations.notation import printed_vector
from ..equations.operators import Partial, all_leaves, order_in_time
from ..equations.parser import parse_equation
from ..equations.terms import Equation, build_equations
from ..errors import InputError
from ..expressions.parser import Expression
from ..expressions.spelling import NAME
from ..expressions.tree import Node
from ..model.functions import Constant, Field
from ..model.geometry import Coordinate
from ..model.problem import Problem
from ..model.terms import PointSource
from .table import REPLACED_BY_EQUATION
from .values import FROM_PYTHON, Values

# No constant can have these names, so their options define them, if an equation uses them.
_PARAMETERS = ("alpha", "lambda", "beta")
# The signs of coefficients are sampled at this fraction of each axis. The very middle is too often a zero.
_NEAR_THE_MIDDLE = 0.5137


class TypedEquation(NamedTuple):
    """One species' equation as it was read. Its terms can be built only once all the species are known."""

    tree: Node
    label: str
    initial_rate: Field | None


def domain_of(values: Values, coordinates: tuple[Coordinate, ...]) -> Domain:
    """Return the domain. Its point inside is the centre of a mesh's first cell, or lies near the middle of a box."""
    inside = {own.name: own.start + _NEAR_THE_MIDDLE * (own.end - own.start) for own in coordinates}
    regions = values.mesh.regions if values.mesh else {}
    if values.mesh:
        mesh = values.mesh.read()
        inside = dict(zip(inside, mesh.points[mesh.cells[0]].mean(axis=0).tolist()))
        inside |= {name: float(mesh.zones[0] in group.members) for name, group in regions.items()}
    return Domain(coordinates, tuple(regions), values.unknowns, inside)


def read_equation_text(values: Values, shares_options: bool) -> str:
    """Return the text of the equation, and refuse the options that it replaces.

    If the species `shares_options` with one that has a named model, the plain options are meant for that one.
    """
    value = values.given["equation"].value
    text = " ".join(value.split()) if isinstance(value, str) else FROM_PYTHON
    if text == FROM_PYTHON:
        raise values.error("equation", 'give it as text, such as "caputo(u, 0.5) = laplacian(u)".')
    values.record("equation", text)
    names = set(NAME.findall(text.lower()))
    for name in (name for name in REPLACED_BY_EQUATION if name in values.given):
        if name in _PARAMETERS and name in names:
            values.parameters[name] = values.get(name)
        elif shares_options and name not in values.own:
            values.discard(name)
        else:
            raise values.error(
                name, f"{values.label('equation')} replaces this option. Remove it, and write its term in the equation."
            )
    return text


def read_equation(values: Values, text: str, name: str, domain: Domain, cells: tuple[int, ...]) -> TypedEquation:
    """Return the equation of the species `name`, given its text."""
    label = values.label("equation")
    tree = parse_equation(text, label, name, domain, values.names_in_expressions())
    has_rate = "initial_rate" in values.given or values.is_manufactured  # A manufactured rate takes its place later.
    return TypedEquation(tree, label, values.field("initial_rate", cells) if has_rate else None)


def _species_of(problem: Problem, tree: Node | None, is_manufactured: bool) -> Species:
    kinds: tuple[str, ...] = ()
    if tree is None:
        kappa = problem.diffusion.kappa
        if all(a == b for a, b in kappa) and (not problem.mesh or len(set(kappa.values())) == 1):
            kinds = ("neumann", "robin") if problem.has_flow else ("neumann", "robin", "flux")
    return Species(
        name=problem.name,
        tree=tree,
        label=problem.equation_label,
        boundaries=problem.boundaries,
        periodic=tuple(axis.periodic for axis in problem.axes),
        is_manufactured=is_manufactured,
        has_point_source=any(isinstance(term.operand, PointSource) for term in problem.terms),
        kinds_that_give_gradient=kinds,
    )


def _with_initial_state(domain: Domain, problems: Sequence[Problem]) -> Domain:
    """Return the domain with t = 0 at its point inside, and with the initial values there that a formula gives."""
    initial = {own.name: domain.sample(own.initial.tree) for own in problems if isinstance(own.initial, Expression)}
    return replace(domain, inside={**domain.inside, "t": 0.0, **initial})


def with_equations(
    problems: Sequence[Problem], typed: dict[str, TypedEquation], domain: Domain, is_manufactured: bool
) -> tuple[list[Problem], dict[str, Equation]]:
    """Return the problems with the terms of their typed equations, and those equations by their species."""
    if not typed:
        return list(problems), {}
    trees = {name: own.tree for name, own in typed.items()}
    system = [_species_of(problem, trees.get(problem.name), is_manufactured) for problem in problems]
    rates = {name: own.initial_rate for name, own in typed.items() if own.initial_rate is not None}
    # The initial state of a constraint is only a guess, which says nothing of signs.
    evolving = [own for own in problems if own.name not in trees or order_in_time(trees[own.name]) > 0]
    equations = build_equations(system, rates, _with_initial_state(domain, evolving))
    completed = []
    for problem, species in zip(problems, system):
        if equation := equations.get(problem.name):
            _refuse_unused_rate(rates.get(problem.name), equation, len(problems))
            problem = _with_equation(problem, species, equation, domain)
        completed.append(problem)
    return completed, equations


def _refuse_unused_rate(rate: Field | None, equation: Equation, count: int) -> None:
    """Refuse a rate that is not needed. Among several species, a plain option may be meant for another."""
    is_shared = count > 1 and rate is not None and rate.label.startswith("-tldg_initial_rate")
    if rate is not None and not (equation.needs_rate or rate.is_zero or is_shared):
        raise InputError(f"{rate.label}: only an equation of an order above 1 in time has one. Remove it.")


def _with_equation(problem: Problem, species: Species, equation: Equation, domain: Domain) -> Problem:
    boundaries = problem.boundaries
    described = ""
    if equation.own_flux is None and species.has_natural_data:
        if any(own.operand == problem.name for own in all_leaves(equation.tree, Partial)):
            raise InputError(
                f"{problem.equation_label}: it has no div or laplacian, whose flux a neumann, robin or flux condition "
                f"could give. Write the transport of {problem.name} as a divergence, or use dirichlet."
            )
        # Nothing moves, so a condition that the species shares with others is not for it.
        boundaries = tuple(replace(own, value=Constant(0.0, own.value.label), robin=0.0) for own in boundaries)
    elif equation.own_flux:
        kinds = dict.fromkeys(
            own.kind for i, own in enumerate(boundaries) if species.has_data_at(i) or own.kind == "flux"
        )
        fluxes = {kind: prescribed_flux(equation.own_flux, problem.name, kind, domain) for kind in kinds}
        described = "; ".join(
            f"{kind} means dot({printed_vector(flux)}, n){f' + r*{problem.name}' * (kind == 'robin')} = g"
            for kind, flux in fluxes.items()
        )
    has_fixed_boundaries = all(own.value.variables.isdisjoint(domain.species) for own in boundaries)
    return replace(
        problem,
        coupling=problem.coupling._replace(is_flux_in_formula=equation.is_flux_in_formula),
        terms=(*equation.terms, *problem.terms),
        boundaries=boundaries,
        is_typed_linear=equation.is_linear and has_fixed_boundaries,
        natural_conditions=described,
        has_kernel_in_flux=bool(equation.own_flux and equation.own_flux.div.has_kernel),
    )
