"""The problem of each species, from a named model or from a typed equation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..equations.domain import Domain
from ..equations.named import is_typed
from ..equations.operators import Div, InTime, all_leaves
from ..errors import InputError
from ..expressions.tree import Node
from ..model.functions import AXES, Field
from ..model.problem import Problem, coupled
from ..model.splitting import Coupling
from ..model.terms import Term
from .equation import TypedEquation, domain_of, read_equation, read_equation_text, with_equations
from .geometry import read_axes, read_cells, read_point
from .manufacture import manufactured, prepare_species, wants_manufacture
from .models import is_plain_model, read_model
from .pieces import read_coordinates, read_pieces
from .point_sources import read_point_sources
from .space_accuracy import read_degree
from .species import species_view, warn_of_periodic_species
from .storage import check_chains, read_parent, read_porosity, with_storage
from .transport import read_operands
from .values import Values


class _Read(NamedTuple):
    """What has been read of one species. The problem lacks the terms of a typed equation."""

    problem: Problem
    needs_adaptive: str  # This names any term in time that rules out uniform steps.
    typed: TypedEquation | None
    domain: Domain
    named_tree: Node | None  # This is the equation of a named model, if its data are to be manufactured.


def read_problems(values: Values, species: tuple[str, ...]) -> tuple[tuple[Problem, ...], str]:
    """Return the problem of each species, and the name of whatever rules out uniform steps, or ""."""
    values.is_manufactured = wants_manufacture(values)
    if not species:
        read = _read(values, Coupling("u", ("u",)), shares_options=False)
        (problem,) = _completed([read], values.is_manufactured)
        return (problem,), _check_single(problem, read.needs_adaptive)
    shares_options = not all(is_typed(values.given, name) for name in species)
    reads = []
    for name in species:
        with species_view(values, name, species) as view:
            reads.append(_read(view, Coupling(name, species), shares_options))
    problems = _completed(reads, values.is_manufactured)
    warn_of_periodic_species(values, problems)
    check_chains(values, problems)
    return coupled(problems), "-tldg_species"


def _completed(reads: Sequence[_Read], is_manufactured: bool) -> list[Problem]:
    """Return the problems with the terms of their typed equations, and with any data that are derived."""
    domain = reads[0].domain
    typed = {own.problem.name: own.typed for own in reads if own.typed}
    problems, equations = with_equations([own.problem for own in reads], typed, domain, is_manufactured)
    if not is_manufactured:
        return problems
    named = {own.problem.name: own.named_tree for own in reads if own.named_tree is not None}
    return manufactured(problems, named, equations, domain)


def _check_single(problem: Problem, needs_adaptive: str) -> str:
    """Check the problem of the only unknown. Return the name of whatever rules out uniform steps, or ""."""
    if problem.equation_label:
        in_time = problem.time_terms
        is_plain = not (problem.formula or problem.varying or problem.storage.isotherm) and is_plain_model(in_time)
        is_uniform = len(in_time) == 1 or isinstance(problem.storage.capacity, float)
        return needs_adaptive if is_plain and is_uniform else f"a {problem.equation_label} like this"
    for (a, b), kappa in problem.linear.kappa.items():
        if a == b and kappa.is_zero and not problem.varying:
            raise InputError(f"{kappa.label}: it falls to 0. Make it positive everywhere.")
    return f"a {problem.varying.inputs[0].label} that varies like this" if problem.varying else needs_adaptive


def _read(values: Values, coupling: Coupling, shares_options: bool) -> _Read:
    """Read one species. See `read_equation_text` for `shares_options`."""
    mesh = values.mesh
    cells, edges = ((mesh.cells,), {}) if mesh else read_cells(values)
    # The model comes first, since all other expressions may use its parameters.
    text = read_equation_text(values, shares_options) if "equation" in values.given else ""
    model = None if text else read_model(values, cells)
    degree = read_degree(values, mesh.dimension if mesh else len(cells), math.prod(cells))
    if mesh:
        coordinates = read_coordinates(values, mesh, degree)
        boundaries = read_pieces(values, mesh)
    else:
        coordinates, boundaries = read_axes(values, cells, edges)
    if "bc" in values.given:  # A general option that is overridden everywhere is no mistake, so it counts as read.
        values.get("bc")
    domain = domain_of(values, coordinates)
    porosity: float | Field = 1.0
    typed = None
    if model:
        porosity = read_porosity(values, cells)
        model = with_storage(values, model, cells, len(coordinates), coupling.name)
        terms = (*model.terms, *map(Term, read_operands(values, cells, coordinates, porosity)))
    else:
        typed = read_equation(values, text, coupling.name, domain, cells)
        terms = tuple(map(Term, read_point_sources(values, coordinates)))
    problem = Problem(
        coupling=coupling,
        terms=terms,
        porosity=porosity,
        parent=read_parent(values, model.terms[0], coupling.name) if model else None,
        coordinates=coordinates,
        boundaries=boundaries,
        mesh=mesh,
        degree=degree,
        initial=values.field("initial", cells),
        initial_point=read_point(values, "initial_point", coordinates),
        exact=values.function("exact", (*AXES[: len(coordinates)], "t")) if "exact" in values.given else None,
        equation_label=typed.label if typed else "",
    )
    named_tree = prepare_species(values, problem, domain) if values.is_manufactured else None
    needs_adaptive = model.needs_adaptive if model else ""
    if typed and any(all_leaves(leaf, Div) for leaf in all_leaves(typed.tree, InTime)):
        needs_adaptive = "a kernel on the flux"  # It may be integrated into a named model, but is not typed as one.
    return _Read(problem, needs_adaptive, typed, domain, named_tree)
